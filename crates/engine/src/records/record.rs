//! The envelope that gives each record its `type`.

use bgp_inspect_wire::{Asn, Route, Time};
use serde::{Deserialize, Serialize};

use super::alert::Alert;
use super::evidence::AlertEvidence;
use super::finding::Finding;
use super::peerings::{PeeringChange, PeeringReport, RouterReport, SessionReport};
use super::routes::{Impact, ImpactTotal, Overview, Ranking, RpkiTotal, Violation};
use super::silence::SilenceRecord;
use super::summary::{RateSeries, SinkAnswer, Summary};
use super::tables::{Hop, Table};

/// One line of JSON output, or of an answer on the control socket.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Record {
    Finding(Box<Finding>),
    /// Only for text.
    #[serde(skip)]
    Series(Box<Series>),
    Alert(Box<Alert>),
    Summary(Box<Summary>),
    Session(Box<SessionReport>),
    Peering(Box<PeeringReport>),
    Event(Box<PeeringChange>),
    Violation(Box<Violation>),
    Impact(Impact),
    #[serde(rename = "impact-total")]
    ImpactTotal(ImpactTotal),
    #[serde(rename = "rpki-total")]
    RpkiTotal(Box<RpkiTotal>),
    Route(Ranking),
    Tables(Overview),
    Table(Box<Table>),
    Hop(Box<Hop>),
    Silence(SilenceRecord),
    Router(Box<RouterReport>),
    Rates(RateSeries),
    /// The operator's AS, and its confederation's members.
    Network {
        asn: Option<Asn>,
        members: Vec<Asn>,
    },
    /// The message behind an alert.
    #[serde(rename = "case")]
    Evidence(Box<AlertEvidence>),
    #[serde(rename = "sink-test")]
    SinkTest(SinkAnswer),
    /// A reader fell behind by so many messages or events.
    Missed {
        count: u64,
    },
    /// The rest are only on the control socket: what `show` prints or saves, a warning, and where the next page begins.
    Output {
        text: String,
    },
    Bytes {
        #[serde(with = "hex")]
        bytes: Vec<u8>,
    },
    /// A piece of a snapshot.
    Snapshot {
        base64: String,
    },
    Warning {
        message: String,
    },
    More {
        from: String,
    },
    Error {
        message: String,
    },
    End,
}

/// A finding, and the later ones that have the same cause.
#[derive(Clone, Debug)]
pub struct Series {
    pub first: Finding,
    pub repeats: u64,
    pub last: Time,
    /// Of the repeats.
    pub routes: Vec<Route>,
}
