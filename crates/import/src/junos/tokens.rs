//! Splits a Junos configuration into words and punctuation, without its comments.

use crate::error::{Error, Result};
use crate::paste::PastedLine;

#[derive(PartialEq)]
pub enum JunosToken {
    Word(String),
    /// One of `{`, `}`, `[`, `]` and `;`.
    Mark(char),
    EndOfLine,
    /// An `[edit protocols bgp]` line: what follows is under this path.
    Edit(Vec<String>),
    /// A prompt, with the path that its `show` command names.
    Prompt(Vec<String>),
}

/// What runs on from one line to the next, with the line that it began on.
enum Unclosed {
    Comment(usize),
    Quote(usize, String),
}

/// Moves a string's text to `word`, and returns what follows its closing quote.
fn quoted<'a>(text: &'a str, word: &mut String) -> Option<&'a str> {
    let mut characters = text.chars();
    loop {
        match characters.next()? {
            '"' => return Some(characters.as_str()),
            '\\' => word.extend(characters.next()),
            character => word.push(character),
        }
    }
}

/// The path in `show configuration protocols bgp | no-more`, or in `show protocols` in configuration mode.
fn shown_path(command: &str) -> Option<Vec<String>> {
    let mut words = command.split('|').next()?.split_whitespace().peekable();
    words.next().filter(|verb| verb.len() > 1 && "show".starts_with(verb))?;
    words.next_if(|word| "configuration".starts_with(word));
    Some(words.map(str::to_owned).collect())
}

fn word_length(text: &str) -> usize {
    // A wildcard may hold brackets.
    let ends = |character: char| "{};".contains(character) || (!text.starts_with('<') && "[]".contains(character));
    text.find(|character: char| character.is_whitespace() || ends(character)).unwrap_or(text.len())
}

/// Each token with its line.
pub fn read(lines: &[PastedLine]) -> Result<Vec<(usize, JunosToken)>> {
    let mut tokens = Vec::new();
    let mut unclosed = None;
    for line in lines {
        let number = line.number;
        let mut rest = &*line.text;
        if unclosed.is_none() {
            if let Some(path) = rest.strip_prefix("[edit").and_then(|path| path.strip_suffix(']')) {
                tokens.push((number, JunosToken::Edit(path.split_whitespace().map(str::to_owned).collect())));
                continue;
            }
            if line.after_prompt {
                let path = shown_path(rest);
                rest = if path.is_some() { "" } else { rest };
                tokens.push((number, JunosToken::Prompt(path.unwrap_or_default())));
            }
        }
        while !rest.is_empty() {
            rest = match unclosed.take() {
                Some(Unclosed::Comment(start)) => rest.split_once("*/").map_or_else(
                    || {
                        unclosed = Some(Unclosed::Comment(start));
                        ""
                    },
                    |(_, after)| after,
                ),
                Some(Unclosed::Quote(start, mut word)) => {
                    let after = quoted(rest, &mut word);
                    match after {
                        Some(_) => tokens.push((start, JunosToken::Word(word))),
                        None => unclosed = Some(Unclosed::Quote(start, word + " ")),
                    }
                    after.unwrap_or_default()
                }
                None if rest.starts_with('#') => "",
                None if rest.starts_with("/*") => {
                    unclosed = Some(Unclosed::Comment(number));
                    &rest[2..]
                }
                None if rest.starts_with('"') => {
                    unclosed = Some(Unclosed::Quote(number, String::new()));
                    &rest[1..]
                }
                None if rest.starts_with(['{', '}', '[', ']', ';']) => {
                    tokens.push((number, JunosToken::Mark(char::from(rest.as_bytes()[0]))));
                    &rest[1..]
                }
                None => {
                    let (word, after) = rest.split_at(word_length(rest));
                    tokens.push((number, JunosToken::Word(word.to_owned())));
                    after
                }
            }
            .trim_start();
        }
        if unclosed.is_none() {
            tokens.push((number, JunosToken::EndOfLine));
        }
    }
    match unclosed {
        Some(Unclosed::Comment(line)) => {
            Err(Error::Malformed(format!("the comment on line {line} never ends: give the whole configuration")))
        }
        Some(Unclosed::Quote(line, _)) => {
            Err(Error::Malformed(format!("a quote on line {line} is never closed: give the whole configuration")))
        }
        None => Ok(tokens),
    }
}
