//! Takes out what a terminal session adds to a configuration: pagers, prompts and banners. Lines keep their numbers.

use crate::error::{Error, Result};

pub struct PastedLine {
    pub number: usize,
    /// `None` where a prompt or a pager has hidden it.
    pub indent: Option<usize>,
    /// The line without its indentation or prompt.
    pub text: String,
    pub after_prompt: bool,
}

impl PastedLine {
    pub fn words(&self) -> Vec<&str> {
        self.text.split_whitespace().collect()
    }
}

/// The line as a screen would show it, once backspaces and escape sequences have done their work.
fn rendered(line: &str) -> String {
    let mut shown = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            '\u{8}' => drop(shown.pop()),
            '\u{1b}' => drop(characters.find(char::is_ascii_alphabetic)),
            '\0' | '\u{feff}' => {}
            _ => shown.push(character),
        }
    }
    shown
}

/// What follows a pager's mark, if the line starts with one.
fn after_pager(text: &str) -> Option<&str> {
    let junos = || Some(text.strip_prefix("---(more")?.split_once(")---")?.1);
    ["--More--", "-- More --", "<--- More --->"].iter().find_map(|mark| text.strip_prefix(mark)).or_else(junos)
}

/// What follows a prompt such as `edge1#`, `RP/0/RP0/CPU0:edge1(config)#` or `ops@edge1>`.
fn after_prompt(text: &str) -> Option<&str> {
    let (prompt, command) = text.split_once(['#', '>'])?;
    let is_name = prompt.starts_with(char::is_alphanumeric)
        && prompt.chars().all(|character| character.is_alphanumeric() || "-_.@:/()".contains(character));
    is_name.then_some(command)
}

/// Junos prints `{master:0}` and the like above its prompt.
fn is_role(text: &str) -> bool {
    let role = text.strip_prefix('{').and_then(|rest| rest.split_once('}'));
    role.is_some_and(|(role, _)| ["master", "backup", "primary", "secondary"].iter().any(|name| role.starts_with(name)))
}

/// What will end the banner that this line leaves open.
fn banner_end(text: &str) -> Option<String> {
    let rest = text.strip_prefix("banner")?.trim_start();
    let kinds = ["motd", "login", "exec", "incoming", "slip-ppp", "prompt-timeout", "config-save"];
    let body = kinds.iter().find_map(|kind| rest.strip_prefix(kind))?.trim_start();
    let end = match body.split_whitespace().next() {
        None => return Some("EOF".to_owned()),
        // FRR's, which take one line.
        Some("default" | "file" | "line") => return None,
        Some(_) if body.starts_with("^C") => "^C".to_owned(),
        Some(_) => body.chars().take(1).collect(),
    };
    (!body[end.len()..].contains(&end)).then_some(end)
}

fn indent_of(line: &str) -> usize {
    let blanks = line.chars().take_while(|character| character.is_whitespace());
    blanks.fold(0, |column, blank| if blank == '\t' { column / 8 * 8 + 8 } else { column + 1 })
}

/// The lines that are not blank.
pub fn lines(text: &str) -> Result<Vec<PastedLine>> {
    let mut lines = Vec::new();
    let mut banner = None::<(usize, String)>;
    for (number, line) in (1..).zip(text.lines().map(rendered)) {
        let unpaged = after_pager(line.trim());
        let text = unpaged.unwrap_or(&line).trim();
        if let Some((_, end)) = &banner {
            if text == end || (end != "EOF" && text.contains(end)) {
                banner = None;
            }
            continue;
        }
        let command = after_prompt(text);
        let text = command.unwrap_or(text).trim();
        banner = banner_end(text).map(|end| (number, end));
        if command.is_some() || !(text.is_empty() || is_role(text)) {
            let indent = unpaged.or(command).is_none().then(|| indent_of(&line));
            lines.push(PastedLine { number, indent, text: text.to_owned(), after_prompt: command.is_some() });
        }
    }
    if let Some((number, _)) = banner {
        return Err(Error::Malformed(format!(
            "the banner on line {number} never ends: give the whole configuration, or take the banner out"
        )));
    }
    Ok(lines)
}
