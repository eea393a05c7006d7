//! What a rule is made of.

use bgp_inspect_wire::{
    Aggregation, AsPath, Block, Blocks, Family, HEADER_LEN, Malformed, Open, Route, SegmentType, Update, Width,
};

use super::offer::{Faulty, Offer};
use super::sent::{Change, Sent};
use crate::records::{Action, Severity};
use crate::session::{Direction, Kind};
use crate::settings::Settings;

/// The text of `explain` and of the rule reference.
pub struct Text {
    pub what: &'static str,
    pub why: &'static str,
    pub cause: &'static str,
    pub frr: &'static str,
    pub bird: &'static str,
    pub false_alarm: &'static str,
}

/// Says what a session lacks for a rule to apply, if anything.
pub type Need = fn(&Direction, &Settings) -> Option<&'static str>;

pub struct Rule {
    pub id: &'static str,
    /// `None` for a rule that is off until configured.
    pub severity: Option<Severity>,
    pub reference: &'static str,
    pub action: Action,
    /// The kinds of session that the rule applies to. Empty means all.
    pub kinds: &'static [Kind],
    pub needs: &'static [Need],
    /// What happens where the receiver need not reject anything. A rule with no `action` must say.
    pub harm: &'static str,
    /// Although it is off by default, the rule runs on what we send upstream.
    pub warns_upstream: bool,
    /// A fault stands while the data that showed it is missing, so it is stored with its route.
    pub outlasts_doubt: bool,
    /// A table breaks the rule in thousands of ways, so text gives one example for each session, unless they are errors.
    pub many_causes: bool,
    /// Reported only once for a session.
    pub once: bool,
    /// The fault is in a message, rather than in any one of its routes.
    pub per_message: bool,
    /// A router passes the fault on with the path.
    pub inheritable: bool,
    /// One of the rules against sets, which an operator may opt out of (RFC 9774 §3).
    pub against_sets: bool,
    /// The check also runs on an UPDATE that announces nothing, as every [`Check::Update`] does.
    pub on_withdrawals: bool,
    /// The check is a [`Check::Sent`] that reads the routes which are more specific than the one sent.
    pub reads_more_specifics: bool,
    pub check: Check,
    pub text: Text,
}

impl Rule {
    /// The base of every rule: it applies to any session, and has none of the optional properties.
    pub(super) const fn checking(check: Check) -> Self {
        Self {
            id: "",
            severity: None,
            reference: "",
            action: Action::None,
            kinds: &[],
            needs: &[],
            harm: "",
            warns_upstream: false,
            outlasts_doubt: false,
            many_causes: false,
            once: false,
            per_message: false,
            inheritable: false,
            against_sets: false,
            on_withdrawals: matches!(check, Check::Update(..)),
            reads_more_specifics: false,
            check,
            text: Text { what: "", why: "", cause: "", frr: "", bird: "", false_alarm: "" },
        }
    }

    /// Whether one finding's words stand for all of this severity on its session, in text for people.
    pub fn is_told_by_example(&self, severity: Severity) -> bool {
        self.many_causes && severity < Severity::Error
    }

    /// The commands that show the fault.
    pub fn confirm(&self) -> String {
        let show = format!("`bgp-inspect show --rule {} -v` prints the latest messages at fault", self.id);
        let routes = "`bgp-inspect alerts --prefixes` lists the routes";
        match self.check {
            Check::Path(..) | Check::Route(..) | Check::Update(..) => format!("{routes}. {show}."),
            // New settings, new RPKI data or another session can condemn a route that was sound when it was sent.
            Check::Routes(_) | Check::Sent(_) | Check::Change(_) => {
                format!("{routes}, and `bgp-inspect trace PREFIX` shows where one came from.")
            }
            Check::Open(_) | Check::Message(_) | Check::Header(_) => {
                format!("{show}, and `bgp-inspect events` says what became of the session.")
            }
        }
    }

    /// The traits of an UPDATE that make the rule run. A rule that is not for UPDATEs has none.
    pub(super) fn triggers(&self) -> u64 {
        match self.check {
            Check::Path(traits, _) | Check::Route(traits, _) | Check::Update(traits, _) => traits,
            _ => 0,
        }
    }
}

