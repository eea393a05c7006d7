//! Makes JSON values, and puts them into words.

use serde_json::{Map, Value};

use crate::words::join;

pub type Fields = Map<String, Value>;

/// A big-endian number of up to eight bytes.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub fn fields(value: Value) -> Fields {
    if let Value::Object(fields) = value { fields } else { Fields::new() }
}

/// A value on one line, for people.
pub fn words(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if items.iter().any(Value::is_object) => {
            join(items.iter().map(|item| format!("({})", words(item))), " ")
        }
        Value::Array(items) => join(items.iter().map(words), " "),
        Value::Object(fields) => {
            let shown = fields
                .iter()
                .filter(|(_, value)| **value != false && value.as_array().is_none_or(|items| !items.is_empty()));
            let field = |(name, value): (&String, &Value)| match (name.replace('_', "-"), value) {
                (name, Value::Bool(_)) => name,
                (name, _) if name == "name" => words(value),
                (name, _) => format!("{name} {}", words(value)),
            };
            join(shown.map(field), ", ")
        }
        other => other.to_string(),
    }
}
