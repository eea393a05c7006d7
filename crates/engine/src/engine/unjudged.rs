//! The sessions that may hold routes which the sensor has never seen, and how to have those sent again.

use std::net::IpAddr;

use bgp_inspect_wire::words::{counted, join};
use bgp_inspect_wire::{Family, Side};
use foldhash::{HashMap, HashSet};

use super::peerings::EarlierConnection;
use super::sessions::Sessions;
use crate::records::{RefreshCommand, Unjudged};
use crate::rib::{AdjRib, AdjRibId};
use crate::session::{Session, SessionState};

/// The sessions that a message names, and the neighbours that are named for not answering.
const NAMED: usize = 3;
const MAX_UNANSWERED: usize = 100;

/// Each router, the command that has routes sent again both ways, and whether our tests run that.
const COMMANDS: [(&str, &str, bool); 6] = [
    ("FRR", "`clear bgp PEER soft`, while that neighbour's `soft-reconfiguration inbound` is off", true),
    ("BIRD", "`reload PROTOCOL`, while its `import table` is off", true),
    ("Junos", "`clear bgp neighbor PEER soft-inbound`, and at once `clear bgp neighbor PEER soft`", false),
    ("IOS, NX-OS", "`clear bgp ipv4 unicast PEER soft`, and so for each family, with no `soft-reconfiguration`", false),
    ("IOS XR", "`clear bgp all all PEER soft`", false),
    ("EOS", "`clear ip bgp PEER soft`, or `clear ipv6 bgp PEER soft`", false),
];

/// Whether every route that stands in one direction has passed the sensor, or another view of the session has them all.
pub fn is_judged(sessions: &Sessions, session: &Session, side: Side) -> bool {
    let tables = sessions.pipeline.rib.tables();
    let Some(table) = tables.get_current(AdjRibId { session: session.id, side }) else { return true };
    // A collector or a BMP feed need not report what it sends.
    let is_left_out = || {
        side == Side::Second
            && session.facts().is_recorded()
            && !session.facts().is_from_sensor()
            && session.messages[side].update == 0
    };
    let families = Side::BOTH.into_iter().flat_map(|side| session.families(side));
    let carried = families.filter(|family: &Family| family.has_routes() && table.direction.may_carry(*family));
    let covers = |other: &AdjRib| {
        other.completeness.has_all_faults() && other.completeness.reported && !other.completeness.silent
    };
    // A router that marks each table's end says so even of an empty one, so silence means that it is not set to report it.
    let is_unreported = side == Side::First
        && !table.completeness.reported
        && session.facts().monitored.as_ref().is_some_and(|known| !known.rebuilt && !known.omits_empty_tables());
    (table.completeness.is_judged(carried) && !is_unreported)
        || is_left_out()
        || table.duplicates.iter().any(|id| covers(&tables[*id]))
}

/// A lost BMP feed is not among them, as no refresh would help.
pub fn is_unjudged(sessions: &Sessions, session: &Session) -> bool {
    let is_lost = session.facts().monitored.is_some() && session.state == SessionState::Silent;
    session.is_up()
        && !is_lost
        && !session.facts().is_only_a_view()
        && !Side::BOTH.into_iter().all(|side| is_judged(sessions, session, side))
}

/// This machine's connections from before the start that have not been heard.
pub fn unheard(sessions: &Sessions) -> impl Iterator<Item = &EarlierConnection> {
    let earlier = sessions.pipeline.peerings.earlier.iter(sessions.pipeline.clocks().time);
    let mut unheard: HashMap<_, _> =
        earlier.map(|one| ([one.own.min(one.other), one.own.max(one.other)], one)).collect();
    if !unheard.is_empty() {
        for session in sessions.peers.sessions() {
            unheard.remove(&session.facts().connection());
        }
    }
    unheard.into_values()
}

/// The two addresses of each, the lower first. They include the [`unheard`] that are still there.
pub fn list(sessions: &Sessions) -> Vec<[IpAddr; 2]> {
    let heard = sessions.peers.sessions().filter(|session| is_unjudged(sessions, session));
    let heard: HashSet<_> = heard.map(|session| (session.facts().connection(), &session.facts().zone)).collect();
    let unheard = unheard(sessions).filter(|one| one.gone.is_none()).map(|one| [one.own, one.other]);
    let all = heard.into_iter().map(|(connection, _)| connection).chain(unheard);
    let mut ends: Vec<[IpAddr; 2]> = all.map(|[a, b]| [a.min(b).ip(), a.max(b).ip()]).collect();
    ends.sort_unstable();
    ends
}

fn unanswered(sessions: &Sessions) -> impl Iterator<Item = String> {
    sessions.pipeline.refreshes.unanswered.iter().filter_map(|((id, family), was_asked)| {
        let session = sessions.peers.get(id.session)?;
        let direction = &session.directions[id.side];
        let (src, dst) = (direction.sender.address, direction.receiver.address);
        (session.is_up() && !is_judged(sessions, session, id.side)).then(|| {
            if *was_asked {
                format!("{src} answered a route refresh from {dst} with nothing, or too little, for {family}: it has no such routes, or it ignores the request. Only a reset of the session can tell which")
            } else {
                format!("{src} asked {dst} for a route refresh, and did not send its own routes for {family}: it has none, or it only asked. Have {dst} ask for them, or reset the session")
            }
        })
    })
}

/// `None` if every session is judged.
pub fn describe(sessions: &Sessions) -> Option<Unjudged> {
    let all = Some(list(sessions)).filter(|all| !all.is_empty())?;
    let named = join(all.iter().take(NAMED).map(|[first, second]| format!("{first} ↔ {second}")), ", ");
    let more = all.len().checked_sub(NAMED + 1).map_or(String::new(), |more| format!(" and {} more", more + 1));
    let verb = if all.len() == 1 { "is" } else { "are" };
    let message = format!(
        "{} {verb} not yet judged ({named}{more}): routes that were sent earlier may hold faults",
        counted(all.len() as u64, "session")
    );
    let is_reported = |session: &Session| session.facts().is_from_router() && is_unjudged(sessions, session);
    let by_bmp = sessions.peers.sessions().any(is_reported).then(|| RefreshCommand {
        router: "Over BMP".to_owned(),
        command: "have the router report each neighbour's routes, and connect again".to_owned(),
        tested: true,
    });
    let commands = refresh_commands().into_iter().chain(by_bmp).collect();
    Some(Unjudged { message, unanswered: unanswered(sessions).take(MAX_UNANSWERED).collect(), commands })
}

/// The commands for routers that are watched on the wire.
pub fn refresh_commands() -> Vec<RefreshCommand> {
    let command = |(router, command, tested): (&str, &str, bool)| RefreshCommand {
        router: router.to_owned(),
        command: command.to_owned(),
        tested,
    };
    COMMANDS.map(command).into()
}
