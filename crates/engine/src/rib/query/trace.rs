//! Follows a prefix from router to router. Nothing on the wire says which received route a router sent on, so each
//! route that was sent is matched with the received one that best explains it.

use bgp_inspect_wire::describe::changes;
use bgp_inspect_wire::words::counted;
use bgp_inspect_wire::{Asn, AttributeSet, Family, PathAttributes, Prefix, Route};
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::RibSnapshot;
use crate::records::{Ends, Fate, Hop, Path, View};
use crate::rib::table::{AdjRib, Tables};
use crate::rib::views::choice::is_shown;
use crate::rules::{RuleIndex, RuleSet, validity};
use crate::session::{Direction, Kind, RouterId};
use crate::settings::Settings;

/// One route on one session.
struct Step<'a> {
    table: &'a AdjRib,
    sender: RouterId,
    receiver: RouterId,
    route: Route,
    set: &'a AttributeSet,
    attributes: PathAttributes<'a>,
    /// The rule for which the receiver must ignore the route.
    ignored: Option<RuleIndex>,
    faults: RuleSet,
    /// BMP shows the route before the receiver's policy, and not after.
    is_filtered: bool,
}

fn holds(all: &Tables, table: &AdjRib, prefix: Prefix) -> bool {
    table.routes(&all.shared).paths(prefix).next().is_some()
}

/// `filtering` are the routers that report any table after policy.
fn is_filtered(all: &Tables, table: &AdjRib, prefix: Prefix, filtering: &HashSet<RouterId>) -> bool {
    let mut duplicates = table.duplicates.iter().map(|id| &all[*id]);
    match duplicates.find(|other| other.is_filtered(Some(prefix.family))) {
        Some(after) => after.holds_all(prefix.family) && !after.completeness.silent && !holds(all, after, prefix),
        None => table.is_rejected() && table.receiver.is_some_and(|slot| filtering.contains(&slot.router)),
    }
}

fn steps(snapshot: &RibSnapshot, prefix: Prefix) -> Vec<Step<'_>> {
    let all = &snapshot.tables;
    let after_policy = snapshot.current().filter(|(_, table)| table.is_filtered(Some(prefix.family)));
    let filtering = after_policy.filter_map(|(_, table)| Some(table.receiver?.router)).collect();
    let mut steps = Vec::new();
    for (_, table) in snapshot.current().filter(|(_, table)| holds(all, table, prefix) && !table.is_loc_rib()) {
        let Some((sender, receiver)) = table.sender.zip(table.receiver) else { continue };
        let paths = table.routes(&all.shared).paths(prefix);
        steps.extend(paths.filter(|_| is_shown(all, table, |other| holds(all, other, prefix))).map(
            |(route, entry)| Step {
                table,
                sender: sender.router,
                receiver: receiver.router,
                route,
                set: entry.attributes,
                attributes: entry.attributes.decode(),
                ignored: entry.status.ignored_for(snapshot.sets, snapshot.enabled),
                faults: entry.status.all_faults() - entry.status.silenced,
                is_filtered: is_filtered(all, table, prefix, &filtering),
            },
        ));
    }
    steps.sort_by_key(|step| (step.distance(), step.table.direction.peering(), step.route));
    steps
}

impl Step<'_> {
    /// This grows along a route's way, unless a router rewrites the path or stays out of it.
    fn distance(&self) -> (usize, usize, bool, usize) {
        let PathAttributes { path, clusters, .. } = self.attributes;
        (path.length(), self.attributes.hops().count(), self.table.direction.kind == Kind::Internal, clusters.len())
    }

    /// How well a route that this one's sender received explains it, if at all.
    fn likeness(&self, received: &Self) -> Option<impl Ord + use<>> {
        let [own, other] = [&self.attributes, &received.attributes];
        let sender = &self.table.direction.sender;
        let origin = |attributes: &PathAttributes<'_>| attributes.path.origin(sender.public);
        let is_internal = |step: &Self| step.table.direction.kind == Kind::Internal;
        let is_reflectable = !(is_internal(self) && is_internal(received)) || own.originator.is_some();
        let extends = own.extends(other);
        let is_extended = extends && (origin(own) == origin(other) || other.path.public().next().is_some());
        // A router may rewrite a path that it can use. It becomes the origin only by removing private ASes.
        let is_rewritten = received.ignored.is_none()
            && other.path.length() != 0
            && if origin(own) == sender.public {
                other.path.sequence().all(Asn::is_private)
            } else {
                origin(own) == origin(other)
            };
        let loses_confed =
            own.path.has_confed() && !own.hops().collect::<Vec<_>>().ends_with(&other.hops().collect::<Vec<_>>());
        let source = other.originator.or(received.table.direction.sender.id());
        (is_reflectable && !received.is_filtered && !(extends && loses_confed) && (is_extended || is_rewritten))
            .then_some((
                extends,
                received.ignored.is_none(),
                other.path.length(),
                own.originator.is_some() && own.originator == source,
                own.next_hop == other.next_hop,
                received.sender != self.receiver,
                other.local_pref,
            ))
    }
}

