//! The answers of `impact` and `routes` as text.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::IpAddr;

use bgp_inspect_engine::records::{Impact, Outcome, Overview, Ranking, View};
use bgp_inspect_wire::words::{counted, grouped, join};

use super::layout::field;

fn completeness(incomplete: &[IpAddr]) -> String {
    match incomplete {
        [] => "complete".to_owned(),
        [first @ .., _] if first.len() >= 4 => {
            format!("incomplete from {} neighbours, so routes may be missing", incomplete.len())
        }
        _ => format!("incomplete from {}, so routes may be missing", join(incomplete, ", ")),
    }
}

/// `, by BMP's post-policy Adj-RIB-In and the wire`, or nothing.
fn sources(views: &[String]) -> String {
    let title = |name: &String| {
        let view = View::OF_ROUTES.into_iter().find(|view| view.name() == name);
        view.map_or("the wire".to_owned(), |view| format!("BMP's {}", view.title()))
    };
    if views.is_empty() { String::new() } else { format!(", by {}", join(views.iter().map(title), " and ")) }
}

pub fn only_in_loc_rib(overview: &Overview) -> String {
    let routes = counted(overview.only_in_loc_rib, "faulty route");
    format!("{routes} that only a Loc-RIB shows; have the router report every neighbour")
}

pub fn overview(out: &mut impl Write, overview: &Overview) -> io::Result<()> {
    let routes = counted(overview.routes, "route");
    let tables = counted(overview.tables, "table") + &sources(&overview.views);
    match overview.incomplete {
        _ if overview.tables == 0 => write!(out, "No session is up, so there are no route tables.")?,
        0 => write!(out, "From {routes} in {tables}, all complete.")?,
        some if some == overview.faults_only => write!(out, "From {routes} in {tables}.")?,
        some => {
            let unseen = grouped(some - overview.faults_only);
            write!(out, "From {routes} in {tables}. Not seen whole, from OPEN to End-of-RIB: {unseen}.")?;
        }
    }
    if overview.faults_only != 0 {
        write!(
            out,
            " With room only for their faults: {}; raise `routes-memory` or `routes` in [limits].",
            grouped(overview.faults_only)
        )?;
    }
    if overview.only_in_loc_rib != 0 {
        write!(out, " Not counted: {}.", only_in_loc_rib(overview))?;
    }
    if overview.ended != 0 {
        write!(out, " The routes of {} that ended are not counted.", counted(overview.ended, "session"))?;
    }
    writeln!(out)
}

/// Takes impacts in order of router.
pub fn impacts(out: &mut impl Write, impacts: &[&Impact]) -> io::Result<()> {
    if impacts.is_empty() {
        return writeln!(out, "No router was seen to hold a route with a set.");
    }
    for impacts in impacts.chunk_by(|a, b| a.router == b.router) {
        let count =
            |test: &dyn Fn(&Impact) -> bool| grouped(impacts.iter().filter(|impact| test(impact)).count() as u64);
        writeln!(
            out,
            "{} holds {} with a set. If it rejects them:",
            impacts[0].router,
            counted(impacts.len() as u64, "prefix")
        )?;
        let mut total = |outcome: Outcome, meaning: &str| {
            writeln!(out, "  {:>7} {meaning}", count(&|impact| impact.outcome == outcome))
        };
        total(Outcome::OtherPath, "other-path  a clean path to the same prefix remains")?;
        let by_default = count(&|impact| impact.default_only);
        total(
            Outcome::Covered,
            &format!("covered     a less specific route remains; for {by_default} it is only the default"),
        )?;
        total(Outcome::Lost, "lost        no route remains")?;
        let mut incomplete: Vec<IpAddr> = impacts.iter().flat_map(|impact| impact.incomplete.iter().copied()).collect();
        incomplete.sort_unstable();
        incomplete.dedup();
        let mut views: Vec<String> = impacts.iter().flat_map(|impact| impact.views.iter().cloned()).collect();
        views.sort_unstable();
        views.dedup();
        writeln!(out, "  Its tables are {}{}.", completeness(&incomplete), sources(&views))?;
        if let Some(caveat) = impacts.iter().find_map(|impact| impact.caveats.first()) {
            writeln!(out, "  Note: {caveat}.")?;
        }
        let routes = || impacts.iter().flat_map(|impact| &impact.routes);
        let mut states: BTreeMap<_, u64> = BTreeMap::new();
        routes()
            .filter_map(|route| route.rpki.as_ref().zip(route.rpki_after.as_ref()))
            .for_each(|pair| *states.entry(pair).or_default() += 1);
        for ((today, after), count) in states {
            writeln!(
                out,
                "  RPKI: {} {today} today, and {after} after consistent brief aggregation.",
                counted(count, "route")
            )?;
        }
        lost(out, impacts)?;
        writeln!(out)?;
    }
    Ok(())
}

