//! Reads a TOML file as people save it, and says where in it a mistake is.

use std::fmt::Display;

use bgp_inspect_wire::words::nearest;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::rules::ROUTE_LEAK;

/// A mistake in a configuration file.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct Error {
    pub line: usize,
    pub problem: String,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

fn line_of(text: &str, offset: usize) -> usize {
    text.as_bytes()[..offset.min(text.len())].split(|&byte| byte == b'\n').count()
}

pub fn parse(text: &str) -> Result<Spanned<DeTable<'_>>> {
    DeTable::parse(text).map_err(|error| {
        let line = line_of(text, error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        // Only the key is repeated, since the value may be a secret.
        let key = source.split_once('=').map(|(key, _)| key.trim()).filter(|key| !key.contains(['/', ':', '"', '\'']));
        let key = key.map_or(String::new(), |key| format!("{}: ", key.escape_debug()));
        let hint = if source.contains(['“', '”', '‘', '’']) {
            ". Replace the curly quotes with straight ones"
        } else if source.contains('\u{a0}') {
            ". Replace the no-break spaces with plain ones"
        } else if !key.is_empty() && !source.contains(['"', '\'']) && !error.message().contains("duplicate") {
            ". Text goes in quotes, as in \"AS64500\" or \"192.0.2.1\", and a list in square brackets"
        } else {
            ""
        };
        Error { line, problem: format!("{key}{}{hint}", error.message().trim()) }
    })
}

/// A table whose keys are known to be valid.
#[derive(Clone, Copy)]
pub struct Section<'a> {
    text: &'a str,
    table: &'a DeTable<'a>,
    start: usize,
}

type Value<'a> = Spanned<DeValue<'a>>;

impl<'a> Section<'a> {
    pub fn new(text: &'a str, table: &'a DeTable<'a>, start: usize, keys: &[&str]) -> Result<Self> {
        if let Some(key) = table.keys().find(|key| !keys.contains(&key.get_ref().as_ref())) {
            let advice = match nearest(key.get_ref(), keys.iter().copied()) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None if keys.contains(&ROUTE_LEAK.id) => "`bgp-inspect rules` lists the rules".to_owned(),
                None if keys.contains(&"members") => format!("the keys here are {}", keys.join(", ")),
                None => format!(
                    "a top-level key must stand above the first [table], and the keys here are {}",
                    keys.join(", ")
                ),
            };
            let problem = format!("unknown key `{}`: {advice}", key.get_ref().escape_debug());
            return Err(Error { line: line_of(text, key.span().start), problem });
        }
        Ok(Self { text, table, start })
    }

    /// An error at a key, or at the table if the key is absent.
    pub fn error(&self, key: &str, problem: impl Display) -> Error {
        let offset = self.table.get(key).map_or(self.start, |value| value.span().start);
        Error { line: line_of(self.text, offset), problem: format!("{key}: {problem}") }
    }

    /// A scalar as it was typed, so that asdot `1.10` does not become 1.1.
    fn scalar<T, E: Display>(&self, key: &str, value: &Value<'_>, parse: impl Fn(&str) -> Result<T, E>) -> Result<T> {
        let result = match value.get_ref() {
            DeValue::String(text) => parse(text.trim()).map_err(|problem| problem.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => Err("this takes one value".to_owned()),
            _ => parse(&self.text[value.span()].replace('_', "")).map_err(|problem| problem.to_string()),
        };
        result.map_err(|problem| Error {
            line: line_of(self.text, value.span().start),
            problem: format!("{key}: {problem}"),
        })
    }

    pub fn get<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        self.table.get(key).map(|value| self.scalar(key, value, parse)).transpose()
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// A table whose keys are the user's own.
    pub fn entries<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<(String, T)>> {
        let Some(value) = self.table.get(key) else { return Ok(Vec::new()) };
        let table = value.get_ref().as_table().ok_or_else(|| self.error(key, "write a table: { NAME = \"value\" }"))?;
        table.iter().map(|(name, value)| Ok((name.get_ref().to_string(), self.scalar(key, value, &parse)?))).collect()
    }

    /// Overwrites a default, if the key is there.
    pub fn set<T, E: Display>(&self, key: &str, slot: &mut T, parse: impl Fn(&str) -> Result<T, E>) -> Result<()> {
        if let Some(value) = self.get(key, parse)? {
            *slot = value;
        }
        Ok(())
    }

    fn items(&self, key: &str) -> Option<&'a [Value<'a>]> {
        self.table.get(key).map(|value| value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items))
    }

    /// A list, or one value standing for a list of one.
    pub fn list<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<Vec<T>>> {
        self.items(key).map(|items| items.iter().map(|item| self.scalar(key, item, &parse)).collect()).transpose()
    }

    /// Every `[key]` or `[[key]]` table.
    pub fn sections(&self, key: &str, keys: &[&str]) -> Result<Vec<Self>> {
        let section = |item: &'a Value<'a>| match item.get_ref().as_table() {
            Some(table) => Self::new(self.text, table, item.span().start, keys),
            None => {
                Err(self.error(key, "this is the name of a table, to be written in square brackets on its own line"))
            }
        };
        self.items(key).unwrap_or_default().iter().map(section).collect()
    }
}
