//! The public JSON types. Programs rely on their field names, so a field may be added but never renamed or removed.
//!
//! Their doc comments are the manual's page on records, so they speak to a user. `cargo xtask docs` writes that page.

mod alert;
mod commands;
mod ends;
mod evidence;
mod finding;
mod message;
mod page;
mod peerings;
mod record;
#[cfg(test)]
mod reference;
mod routes;
mod rule;
mod severity;
mod silence;
mod streamed;
mod summary;
mod tables;

pub use alert::{Alert, AlertState, EXAMPLES, Occurrences, Place, Related, Resolution, TEST_ALERT};
pub use commands::{CheckStatus, ConfigSummary, Detached, Examination};
pub use ends::{Ends, Reporter, Source, View};
pub use evidence::{AlertEvidence, MarkedSegment};
pub use finding::{Action, Finding, Tier};
pub use message::{MessageKind, MessageRecord, MessageTag};
pub use page::{Glance, Omitted};
pub use peerings::{
    Cause, ChangeKind, DirectionReport, FamilyReport, KernelFlow, PeeringChange, PeeringReport, PeeringStanding,
    PeeringState, RouterReport, SessionReport,
};
pub use record::{Record, Series};
pub use routes::{Candidate, Impact, ImpactTotal, Outcome, Overview, Ranking, RpkiTotal, SetRoute, Violation};
pub use rule::{RuleAbout, RuleRecord};
pub use severity::Severity;
pub use silence::SilenceRecord;
pub use streamed::{Payload, Streamed};
pub use summary::{
    BacklogSummary, BmpSummary, Counts, FeedSummary, HistorySummary, InterfaceSummary, KernelSummary, MessageCounts,
    RateSeries, RecordingSummary, RefreshCommand, RoutesMemory, RpkiSource, Sender, SensorSummary, SinkAnswer,
    SinkSummary, Summary, Unjudged, counts,
};
pub use tables::{Destination, Difference, Fate, Hop, Path, PrefixChange, Table, TableEntry};

/// For a field that is left out while it has nothing to say.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;

    fn reads<T: DeserializeOwned>(words: &str) {
        for word in words.split(' ') {
            assert!(serde_json::from_value::<T>(word.into()).is_ok(), "{word}");
        }
    }

    /// These come from the names of variants, and stand in output and in stored state.
    #[test]
    fn renaming_a_variant_changes_no_released_word() {
        reads::<Source>("config open mrt bmp local inferred kernel");
        reads::<View>("route-mirroring adj-rib-out-post-policy adj-rib-in-pre-policy adj-rib-in-post-policy");
        reads::<View>("adj-rib-out-pre-policy loc-rib peer-up peer-down");
        reads::<Severity>("info warning error");
        reads::<Tier>("agent kernel");
        reads::<Action>("none attribute-discard ignore-route treat-as-withdraw session-reset");
        reads::<AlertState>("firing resolved");
        reads::<Resolution>("fixed session-end silence configuration timeout settled");
        reads::<PeeringState>("down failing unseen shutdown up");
        reads::<ChangeKind>("up down failing");
        reads::<Cause>("notification fin rst silence unanswered refused");
        reads::<Outcome>("other-path covered lost");
    }
}
