//! The public JSON types. Programs rely on their field names, so a field may be added but never renamed or removed.

mod alert;
mod commands;
mod ends;
mod evidence;
mod finding;
mod message;
mod page;
mod peerings;
mod record;
mod routes;
mod rule;
mod severity;
mod summary;

pub use alert::{Alert, AlertState, EXAMPLES, Place, Resolution};
pub use commands::{CheckStatus, ConfigSummary, Detached, Examination};
pub use ends::{Ends, Reporter, Source, View};
pub use evidence::{AlertEvidence, MarkedSegment};
pub use finding::{Action, Finding, Tier};
pub use message::{MessageKind, MessageRecord, MessageTag};
pub use page::{Glance, Omitted, Report};
pub use peerings::{
    Cause, ChangeKind, DirectionReport, FamilyReport, KernelFlow, PeeringChange, PeeringReport, PeeringStanding,
    PeeringState, RouterReport, SessionReport,
};
pub use record::{Record, Series};
pub use routes::{Candidate, Impact, Outcome, Overview, Ranking, SetRoute, Violation};
pub use rule::{RuleAbout, RuleRecord};
pub use severity::Severity;
pub use summary::{
    BacklogSummary, BmpSummary, Counts, FeedSummary, HistorySummary, InterfaceSummary, KernelSummary, MessageCounts,
    RateSeries, RecordingSummary, SensorSummary, SinkAnswer, SinkSummary, Summary, counts,
};