fn lost(out: &mut impl Write, impacts: &[&Impact]) -> io::Result<()> {
    let mut groups: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for impact in impacts.iter().filter(|impact| impact.outcome == Outcome::Lost) {
        let Some(route) = impact.routes.first() else { continue };
        let rd = impact.route_distinguisher.as_ref().map_or(String::new(), |rd| format!(" rd {rd}"));
        let rpki = route
            .rpki
            .as_ref()
            .zip(route.rpki_after.as_ref())
            .map_or(String::new(), |(today, after)| format!("  {today} → {after}"));
        let by = &route.aggregation;
        let group = groups.entry((by.brief_origin, by.aggregator_as.zip(by.aggregator_id))).or_default();
        group.push(format!("{:<20} {}{rpki}", format!("{}{rd}", impact.prefix), route.as_path));
    }
    for ((origin, aggregator), lines) in groups {
        let origin = origin.map_or("unknown".to_owned(), |asn| asn.to_string());
        let by = aggregator.map_or("an unknown router".to_owned(), |(asn, id)| format!("{id} ({asn})"));
        writeln!(out, "\n  Lost, origin {origin}, aggregated by {by}")?;
        lines.iter().try_for_each(|line| writeln!(out, "    {line}"))?;
    }
    Ok(())
}

pub fn ranking(out: &mut impl Write, ranking: &Ranking) -> io::Result<()> {
    let rd = ranking.route_distinguisher.as_ref().map_or(String::new(), |rd| format!(" rd {rd}"));
    writeln!(out, "{}{rd} at {}, {}", ranking.prefix, ranking.router, ranking.family)?;
    for route in &ranking.candidates {
        let verdict = match (&route.ignored, &route.lost_at) {
            (Some(rule), _) => format!("must be ignored: {rule}"),
            (_, Some(step)) => format!("loses on {step}"),
            _ => "best".to_owned(),
        };
        let link = route.interface.as_ref().map_or(String::new(), |interface| format!("%{}", interface.name()));
        let rank = route.rank.map_or("x".to_owned(), |rank| rank.to_string());
        writeln!(
            out,
            "  {rank:<2} from {}{link}, {}, path \"{}\": {verdict}",
            route.from, route.session_kind, route.as_path
        )?;
        let details = [
            ("next hop", route.next_hop.map(|address| address.to_string())),
            ("origin", Some(route.origin.clone())),
            ("local-pref", route.local_pref.map(|value| value.to_string())),
            ("MED", route.med.map(|value| value.to_string())),
            ("originator", route.originator_id.map(|id| id.to_string())),
            ("clusters", Some(join(&route.cluster_list, " ")).filter(|list| !list.is_empty())),
            ("kept", route.stale.then(|| "as stale".to_owned())),
            ("view", route.view.filter(|_| ranking.views.len() > 1).map(|view| view.title().to_owned())),
            ("RPKI", route.rpki.map(|state| state.to_string())),
            ("ASPA", route.aspa.map(|state| state.to_string())),
            ("path id", (route.path_id != 0).then(|| route.path_id.to_string())),
        ];
        writeln!(
            out,
            "     {}",
            join(details.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?))), ", ")
        )?;
        let communities = [&route.communities, &route.extended_communities, &route.large_communities];
        if communities.iter().any(|list| !list.is_empty()) {
            writeln!(out, "     communities {}", join(communities.into_iter().flatten(), " "))?;
        }
    }
    if let Some(step) = &ranking.deciding_step {
        field(out, "decided", format_args!("by {step}"))?;
    }
    ranking.caveats.iter().try_for_each(|caveat| field(out, "but", caveat))?;
    field(out, "tables", completeness(&ranking.incomplete) + &sources(&ranking.views))?;
    writeln!(out)
}