pub type UpdateCheck = fn(&Subject<'_>, Detail) -> Option<FindingDraft>;

/// What a rule looks at. The number beside an UPDATE check holds the [traits](super::triggers::on) that trigger it.
#[derive(Clone, Copy)]
pub enum Check {
    /// The path of an announcement, on the wire or in a table dump.
    Path(u64, UpdateCheck),
    /// An announcement on the wire. A table dump holds attributes as the collector rewrote them.
    Route(u64, UpdateCheck),
    /// Any UPDATE on the wire.
    Update(u64, UpdateCheck),
    /// Each unicast route of an announcement by itself, on the wire or in a table dump.
    Routes(fn(&Offer<'_>, &[Route], Detail) -> Faulty),
    Open(fn(&Opening<'_>, Detail) -> Option<FindingDraft>),
    /// A message of any type that is a NOTIFICATION or is over 4,096 bytes.
    Message(fn(&Whole<'_>, Detail) -> Option<FindingDraft>),
    Header(fn(&[u8; HEADER_LEN], Detail) -> Option<FindingDraft>),
    /// A route that was sent, beside the route tables.
    Sent(fn(&Sent<'_>, Detail) -> Option<FindingDraft>),
    /// A route that was sent, beside what its session carried before.
    Change(fn(&Change<'_>, Detail) -> Option<FindingDraft>),
}

/// An UPDATE with everything known about its session.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub settings: &'a Settings,
    pub direction: &'a Direction,
    pub update: &'a Update<'a>,
    pub blocks: &'a Blocks<'a>,
    /// The AS width, if it is stated rather than inferred.
    pub stated_width: Option<Width>,
    /// AS_PATH as sent, and after merging AS4_PATH. Both are `None` if it is absent or malformed.
    pub as_path: Option<AsPath<'a>>,
    pub path: Option<AsPath<'a>>,
    pub malformed: Option<Malformed>,
}

impl Subject<'_> {
    /// Whether our AS or confederation sent the UPDATE. With no OPEN, a path that leads with our number shows that.
    pub fn is_ours(&self) -> bool {
        let sender = self.direction.sender.public.or_else(|| self.path?.leading(SegmentType::Sequence));
        sender.is_some() && sender == self.settings.asn
    }

    /// The families that the UPDATE announces routes in.
    pub fn announced(&self) -> impl Iterator<Item = Family> {
        Block::announced(self.blocks).map(|block| block.family)
    }

    /// Whether an attribute is certainly absent, rather than hidden behind an overrun.
    pub fn lacks(&self, code: u8) -> bool {
        !self.update.has(code) && self.update.overrun.is_none()
    }
}

pub struct Opening<'a> {
    pub settings: &'a Settings,
    pub direction: &'a Direction,
    pub open: &'a Open,
    /// The other end's OPEN, if that came first. A fault of the pair is reported once, on the second.
    pub earlier: Option<&'a Open>,
}

pub struct Whole<'a> {
    pub direction: &'a Direction,
    pub message: &'a [u8],
    /// The rules that this direction has just broken, and those that the other one has, the latest last.
    pub broken_here: &'a [&'static str],
    pub broken_there: &'a [&'static str],
}

/// Whether a finding will be shown. Most are only counted, and then no text is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Verdict,
    Full,
}

#[derive(Default)]
pub struct FindingDraft {
    pub message: String,
    /// Set where this case differs from the rule's usual one.
    pub effect: Option<(Severity, Action)>,
    pub aggregation: Option<Box<Aggregation>>,
    pub follows: Option<&'static str>,
    /// The attribute at fault, where the rule's traits do not say.
    pub attribute: Option<u8>,
}

impl FindingDraft {
    /// The finding's default severity, and what the receiver must do.
    #[inline]
    pub fn effect_of(&self, rule: &Rule) -> (Severity, Action) {
        self.effect.unwrap_or((rule.severity.unwrap_or(Severity::Info), rule.action))
    }

    pub fn blaming(self, attribute: u8) -> Self {
        Self { attribute: Some(attribute), ..self }
    }

    /// This case has another action than the rule's usual one, and the severity that goes with it.
    pub fn acting(self, action: Action) -> Self {
        let severity = if action >= Action::TreatAsWithdraw { Severity::Error } else { Severity::Warning };
        Self { effect: Some((severity, action)), ..self }
    }
}

/// A [`FindingDraft`] whose message is formatted only if it will be shown.
macro_rules! draft {
    ($detail:expr, $($message:tt)+) => {
        $crate::rules::rule::FindingDraft { message: if $detail == $crate::rules::rule::Detail::Full { format!($($message)+) } else { String::new() }, ..Default::default() }
    };
}
pub(super) use draft;

/// The other end of a session at our border, as in `our provider AS64496`.
pub fn neighbor(direction: &Direction) -> String {
    let end = if direction.is_outward() == Some(true) { &direction.receiver } else { &direction.sender };
    let name = end.asn().map_or_else(|| end.address.to_string(), |asn| asn.to_string());
    format!("our {} {name}", direction.relationship().map_or("neighbour", |role| role.name()))
}

/// Needs that several rules share.
pub mod need {
    use super::{Direction, Kind, Need};

    pub const MEMBERS: Need = |_, settings| settings.members.is_empty().then_some("`members` is not set");
    pub const ROUTES: Need = |_, settings| (!settings.keeps_routes()).then_some("routes are not kept");
    pub const NO_VRF: Need = |direction, _| direction.zone.vrf.map(|_| "the session is in a VRF");
    pub const RELATIONSHIP: Need = |direction, _| match &direction.border {
        None => Some("it is for sessions between us and a neighbour, outside VRFs"),
        Some(border) => border.terms.relationship.is_none().then(|| no_relationship(direction)),
    };

    /// A `[[neighbor]]` entry goes by AS, so it does not help while that is unknown.
    pub fn no_relationship(direction: &Direction) -> &'static str {
        if direction.sender.presented.is_none() || direction.receiver.presented.is_none() {
            "the neighbour's AS is unknown: add a [[router]] entry, and a [[neighbor]] entry for that AS"
        } else {
            "the relationship is unknown: add a [[neighbor]] entry"
        }
    }

    pub const SENDER_AS: Need = |direction, _| {
        let presumed = direction.kind == Kind::External && direction.sender.is_presumed();
        (presumed || direction.sender.presented.is_none())
            .then_some("the sender's AS is unknown: add a [[router]] entry")
    };
    pub const RECEIVER_AS: Need = |direction, _| {
        direction.receiver.asn.is_none().then_some("the receiver's AS is unknown: add a [[router]] entry")
    };
    pub const RECEIVER_OPEN: Need =
        |direction, _| direction.receiver.open.is_none().then_some("the receiver's OPEN was not seen");
    pub const SENDER_OPEN: Need =
        |direction, _| direction.sender.open.is_none().then_some("the sender's OPEN was not seen");
    pub const NO_ROUTE_SERVER: Need =
        |direction, _| direction.is_from_route_server().then_some("the sender is a route server");
}