/// For each step, the one before it. No step comes before itself.
fn link(steps: &[Step<'_>]) -> Vec<Option<usize>> {
    let mut inputs: HashMap<RouterId, Vec<usize>> = HashMap::default();
    steps.iter().enumerate().for_each(|(place, step)| inputs.entry(step.receiver).or_default().push(place));
    let mut before: Vec<Option<usize>> = vec![None; steps.len()];
    // From the far end, so that a route which returns to its source is not taken for that source's input.
    for (place, step) in steps.iter().enumerate().rev() {
        let is_later = |other: usize| std::iter::successors(Some(other), |at| before[*at]).any(|at| at == place);
        let candidates = inputs.get(&step.sender).into_iter().flatten().rev().filter(|other| !is_later(**other));
        let likely = candidates.filter_map(|other| Some((step.likeness(&steps[*other])?, *other)));
        before[place] = likely.max_by(|a, b| a.0.cmp(&b.0)).map(|(_, other)| other);
    }
    before
}

/// Whether all of a router's sessions pass the sensor, as far as can be told from the tables that it sends.
fn is_watched(snapshot: &RibSnapshot, outputs: &[&AdjRib]) -> bool {
    let any = |test: &dyn Fn(&Direction) -> bool| outputs.iter().any(|table| test(&table.direction));
    let neighbors: HashSet<RouterId> = outputs.iter().filter_map(|table| Some(table.receiver?.router)).collect();
    let may_be_ours = |direction: &Direction, side| {
        snapshot.settings.asn.is_none() || direction.speaker(side).is_ours(&snapshot.settings)
    };
    // The recording of a span port calls one end of each session its writer, whoever that is.
    let is_near = |direction: &Direction, side| {
        direction.is_near(side) && (!direction.is_collected() || may_be_ours(direction, side))
    };
    let is_mirrored = neighbors.len() > 1
        && !any(&|direction| is_near(direction, direction.side.other()))
        && any(&|direction| may_be_ours(direction, direction.side));
    is_mirrored || any(&|direction| is_near(direction, direction.side))
}

/// Whether nothing that a router has sent in a family can have been missed.
fn is_all_known(all: &Tables, outputs: &[&AdjRib], family: Family) -> bool {
    let reports_output = outputs
        .iter()
        .any(|table| table.direction.view() == Some(View::AdjRibOutPostPolicy) && table.completeness.reported);
    let is_whole = |table: &AdjRib| {
        let is_told = table.direction.monitored.is_none() || reports_output;
        is_told && table.holds_all(family) && !table.completeness.silent && !table.completeness.stalled
    };
    outputs.iter().all(|table| is_whole(table) || table.duplicates.iter().any(|id| is_whole(&all[*id])))
}

/// For each router, why it is not known what it sends, or `None` if it is.
fn blind_spots(snapshot: &RibSnapshot, family: Family) -> HashMap<RouterId, Option<&'static str>> {
    let mut outputs: HashMap<RouterId, Vec<&AdjRib>> = HashMap::default();
    for (_, table) in snapshot.tables.current().filter(|(_, table)| !table.direction.is_only_a_view()) {
        if let Some(slot) = table.sender {
            outputs.entry(slot.router).or_default().push(table);
        }
    }
    let doubt =
        |tables: &[&AdjRib]| match (is_watched(snapshot, tables), is_all_known(&snapshot.tables, tables, family)) {
            (false, _) => Some("is not watched"),
            (true, false) => Some("may have sent it on, as not all that it sends is known"),
            (true, true) => None,
        };
    outputs.into_iter().map(|(router, tables)| (router, doubt(&tables))).collect()
}

