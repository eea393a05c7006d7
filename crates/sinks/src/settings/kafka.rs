//! The keys of a `kafka` sink.

use std::fmt;
use std::path::PathBuf;

use bgp_inspect_engine::settings::document::{self, Section};
use bgp_inspect_engine::settings::units::{boolean, host_and_port, path, string};

use super::{Secret, secret};

#[rustfmt::skip]
pub(super) const KEYS: [&str; 12] = [
    "brokers", "topic", "records", "compression", "tls", "ca-file", "cert-file", "key-file", "sasl", "username", "password",
    "password-file",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    Alert,
    Event,
    Finding,
    Message,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Snappy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mechanism {
    Plain,
    ScramSha256,
    ScramSha512,
}

const RECORDS: [(&str, RecordKind); 4] = [
    ("alert", RecordKind::Alert),
    ("event", RecordKind::Event),
    ("finding", RecordKind::Finding),
    ("message", RecordKind::Message),
];
const COMPRESSIONS: [(&str, Compression); 3] =
    [("snappy", Compression::Snappy), ("gzip", Compression::Gzip), ("none", Compression::None)];
const MECHANISMS: [(&str, Mechanism); 3] =
    [("plain", Mechanism::Plain), ("scram-sha-256", Mechanism::ScramSha256), ("scram-sha-512", Mechanism::ScramSha512)];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sasl {
    pub mechanism: Mechanism,
    pub username: String,
    pub password: Secret,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsFiles {
    /// `None` trusts the system's authorities.
    pub authorities: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KafkaTarget {
    /// Never empty.
    pub brokers: Vec<String>,
    pub topic: String,
    pub records: Vec<RecordKind>,
    pub compression: Compression,
    pub tls: Option<TlsFiles>,
    pub sasl: Option<Sasl>,
}

impl fmt::Display for KafkaTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.brokers[0], self.topic)
    }
}

/// Kafka's own documents write mechanisms in capitals.
fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
    found.map(|(_, value)| *value).ok_or_else(|| format!("`{text}` is not one of {}", words()))
}

fn broker(text: &str) -> Result<String, String> {
    if text.contains('@') {
        return Err("write only HOST:PORT here, and the account under `username` and `password-file`".to_owned());
    }
    host_and_port(text, 9092)
}

fn topic(text: &str) -> Result<String, String> {
    let is_legal = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    (is_legal && (1..=249).contains(&text.len()) && text != "." && text != "..")
        .then(|| text.to_owned())
        .ok_or_else(|| "a topic's name has up to 249 letters, digits, dots, hyphens and underscores".to_owned())
}

fn tls(section: Section<'_>) -> document::Result<Option<TlsFiles>> {
    let authorities = section.get("ca-file", path)?;
    let identity = match (section.get("cert-file", path)?, section.get("key-file", path)?) {
        (Some(_), None) => return Err(section.error("cert-file", "a certificate needs its key: add `key-file`")),
        (None, Some(_)) => return Err(section.error("key-file", "a key needs its certificate: add `cert-file`")),
        (certificate, key) => certificate.zip(key),
    };
    let has_files = authorities.is_some() || identity.is_some();
    match section.get("tls", boolean)? {
        Some(false) if has_files => Err(section.error("tls", "certificates need TLS: remove either them or this key")),
        wanted => Ok(wanted.unwrap_or(has_files).then_some(TlsFiles { authorities, identity })),
    }
}

fn sasl(section: Section<'_>) -> document::Result<Option<Sasl>> {
    let mechanism = section.get("sasl", |text| one_of(text, &MECHANISMS))?;
    match (mechanism, section.get("username", string)?, secret(section, "password", string)?) {
        (None, None, None) => Ok(None),
        (Some(mechanism), Some(username), Some(password)) => Ok(Some(Sasl { mechanism, username, password })),
        (None, ..) => Err(section.error("sasl", "an account needs a mechanism: plain, scram-sha-256 or scram-sha-512")),
        _ => Err(section.error("sasl", "it needs both `username` and `password-file`")),
    }
}

pub(super) fn parse(section: Section<'_>) -> document::Result<KafkaTarget> {
    let brokers = section.list("brokers", broker)?.filter(|brokers| !brokers.is_empty());
    let records = section.list("records", |text| one_of(text, &RECORDS))?;
    if records.as_ref().is_some_and(Vec::is_empty) {
        return Err(section.error("records", "list any of alert, event, finding and message, or remove the key"));
    }
    Ok(KafkaTarget {
        brokers: brokers
            .ok_or_else(|| section.error("brokers", "a kafka sink needs one, such as [\"192.0.2.9:9092\"]"))?,
        topic: section.get("topic", topic)?.ok_or_else(|| section.error("topic", "a kafka sink needs this key"))?,
        records: records.unwrap_or(vec![RecordKind::Alert, RecordKind::Event]),
        compression: section.get("compression", |text| one_of(text, &COMPRESSIONS))?.unwrap_or(Compression::Snappy),
        tls: tls(section)?,
        sasl: sasl(section)?,
    })
}
