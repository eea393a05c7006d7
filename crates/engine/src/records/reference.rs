//! Writes the manual's page on records, and the JSON Schema, from the types and their doc comments.

use std::collections::BTreeSet;
use std::fmt::Write as _;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::words::join;
use ipnet::IpNet;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value};

use super::*;

type Fields = Map<String, Value>;

fn publish(name: &str, text: &str) {
    let path = format!("{}/../../docs/reference/{name}", env!("CARGO_MANIFEST_DIR"));
    if std::env::var("INSTA_UPDATE").is_ok_and(|mode| mode == "always") {
        std::fs::write(&path, text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == text, "{name} is stale: run `cargo xtask docs`");
}

fn schema_of<T: JsonSchema>(inline_subschemas: bool) -> Value {
    let mut settings = SchemaSettings::draft2020_12().for_serialize();
    settings.inline_subschemas = inline_subschemas;
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

/// A schema, its alternatives, and the schema of its items if it is a list.
fn forms(schema: &Value) -> Vec<&Value> {
    let alternatives = ["anyOf", "oneOf", "allOf"].into_iter().filter_map(|key| schema[key].as_array()).flatten();
    [schema].into_iter().chain(alternatives.chain(schema.get("items")).flat_map(forms)).collect()
}

fn fields(schema: &Value) -> Fields {
    forms(schema)
        .into_iter()
        .filter_map(|form| form["properties"].as_object())
        .flatten()
        .map(|(name, field)| (name.clone(), field.clone()))
        .collect()
}

fn quoted<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    join(words.into_iter().map(|word| format!("`{word}`")), ", ")
}

#[derive(Default)]
struct Page {
    text: String,
    session_fields: Fields,
    /// The objects that have been described, each with the name that it had there.
    described: Vec<(Fields, String)>,
    /// The sets of values that have been listed, and the sentences that say no more than a field's name.
    said: BTreeSet<String>,
}

impl Page {
    /// A field's doc comment, and its values if it has a fixed set that is new to the page.
    fn meaning(&mut self, field: &Value) -> String {
        let each = forms(field)
            .into_iter()
            .flat_map(|form| form["enum"].as_array().into_iter().flatten().chain(form.get("const")));
        let values = quoted(each.filter_map(Value::as_str));
        let text = field["description"]
            .as_str()
            .filter(|text| !self.said.contains(*text))
            .unwrap_or_default()
            .replace('\n', " ");
        if values.is_empty() || !self.said.insert(values.clone()) { text } else { format!("{text} One of {values}.") }
    }

    /// Adds a row for each field that has more to say than its name. Returns a sentence that lists the others.
    fn rows(&mut self, record: &str, path: &str, mut all: Fields, rows: &mut String) -> String {
        let has_session = !self.session_fields.is_empty() && all.contains_key("kind_source");
        all.retain(|name, field| name != "type" && !(has_session && self.session_fields.get(name) == Some(field)));
        let mut plain = Vec::new();
        for (name, field) in &all {
            let (inner, mut inner_rows) = (fields(field), String::new());
            let parts = match self.described.iter().find(|(known, _)| *known == inner) {
                Some((_, place)) => format!("Has the fields of `{place}`."),
                None if inner.is_empty() => String::new(),
                None => {
                    self.described.push((inner.clone(), format!("{record}.{path}{name}")));
                    self.rows(record, &format!("{path}{name}."), inner, &mut inner_rows)
                }
            };
            match format!("{} {parts}", self.meaning(field)).trim() {
                "" => plain.push(name.as_str()),
                text => writeln!(rows, "| `{path}{name}` | {text} |").unwrap(),
            }
            rows.push_str(&inner_rows);
        }
        match (has_session, quoted(plain)) {
            (true, names) if names.is_empty() => "Has the session fields.".to_owned(),
            (true, names) => format!("Has the session fields, and {names}."),
            (false, names) if names.is_empty() => String::new(),
            (false, names) => format!("Has {names}."),
        }
    }

    fn add<T: JsonSchema>(&mut self, title: &str) {
        let (schema, mut rows) = (schema_of::<T>(true), String::new());
        let others = self.rows(title, "", fields(&schema), &mut rows);
        writeln!(self.text, "\n## {title}\n\n{}", schema["description"].as_str().expect(title)).unwrap();
        if !rows.is_empty() {
            write!(self.text, "\n| Field | Meaning |\n| --- | --- |\n{rows}").unwrap();
        }
        if let Some(others) = others.strip_prefix("Has ") {
            writeln!(self.text, "\nThe record {}has {others}", if rows.is_empty() { "" } else { "also " }).unwrap();
        }
    }
}

#[test]
fn the_published_records_are_current() {
    let mut page = Page { text: include_str!("introduction.md").to_owned(), ..Page::default() };
    let obvious = [schema_of::<Asn>(true), schema_of::<IpNet>(true)];
    page.said.extend(obvious.iter().filter_map(|schema| schema["description"].as_str().map(str::to_owned)));
    page.add::<Ends>("The session fields");
    page.session_fields = fields(&schema_of::<Ends>(true));
    page.add::<Finding>("finding");
    page.add::<Alert>("alert");
    page.add::<Violation>("violation");
    page.add::<MessageRecord>("message");
    page.add::<PeeringChange>("event");
    page.add::<Summary>("summary");
    page.add::<SessionReport>("session");
    page.add::<PeeringReport>("peering");
    page.add::<Table>("table");
    page.add::<TableEntry<'_>>("table-entry");
    page.add::<PrefixChange<'_>>("change");
    page.add::<Hop>("hop");
    page.add::<Ranking>("route");
    page.add::<Impact>("impact");
    page.add::<SilenceRecord>("silence");
    page.add::<RuleRecord>("rule");
    page.add::<Examination>("check");
    page.add::<ConfigSummary>("config");
    page.add::<SinkAnswer>("sink-test");
    page.add::<Detached>("detached");
    page.add::<RouterReport>("router");
    page.add::<RateSeries>("rates");
    page.add::<ImpactTotal>("impact-total");
    page.add::<RpkiTotal>("rpki-total");
    page.add::<Overview>("tables");
    publish("records.md", &page.text);
}

#[test]
fn the_published_schema_is_current() {
    publish("records.schema.json", &format!("{:#}\n", schema_of::<Streamed<'_>>(false)));
}
