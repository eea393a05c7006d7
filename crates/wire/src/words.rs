//! Small helpers for text that people read.

use std::fmt::{Display, Write};

/// Makes text from the wire safe to show: control, line-breaking and direction characters become escapes.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(bytes).chars() {
        match character {
            '"' | '\'' => text.push(character),
            _ => text.extend(character.escape_debug()),
        }
    }
    text
}

pub fn join<T: Display>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    let mut text = String::new();
    for (index, item) in items.into_iter().enumerate() {
        let _ = write!(text, "{}{item}", if index == 0 { "" } else { separator });
    }
    text
}

/// `1,234,567`.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    join(digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy), ",")
}

/// `1 gap`, `2 gaps`, `3 prefixes`, `4 entries`.
pub fn counted(number: u64, noun: &str) -> String {
    let count = grouped(number);
    match noun.strip_suffix('y') {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{count} {stem}ies"),
        None if noun.ends_with('x') => format!("{count} {noun}es"),
        None => format!("{count} {noun}s"),
    }
}

/// The candidate that a mistyped word most likely meant.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase().replace('_', "-");
    let scored = candidates.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    scored.filter(|(score, _)| *score > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wire_text_cannot_move_the_cursor_or_break_the_line() {
        assert_eq!(printable("a\x1b[2J\r\n\u{202e}\u{9b}é\"".as_bytes()), r#"a\u{1b}[2J\r\n\u{202e}\u{9b}é""#);
        assert_eq!(printable(b"\xff"), "\u{fffd}");
    }

    #[test]
    fn counts_read_well() {
        let texts = [counted(1, "gap"), counted(1234, "prefix"), counted(0, "RIB entry")];
        assert_eq!(texts, ["1 gap", "1,234 prefixes", "0 RIB entries"]);
    }
}
