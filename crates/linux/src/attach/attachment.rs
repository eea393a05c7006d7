//! Attaches the programs to one link, never in place of another's.

use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use bgp_inspect_capture::Monotonic;
use bgp_inspect_ebpf::hook::Hook;

use super::hold::{FLEETING, Hold, Holder, Point};
use super::plan;
use super::plan::hook_name;
use crate::clock::clocks;
use crate::error::{Error, Result, Step, refuse};
use crate::kernel::link::LinkTarget;
use crate::kernel::{Programs, TC, TC_BIG, TC_IP, XDP, has_tcx};
use crate::netlink::filters;
use crate::netlink::filters::TcSide;
use crate::netlink::host::Link;
use crate::settings::TapSettings;

pub struct Attachment {
    pub hook: Hook,
    pub reason: String,
    pub since: Monotonic,
    /// The newest first, which is the order to let go in.
    pub holds: Vec<Hold>,
    /// With whether there were stale filters.
    claim: Option<(UnixDatagram, bool)>,
}

/// Before TCX, a filter outlives a sensor that is killed. Each sensor holds an abstract socket named after
/// the interface, so whoever gets that name knows that filters with a sensor's name are left over.
fn remove_stale_filters(link: &Link) -> Option<(UnixDatagram, bool)> {
    let name = SocketAddr::from_abstract_name(format!("bgp-inspect/{}", link.index)).ok()?;
    let claim = UnixDatagram::bind_addr(&name).ok()?;
    let removed =
        TcSide::BOTH.map(|side| filters::remove(link.index, side, |name| name.starts_with(FLEETING)).unwrap_or(0));
    if removed != [0; 2] {
        log::info!("{}: removed the filters that an earlier sensor left behind", link.name);
    }
    Some((claim, removed != [0; 2]))
}

impl Attachment {
    pub fn new(
        link: &Link,
        settings: &TapSettings,
        incidental: bool,
        holder: &Holder,
        programs: &mut Programs,
    ) -> Result<Self> {
        let xdp = [LinkTarget::XDP, LinkTarget::XDP_GENERIC];
        let pinned =
            xdp.into_iter().find_map(|target| Some((target, holder.inherited(link.index, Point::Link(target))?)));
        let (hook, reason) = plan::choose(link, settings, incidental, pinned.is_some())?;
        // A link has one XDP program, in one mode.
        if let Some((_, hold)) =
            pinned.filter(|(target, _)| hook != Hook::Tc && *target != xdp[usize::from(hook != Hook::Xdp)])
        {
            hold.release()?;
        }
        let claim = (!has_tcx()).then(|| remove_stale_filters(link)).flatten();
        let mut attachment = Self { hook, reason, since: Monotonic::NEVER, holds: Vec::new(), claim };
        if let Err(error) = attachment.attach(link, settings, holder, programs) {
            // What an earlier agent pinned goes on working.
            attachment.holds.retain(|hold| !hold.inherited);
            attachment.remove();
            return Err(error);
        }
        attachment.since = clocks().now;
        Ok(attachment)
    }

    fn attach(&mut self, link: &Link, settings: &TapSettings, holder: &Holder, programs: &mut Programs) -> Result<()> {
        let name = &link.name;
        let classifier = if link.is_ethernet() { TC } else { TC_IP };
        // Loading takes a while. With it done first, the two directions come into view together.
        if !settings.span {
            programs.get(classifier)?;
        }
        if self.hook != Hook::Tc {
            let target = if self.hook == Hook::Xdp { LinkTarget::XDP } else { LinkTarget::XDP_GENERIC };
            match holder.link(link.index, target, programs.get(XDP)?.fd().map_err(Error::system)?.as_fd()) {
                Ok(hold) => self.holds.push(hold),
                Err(error) if settings.hook == Hook::Auto => {
                    self.hook = Hook::Tc;
                    self.reason = format!("native XDP was refused ({error})");
                }
                Err(error) => refuse!("{name} refused {} ({error}): use --hook tc", hook_name(self.hook)),
            }
        }
        let ingress = match self.hook {
            Hook::Xdp => None,
            Hook::XdpGeneric => Some((TcSide::Ingress, TC_BIG)),
            Hook::Auto | Hook::Tc => Some((TcSide::Ingress, classifier)),
        };
        let mut sides = ingress.into_iter().chain((!settings.span).then_some((TcSide::Egress, classifier))).peekable();
        let step = format!("cannot attach to TC on {name}");
        if !has_tcx() && sides.peek().is_some() {
            self.holds.splice(
                ..0,
                holder.clsact(link.index, self.claim.as_ref().is_some_and(|(_, stale)| *stale)).step(&step)?,
            );
        }
        for (side, program) in sides {
            let program = programs.get(program)?.fd().map_err(Error::system)?.as_fd();
            let hold = match side {
                _ if !has_tcx() => holder.filter(link.index, side, program),
                TcSide::Ingress => holder.link(link.index, LinkTarget::INGRESS, program).map(Some),
                TcSide::Egress => holder.link(link.index, LinkTarget::EGRESS, program).map(Some),
            };
            self.holds.splice(..0, hold.step(&step)?);
        }
        if settings.span {
            self.holds.splice(..0, holder.promiscuous(link).step(format_args!("cannot make {name} promiscuous"))?);
        }
        Ok(())
    }

    /// Detaches, even if it is pinned.
    pub fn remove(self) {
        for error in self.holds.iter().filter_map(|hold| hold.release().err()) {
            log::warn!("cannot remove a pinned link: {error}");
        }
    }
}