struct Journey<'a> {
    steps: Vec<Step<'a>>,
    before: Vec<Option<usize>>,
    after: Vec<Vec<usize>>,
    blind_spots: HashMap<RouterId, Option<&'static str>>,
    labels: &'a HashMap<RouterId, String>,
    settings: &'a Settings,
}

impl Journey<'_> {
    fn label(&self, router: RouterId) -> String {
        self.labels.get(&router).cloned().unwrap_or_default()
    }

    /// A route that only goes back to where it came from has not been passed on.
    fn onward(&self, place: usize) -> usize {
        self.after[place].iter().filter(|next| self.steps[**next].receiver != self.steps[place].sender).count()
    }

    fn fate(&self, place: usize) -> (Fate, String) {
        let step = &self.steps[place];
        let router = self.label(step.receiver);
        let rule = step.ignored.map(|rule| rule.rule().id);
        let sessions = counted(self.onward(place) as u64, "session");
        let chosen = || {
            let is_rival = |other: &usize| self.steps[*other].receiver == step.receiver && self.onward(*other) != 0;
            (0..self.steps.len()).find(is_rival).map(|rival| self.steps[rival].table.direction.sender.address)
        };
        match (self.onward(place), rule, self.blind_spots.get(&step.receiver).copied().flatten()) {
            (1.., None, _) => (Fate::PassedOn, format!("{router} sent it on in {sessions}")),
            (1.., Some(rule), _) => {
                (Fate::PassedOn, format!("{router} sent it on in {sessions}, although it breaks {rule}"))
            }
            (_, Some(rule), _) => (Fate::Rejected, format!("{router} must reject it, as it breaks {rule}")),
            _ if step.is_filtered => {
                let neighbor = step.table.direction.sender.address;
                (Fate::Rejected, format!("the import policy of {router} rejected the route from {neighbor}"))
            }
            (.., Some(doubt)) => (Fate::Unseen, format!("{router} {doubt}")),
            _ => (
                Fate::Stopped,
                match chosen() {
                    Some(rival) => format!("{router} sent on the route from {rival} instead"),
                    None => format!("{router} sent it to nobody"),
                },
            ),
        }
    }

    fn hop(&self, place: usize, depth: usize) -> Hop {
        let step = &self.steps[place];
        let (outcome, message) = self.fate(place);
        Hop {
            ends: Ends::of(&step.table.direction),
            src_router: self.label(step.sender),
            dst_router: self.label(step.receiver),
            destination: step.route.prefix.into(),
            path: Path::of(step.route, step.set),
            depth,
            changes: self.before[place].map(|before| changes(self.steps[before].set, step.set)).unwrap_or_default(),
            outcome,
            rule: step.ignored.filter(|_| outcome == Fate::Rejected).map(|rule| rule.rule().id.to_owned()),
            faults: step.faults.iter().map(|rule| rule.rule().id.to_owned()).collect(),
            message,
            rpki: validity(self.settings, &step.table.direction, step.attributes.path, step.route.prefix),
            complete: step.table.is_complete(step.route.prefix.family),
        }
    }
}

pub fn trace(snapshot: &RibSnapshot, net: IpNet) -> Vec<Hop> {
    let labels = &snapshot.routers().into_iter().map(|(label, router)| (router, label)).collect();
    let mut hops = Vec::new();
    for prefix in snapshot.prefixes_for(net) {
        let steps = steps(snapshot, prefix);
        let before = link(&steps);
        let mut after = vec![Vec::new(); steps.len()];
        before
            .iter()
            .enumerate()
            .for_each(|(place, before)| before.iter().for_each(|before| after[*before].push(place)));
        let blind_spots = blind_spots(snapshot, prefix.family);
        let journey = Journey { steps, before, after, blind_spots, labels, settings: &snapshot.settings };
        let first = (0..journey.steps.len()).rev().filter(|place| journey.before[*place].is_none());
        let mut waiting: Vec<(usize, usize)> = first.map(|place| (place, 0)).collect();
        while let Some((place, depth)) = waiting.pop() {
            hops.push(journey.hop(place, depth));
            waiting.extend(journey.after[place].iter().rev().map(|next| (*next, depth + 1)));
        }
    }
    hops
}
