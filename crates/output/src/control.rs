//! The control socket's protocol: one JSON line asks, and JSON lines ending in `end` or `error` answer.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::ops::ControlFlow;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bgp_inspect_engine::engine::NoTables;
use bgp_inspect_engine::engine::violations::RouteSearch;
use bgp_inspect_engine::records::{Record, Severity, SilenceRecord};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::show::{MessageFilter, Rendering};
use crate::tables::TableFilter;
use crate::text::json_line;

pub const MAX_REQUEST: u64 = 1 << 20;
/// How long the sensor waits for a reader that has stopped reading. Until then it keeps the answer's snapshot.
pub const READER_TIME: Duration = Duration::from_mins(10);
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
    #[error("the answer from {0} was cut short: the sensor stopped, or nothing was read from it for 10 minutes")]
    CutShort(PathBuf),
    #[error("it did not understand the request, and may be another version: {0}")]
    Request(serde_json::Error),
    #[error("{0} others are reading long answers: end one of them, or ask again")]
    Crowded(usize),
    #[error("the sensor is stopping")]
    Stopping,
    #[error("the sensor's answer is from another version: restart it")]
    OtherVersion(#[source] serde_json::Error),
    #[error("the sensor says: {0}")]
    Refused(String),
    #[error("only root and the sensor's own user may reload it or change its silences: use sudo")]
    NotAllowed,
    #[error("{0}")]
    Silence(String),
    #[error("the reload failed, and the old settings stay: {0}")]
    Reload(String),
    #[error(transparent)]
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
    Trace {
        prefix: IpNet,
    },
    /// The hops of these prefixes and then of others, for as many as a report has room. A `more` ends an answer that is not all.
    Traces {
        first: Vec<IpNet>,
    },
    #[serde(rename = "rpki-totals")]
    RpkiTotals,
    Snapshot(TableFilter),
    Silences,
    /// The sensor fills in the id, the addresses and the end.
    #[serde(rename = "add-silence")]
    AddSilence {
        silence: SilenceRecord,
        lasts: Duration,
    },
    #[serde(rename = "remove-silence")]
    RemoveSilence {
        id: String,
    },
    #[serde(rename = "test-alert")]
    TestAlert,
    /// The answer holds only warnings.
    Reload,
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
    pub fn changes_the_sensor(&self) -> bool {
        matches!(self, Self::AddSilence { .. } | Self::RemoveSilence { .. } | Self::Reload)
    }

    pub fn parse(line: &[u8]) -> Result<Self, Error> {
        serde_json::from_slice(line).map_err(Error::Request)
    }
}

/// Takes the records of an answer, for as long as it wants them.
pub type Emit<'a> = dyn FnMut(Record) -> ControlFlow<()> + 'a;

/// What answers requests: a running sensor behind its socket, or an engine.
pub trait Ask {
    fn each(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error>;

    fn all(&self, request: &Request) -> Result<Vec<Record>, Error> {
        let mut records = Vec::new();
        self.each(request, &mut |record| {
            records.push(record);
            ControlFlow::Continue(())
        })?;
        Ok(records)
    }
}

/// The running sensor behind this socket.
pub struct Socket<'a>(pub &'a Path);

impl Ask for Socket<'_> {
    fn each(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
        for record in self.stream(request)? {
            if emit(record?).is_break() {
                break;
            }
        }
        Ok(())
    }
}

/// The bytes of the snapshot that a sensor sends.
struct Pieces<I> {
    records: I,
    piece: io::Cursor<Vec<u8>>,
}

impl<I: Iterator<Item = Result<Record, Error>>> Read for Pieces<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.fill_buf()?.is_empty()
            && let Some(Record::Snapshot { base64 }) = self.records.next().transpose().map_err(io::Error::other)?
        {
            self.piece = io::Cursor::new(BASE64_STANDARD.decode(base64).map_err(io::Error::other)?);
        }
        self.piece.read(buffer)
    }
}

impl<'a> Socket<'a> {
    /// The sensor's tables, as the bytes of a snapshot.
    pub fn snapshot(&self, filter: TableFilter) -> Result<impl Read + use<'a>, Error> {
        Ok(Pieces { records: self.stream(&Request::Snapshot(filter))?, piece: io::Cursor::default() })
    }

    /// Yields each record as it comes. The caller stops at the first error.
    pub fn stream(&self, request: &Request) -> Result<impl Iterator<Item = Result<Record, Error>> + use<'a>, Error> {
        let socket = self.0;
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
        let mut reader = BufReader::with_capacity(64 << 10, stream);
        let mut begun = false;
        let mut is_over = false;
        let mut next = move || loop {
            if is_over {
                return Ok(None);
            }
            line.clear();
            match reader.read_until(b'\n', &mut line) {
                Ok(_) if line.ends_with(b"\n") => begun = true,
                Ok(_) if endless => return Err(Error::Stopped(socket.into())),
                Ok(_) if begun => return Err(Error::CutShort(socket.into())),
                _ => return Err(Error::Silent(socket.into())),
            }
            match serde_json::from_slice(&line).map_err(Error::OtherVersion)? {
                Record::End => is_over = true,
                Record::Error { message } => return Err(Error::Refused(message)),
                Record::Warning { message } => log::warn!("{message}"),
                record => return Ok(Some(record)),
            }
        };
        Ok(std::iter::from_fn(move || next().transpose()))
    }
}
