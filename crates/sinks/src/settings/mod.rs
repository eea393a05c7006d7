//! `[[sink]]` entries. Nothing here shows a secret, whether in an error or through `Debug`.

mod kafka;

use std::fmt;
use std::path::PathBuf;

use bgp_inspect_engine::records::Severity;
use bgp_inspect_engine::settings::document::{self, Section};
use bgp_inspect_engine::settings::units;
use bgp_inspect_engine::settings::units::{path, severity, string};

pub use kafka::{Compression, KafkaTarget, Mechanism, RecordKind, Sasl, TlsFiles};

use crate::error::Error;

const TYPES: &str = "file, syslog, journald, webhook, slack, alertmanager or kafka";
const HTTP_KEYS: [&str; 6] = ["url", "url-file", "bearer-token", "bearer-token-file", "headers", "header-files"];
/// The headers that frame a request, which only the HTTP client may set.
const RESERVED_HEADERS: [&str; 3] = ["connection", "content-length", "transfer-encoding"];

/// A file is read for each use, so that it can be replaced at any time.
#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Text(String),
    File(PathBuf),
}

impl Secret {
    pub fn reveal(&self) -> Result<String, Error> {
        let path = match self {
            Self::Text(text) => return Ok(text.clone()),
            Self::File(path) => path,
        };
        // What is no absolute path may be the secret itself, under the wrong key.
        let name = if path.is_absolute() { path.display().to_string() } else { "a file that it names".to_owned() };
        let text = bgp_inspect_capture::text_file::read_text(path).map_err(|error| {
            let cause = match error {
                bgp_inspect_capture::Error::Open { source, .. } | bgp_inspect_capture::Error::Read { source, .. } => {
                    source.to_string()
                }
                _ => "it is not text".to_owned(),
            };
            Error::Secret(format!(
                "cannot read {name} ({cause}): a secret's file must be readable by the sensor's user"
            ))
        })?;
        let text = text.trim();
        if text.is_empty() || text.contains(char::is_control) {
            return Err(Error::Secret(format!("{name} must hold one line of text")));
        }
        Ok(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpTarget {
    pub url: Secret,
    pub bearer_token: Option<Secret>,
    pub headers: Vec<(String, Secret)>,
}

impl HttpTarget {
    /// Whether the URL has a bad port, or a password that is not percent-encoded.
    pub fn is_unclear(&self) -> bool {
        matches!(&self.url, Secret::Text(url) if host_of(url).is_none())
    }

    /// Fails if a secret's file cannot be used.
    pub fn check_files(&self) -> Result<(), Error> {
        url(&self.url.reveal()?).map_err(|problem| Error::Secret(format!("in its `url-file`, {problem}")))?;
        self.bearer_token
            .iter()
            .chain(self.headers.iter().map(|(_, value)| value))
            .try_for_each(|secret| secret.reveal().map(drop))
    }
}

/// The host and port of a URL. A password with a bare `/`, `?` or `#` would pass for a host, and gives `None`.
fn host_of(url: &str) -> Option<&str> {
    let (_, all) = url.split_once("://")?;
    let (authority, rest) = all.split_once(['/', '?', '#']).unwrap_or((all, ""));
    let host = authority.rsplit('@').next().filter(|host| !host.is_empty())?;
    let port = host.rsplit_once(':').filter(|_| !host.ends_with(']')).map(|(_, port)| port);
    let split = rest.split('/').next().is_some_and(|next| next.contains('@') && !next.contains('='));
    (!split && port.is_none_or(|port| port.parse::<u16>().is_ok())).then_some(host)
}

/// Shows only the host.
impl fmt::Display for HttpTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.url {
            Secret::Text(url) => f.write_str(host_of(url).unwrap_or("with an unclear URL")),
            Secret::File(path) => write!(f, "from {}", path.display()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    File(PathBuf),
    SyslogLocal(PathBuf),
    SyslogUdp(String),
    SyslogTcp(String),
    Journald(PathBuf),
    Webhook(HttpTarget),
    Slack(HttpTarget),
    Alertmanager(HttpTarget),
    Kafka(Box<KafkaTarget>),
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(f, "file {}", path.display()),
            Self::SyslogLocal(path) => write!(f, "syslog {}", path.display()),
            Self::SyslogUdp(address) => write!(f, "syslog udp://{address}"),
            Self::SyslogTcp(address) => write!(f, "syslog tcp://{address}"),
            Self::Journald(_) => f.write_str("journald"),
            Self::Webhook(target) => write!(f, "webhook {target}"),
            Self::Slack(target) => write!(f, "slack {target}"),
            Self::Alertmanager(target) => write!(f, "alertmanager {target}"),
            Self::Kafka(target) => write!(f, "kafka {target}"),
        }
    }
}

impl Destination {
    pub fn kafka(&self) -> Option<&KafkaTarget> {
        if let Self::Kafka(target) = self { Some(target) } else { None }
    }

    pub fn http(&self) -> Option<&HttpTarget> {
        if let Self::Webhook(target) | Self::Slack(target) | Self::Alertmanager(target) = self {
            Some(target)
        } else {
            None
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sink {
    /// For logs and metrics. No two are alike.
    pub name: String,
    pub destination: Destination,
    pub min_severity: Severity,
    /// The name of the sensor that sends. The caller of [`parse`] sets it.
    pub sensor: String,
}

impl Sink {
    /// Fails if a secret's file or a certificate cannot be used.
    pub fn check_files(&self) -> Result<(), Error> {
        let checked = match &self.destination {
            #[cfg(feature = "delivery")]
            Destination::Kafka(target) => target.check_files(),
            other => other.http().map_or(Ok(()), HttpTarget::check_files),
        };
        checked.map_err(|error| Error::Sink { name: self.name.clone(), source: Box::new(error) })
    }

    /// Ignores the names, since a name can change when other sinks do.
    pub fn is_same(&self, other: &Self) -> bool {
        (&self.destination, self.min_severity) == (&other.destination, other.min_severity)
    }
}

pub fn parse(top: Section<'_>) -> document::Result<Vec<Sink>> {
    let mut sinks: Vec<Sink> = Vec::new();
    for section in
        top.sections("sink", &[&["type", "path", "address", "min-severity"][..], &HTTP_KEYS, &kafka::KEYS].concat())?
    {
        let destination = destination(section)?;
        let min_severity = section.get("min-severity", severity)?.unwrap_or(Severity::Warning);
        if sinks.iter().any(|sink| (&sink.destination, sink.min_severity) == (&destination, min_severity)) {
            continue;
        }
        let name = destination.to_string();
        let name = match sinks.iter().filter(|sink| sink.destination.to_string() == name).count() {
            0 => name,
            earlier => format!("{name} #{}", earlier + 1),
        };
        sinks.push(Sink { name, destination, min_severity, sensor: String::new() });
    }
    Ok(sinks)
}

fn destination(section: Section<'_>) -> document::Result<Destination> {
    let kind =
        section.get("type", string)?.ok_or_else(|| section.error("type", format!("a sink needs one: {TYPES}")))?;
    let keys: &[&str] = match kind.as_str() {
        "file" | "journald" => &["path"],
        "syslog" => &["address"],
        "webhook" | "slack" | "alertmanager" => &HTTP_KEYS,
        "kafka" => &kafka::KEYS,
        _ => return Err(section.error("type", format!("`{kind}` is not one of {TYPES}"))),
    };
    let key = keys[0];
    let all = ["path", "address"].into_iter().chain(HTTP_KEYS).chain(kafka::KEYS);
    if let Some(other) = all.into_iter().find(|other| !keys.contains(other) && section.has(other)) {
        return Err(section.error(other, format!("a {kind} sink takes `{key}` instead")));
    }
    if kind == "kafka" {
        return Ok(Destination::Kafka(Box::new(kafka::parse(section)?)));
    }
    let given = section.get(key, string)?;
    let missing = || section.error(key, format!("a {kind} sink needs this key"));
    let target = || http_target(section)?.ok_or_else(missing);
    Ok(match kind.as_str() {
        "file" => Destination::File(given.ok_or_else(missing)?.into()),
        "journald" => Destination::Journald(given.as_deref().unwrap_or("/run/systemd/journal/socket").into()),
        "syslog" => syslog(given.as_deref().unwrap_or("/dev/log")).ok_or_else(|| {
            section.error(key, "write udp://HOST[:PORT], tcp://HOST[:PORT], or the path of a local socket")
        })?,
        "webhook" => Destination::Webhook(target()?),
        "slack" => Destination::Slack(target()?),
        _ => Destination::Alertmanager(target()?),
    })
}

fn secret(
    section: Section<'_>,
    key: &str,
    parse: fn(&str) -> Result<String, String>,
) -> document::Result<Option<Secret>> {
    let file_key = format!("{key}-file");
    match (section.get(key, parse)?, section.get(&file_key, path)?) {
        (Some(_), Some(_)) => Err(section.error(&file_key, format!("keep either this or `{key}`"))),
        (_, Some(file)) if file.to_string_lossy().contains("://") => {
            Err(section.error(&file_key, format!("this names a file: write the value itself under `{key}`")))
        }
        (text, file) => Ok(text.map(Secret::Text).or(file.map(Secret::File))),
    }
}

fn url(text: &str) -> Result<String, String> {
    let rest = text.strip_prefix("http://").or(text.strip_prefix("https://"));
    let usable = rest.is_some_and(|rest| !rest.is_empty() && !rest.starts_with('/'))
        && text.bytes().all(|byte| byte.is_ascii_graphic());
    usable.then(|| text.to_owned()).ok_or_else(|| "write an http:// or https:// URL with no spaces".to_owned())
}

fn http_target(section: Section<'_>) -> document::Result<Option<HttpTarget>> {
    let mut headers = section.entries("headers", |text| string(text).map(Secret::Text))?;
    headers.extend(section.entries("header-files", |text| path(text).map(Secret::File))?);
    let key = if section.has("headers") { "headers" } else { "header-files" };
    let bearer_token = secret(section, "bearer-token", string)?;
    for (name, _) in &headers {
        // RFC 9110 §5.6.2.
        if name.is_empty()
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
        {
            return Err(section.error(key, "a header's name has no spaces or colons: write { X-Api-Key = \"…\" }"));
        } else if RESERVED_HEADERS.iter().any(|reserved| name.eq_ignore_ascii_case(reserved)) {
            return Err(section.error(key, format!("{name} is set by the sensor: remove it")));
        } else if name.eq_ignore_ascii_case("authorization") && bearer_token.is_some() {
            return Err(section.error(key, "keep either this Authorization or the bearer token"));
        }
    }
    Ok(secret(section, "url", url)?.map(|url| HttpTarget { url, bearer_token, headers }))
}

fn syslog(address: &str) -> Option<Destination> {
    let with_port = |host: &str| match host.rsplit_once(':').filter(|_| !host.ends_with(']')) {
        Some((_, port)) => units::port(port).ok().map(|_| host.to_owned()),
        None => (!host.is_empty()).then(|| format!("{host}:514")),
    };
    match address.split_once("://") {
        Some(("udp", host)) => with_port(host).map(Destination::SyslogUdp),
        Some(("tcp", host)) => with_port(host).map(Destination::SyslogTcp),
        None if address.starts_with('/') => Some(Destination::SyslogLocal(address.into())),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> document::Result<Vec<Sink>> {
        let document = bgp_inspect_engine::settings::document::parse(text)?;
        super::parse(Section::new(text, document.get_ref(), 0, &["sink"])?)
    }

    #[test]
    fn no_name_error_or_debug_text_holds_a_secret() {
        for keys in [
            "url = 'https://user:SECRET@host:8443/SECRET?SECRET#SECRET'",
            "url = 'https://user:SECRET/more@host/'",
            "url = 'https://SECRET:123/more@host/'",
            "url = 'https://user:SECRET#more@host/'",
            "url = 'ftp://SECRET'",
            "url = 'http://SECRET/more@host/'",
            "url-file = 'https://host/SECRET'",
            "url = 'http://host/'\nbearer-token = \"SECRET\\n\\u0001\"",
            "url = 'http://host/'\nbearer-token = SECRET",
            "url = 'http://host/'\nheaders = 'Authorization: SECRET'",
            "url = 'http://host/'\nheaders = { 'Authorization: SECRET' = 'x' }",
            "url = 'http://host/'\nheaders = { X-Key = 'SECRET' }",
        ] {
            let result = parse(&format!("[[sink]]\ntype = 'webhook'\n{keys}"));
            assert!(!format!("{result:?}").contains("SECRET"), "{result:?}");
        }
    }

    #[test]
    fn a_kafka_sink_names_what_it_lacks_and_shows_no_password() {
        let usual = "brokers = ['192.0.2.9:9092']\ntopic = 'bgp'\n";
        for (keys, expected) in [
            ("topic = 'bgp'".to_owned(), "brokers: a kafka sink needs one"),
            ("brokers = ['192.0.2.9']".to_owned(), "such as 192.0.2.9:9092"),
            ("brokers = ['me:SECRET@192.0.2.9:9092']".to_owned(), "write only HOST:PORT"),
            ("brokers = ['192.0.2.9:9092']\ntopic = 'a b'".to_owned(), "a topic's name"),
            (format!("{usual}records = ['alerts']"), "not one of alert, event, finding, message"),
            (format!("{usual}url = 'http://host/'"), "takes `brokers` instead"),
            (format!("{usual}password = 'SECRET'"), "needs a mechanism"),
            (format!("{usual}password = SECRET"), "line 5"),
            (format!("{usual}sasl = 'PLAIN'\npassword = 'SECRET'"), "needs both"),
            (format!("{usual}cert-file = '/c'"), "add `key-file`"),
            (format!("{usual}ca-file = '/c'\ntls = false"), "certificates need TLS"),
            (
                format!("{usual}sasl = 'SCRAM-SHA-512'\nusername = 'me'\npassword = 'SECRET'"),
                "kafka 192.0.2.9:9092/bgp",
            ),
        ] {
            let result = parse(&format!("[[sink]]\ntype = 'kafka'\n{keys}"));
            let text = result.map_or_else(|error| error.to_string(), |sinks| format!("{sinks:?}"));
            assert!(text.contains(expected) && !text.contains("SECRET"), "{text}");
        }
    }

    #[test]
    fn sinks_on_one_host_have_names_of_their_own() {
        let text = ["a", "b", "b"].map(|path| format!("[[sink]]\ntype = 'slack'\nurl = 'https://host/{path}'\n"));
        let names: Vec<String> = parse(&text.concat()).unwrap().into_iter().map(|sink| sink.name).collect();
        assert_eq!(names, ["slack host", "slack host #2"]);
    }
}
