//! Which configuration modes are open at a line.
//!
//! Indentation closes a mode. Where a pager or a paste has lost it, only the keywords do.

use super::templates::StanzaId;

#[derive(Clone, PartialEq)]
pub enum ConfigMode {
    Interface(String),
    Bgp,
    /// A VRF or an instance that is not imported, by the name that a note gives it.
    Foreign(String),
    Peer(StanzaId),
    Family(String),
    /// IOS XR lists the members one to a line.
    Members,
}

#[derive(Default)]
pub struct OpenModes {
    /// Outermost first, each with the indentation of the line that opened it.
    stack: Vec<(ConfigMode, usize)>,
    /// That of the line being read.
    indent: usize,
    is_indent_lost: bool,
    /// Whether the last address family was opened by a line that had lost its indentation.
    is_family_unbounded: bool,
}

impl OpenModes {
    pub fn begin_line(&mut self, indent: Option<usize>) {
        if let Some(indent) = indent {
            self.stack.retain(|(_, opened)| *opened < indent);
        }
        self.is_indent_lost = indent.is_none();
        self.indent = indent.or(self.stack.first().map(|(_, opened)| *opened)).unwrap_or(0);
    }

    pub fn open(&mut self, mode: ConfigMode) {
        match mode {
            ConfigMode::Family(_) => self.is_family_unbounded = self.is_indent_lost,
            // Or the neighbour's own families would seem to be the router's.
            ConfigMode::Peer(_) if self.is_family_unbounded || self.is_indent_lost => {
                self.close(|open| matches!(open, ConfigMode::Family(_)));
            }
            _ => {}
        }
        self.close(|open| std::mem::discriminant(open) == std::mem::discriminant(&mode));
        self.stack.push((mode, self.indent));
    }

    /// Closes a mode and those inside it.
    pub fn close(&mut self, which: impl Fn(&ConfigMode) -> bool) {
        if let Some(index) = self.stack.iter().position(|(mode, _)| which(mode)) {
            self.stack.truncate(index);
        }
    }

    pub fn exit(&mut self) {
        self.stack.pop();
    }

    pub fn outermost(&self) -> Option<&ConfigMode> {
        self.stack.first().map(|(mode, _)| mode)
    }

    pub fn innermost(&self) -> Option<&ConfigMode> {
        self.stack.last().map(|(mode, _)| mode)
    }

    pub fn foreign(&self) -> Option<&str> {
        self.stack.iter().find_map(|(mode, _)| if let ConfigMode::Foreign(name) = mode { Some(&**name) } else { None })
    }

    pub fn peer(&self) -> Option<&StanzaId> {
        self.stack.iter().find_map(|(mode, _)| if let ConfigMode::Peer(id) = mode { Some(id) } else { None })
    }

    /// Empty outside any.
    pub fn family(&self) -> &str {
        let mut modes = self.stack.iter();
        modes.find_map(|(mode, _)| if let ConfigMode::Family(name) = mode { Some(&**name) } else { None }).unwrap_or("")
    }
}
