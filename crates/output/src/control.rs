//! The control socket's protocol: one JSON line asks, and JSON lines ending in `end` or `error` answer.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bgp_inspect_engine::engine::violations::RouteSearch;
use bgp_inspect_engine::engine::{Engine, NoTables};
use bgp_inspect_engine::records::{Record, Severity};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::show::evidence::describe;
use crate::show::{MessageFilter, Rendering};
use crate::text::json_line;

pub const MAX_REQUEST: u64 = 1 << 20;
pub const MAX_SESSIONS: usize = 10_000;
const TIMEOUT: Duration = Duration::from_secs(30);

/// Why a question has no answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no sensor is running at {0}: start one with `bgp-inspect run -i any`, or name its socket with --socket")]
    NotRunning(PathBuf),
    #[error("permission denied on {0}: use sudo, or be the user that runs the sensor")]
    Denied(PathBuf),
    #[error("cannot connect to {0}: {1}")]
    Unreachable(PathBuf, io::Error),
    #[error("the sensor at {0} did not answer: it may be stopped, or busy with other requests")]
    Silent(PathBuf),
    #[error("the sensor at {0} has stopped")]
    Stopped(PathBuf),
    #[error("it did not understand the request, and may be another version: {0}")]
    Request(serde_json::Error),
    #[error("the sensor is stopping")]
    Stopping,
    #[error("the sensor's answer is from another version: restart it")]
    OtherVersion(#[source] serde_json::Error),
    #[error("the sensor cannot answer: {0}")]
    Refused(String),
    #[error("there are no route tables")]
    NoTables(#[from] NoTables),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub enum Request {
    Stats,
    Sessions {
        explain: bool,
    },
    Alerts {
        all: bool,
    },
    Peerings,
    /// The peerings again, with their routers.
    Map,
    Rates,
    #[serde(rename = "case")]
    Evidence {
        alert: String,
    },
    /// The events with a later number, or only so many of the latest.
    Events {
        after: u64,
        #[serde(default)]
        latest: Option<usize>,
    },
    Violations {
        from: Option<String>,
        #[serde(default)]
        search: Option<RouteSearch>,
    },
    Show(Box<ShowRequest>),
    Impact,
    Routes {
        prefix: IpNet,
    },
    #[serde(rename = "test-alert")]
    TestAlert,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShowRequest {
    pub filter: MessageFilter,
    pub rendering: Rendering,
    pub follow: bool,
    /// The sensor may leave out all but so many of the latest.
    pub latest: Option<u64>,
    /// In place of the sensor's own.
    pub min_severity: Option<Severity>,
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, Error> {
        serde_json::from_slice(line).map_err(Error::Request)
    }
}

/// What an engine by itself can say, whether it was fed live or from files.
pub fn answer(engine: &Engine, request: &Request) -> Result<Vec<Record>, NoTables> {
    Ok(match *request {
        Request::Stats => vec![Record::Summary(Box::new(engine.summary()))],
        Request::Sessions { explain } => {
            engine.sessions(MAX_SESSIONS, explain).into_iter().map(Box::new).map(Record::Session).collect()
        }
        Request::Alerts { all } => {
            let resolved = engine.recently_resolved().filter(|_| all).cloned();
            engine.firing().into_iter().chain(resolved).map(Box::new).map(Record::Alert).collect()
        }
        Request::Peerings => engine.peering_reports().into_iter().map(Box::new).map(Record::Peering).collect(),
        Request::Map => {
            let (routers, peerings) = engine.map();
            let settings = engine.settings();
            let routers = routers.into_iter().map(Box::new).map(Record::Router);
            let network = Record::Network { asn: settings.asn, members: settings.members.clone() };
            [network]
                .into_iter()
                .chain(routers)
                .chain(peerings.into_iter().map(Box::new).map(Record::Peering))
                .collect()
        }
        Request::Rates => engine.rates().map(Record::Rates).collect(),
        Request::Evidence { ref alert } => {
            let found =
                engine.violation(alert).and_then(|(alert, violation)| describe(&alert, &violation, engine.policy()));
            found.map(Box::new).map(Record::Evidence).into_iter().collect()
        }
        Request::Events { after, latest } => {
            let changes: Vec<_> = engine.peerings().changes.after(after).collect();
            let older = changes.len().saturating_sub(latest.unwrap_or(usize::MAX));
            changes.into_iter().skip(older).cloned().map(Box::new).map(Record::Event).collect()
        }
        Request::Violations { ref from, ref search } => {
            let (page, next) = engine.violations(from.as_deref(), search.as_ref());
            page.into_iter()
                .map(Box::new)
                .map(Record::Violation)
                .chain(next.map(|from| Record::More { from }))
                .collect()
        }
        Request::TestAlert | Request::Show(_) => Vec::new(),
        Request::Impact => {
            engine.impact()?.into_iter().map(Record::Impact).chain([Record::Tables(engine.overview()?)]).collect()
        }
        Request::Routes { prefix } => {
            engine.rank(prefix)?.into_iter().map(Record::Route).chain([Record::Tables(engine.overview()?)]).collect()
        }
    })
}

/// Asks the running sensor.
pub fn ask(socket: &Path, request: &Request) -> Result<Vec<Record>, Error> {
    stream(socket, request)?.collect()
}

/// Asks the running sensor, and yields each record as it comes. The caller stops at the first error.
pub fn stream(socket: &Path, request: &Request) -> Result<impl Iterator<Item = Result<Record, Error>>, Error> {
    let unreachable = |error: io::Error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NotRunning(socket.into()),
        ErrorKind::PermissionDenied => Error::Denied(socket.into()),
        _ => Error::Unreachable(socket.into(), error),
    };
    let stream = UnixStream::connect(socket).map_err(unreachable)?;
    // `show` may have nothing to say for a long time.
    let endless = matches!(request, Request::Show(show) if show.latest.is_none());
    stream.set_read_timeout((!endless).then_some(TIMEOUT)).map_err(unreachable)?;
    let mut line = Vec::new();
    json_line(&mut line, request)
        .and_then(|()| (&stream).write_all(&line))
        .map_err(|_| Error::Silent(socket.into()))?;
    let mut lines = BufReader::new(stream).lines();
    let mut next = move || loop {
        let line = match lines.next() {
            Some(Ok(line)) => line,
            None if endless => return Err(Error::Stopped(socket.into())),
            _ => return Err(Error::Silent(socket.into())),
        };
        match serde_json::from_str(&line).map_err(Error::OtherVersion)? {
            Record::End => return Ok(None),
            Record::Error { message } => return Err(Error::Refused(message)),
            Record::Warning { message } => log::warn!("{message}"),
            record => return Ok(Some(record)),
        }
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}
