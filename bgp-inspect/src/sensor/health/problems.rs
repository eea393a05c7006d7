//! Puts into words what the sensor cannot see, and which peerings are down.

use std::collections::BTreeMap;
use std::time::Duration;

use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::engine::peerings::Outage;
use bgp_inspect_engine::records::{Ends, FeedSummary, Place};
use bgp_inspect_engine::session::Direction;
use bgp_inspect_linux::unwatched::Unwatched;
use bgp_inspect_linux::watcher::Survey;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::counted;

use super::conditions::Problem;
use crate::config::Config;

/// How long a direction may be missing, and a session's kind unknown, before that is an alert.
const ONE_WAY_PATIENCE: Duration = Duration::from_secs(8);
const BOUNDARY_PATIENCE: Duration = Duration::from_secs(5);
/// How long routers are given to connect after a start.
const FIRST_CONTACT: Duration = Duration::from_mins(1);

pub fn interfaces(survey: &Survey) -> impl Iterator<Item = Problem> {
    let each = survey.problems.iter().map(|(name, problem)| Problem::of_sensor(Some(name), problem));
    each.chain(survey.link_failure.iter().map(|failure| Problem::of_sensor(None, failure)))
}

/// One problem for each interface.
pub fn unwatched(survey: &Survey) -> impl Iterator<Item = Problem> {
    let mut by_interface: BTreeMap<&str, Vec<&Unwatched>> = BTreeMap::new();
    for found in &survey.unwatched {
        by_interface.entry(&found.interface).or_default().push(found);
    }
    let each = by_interface.into_iter().map(|(interface, all)| {
        let others =
            if all.len() > 1 { format!(" and {}", counted(all.len() as u64 - 1, "other")) } else { String::new() };
        let Unwatched { peer, remedy, .. } = all[0];
        let message = format!("cannot see the BGP connection with {}{others} on {interface}: {remedy}", peer.ip());
        let sessions = all.iter().map(|found| [found.local.ip(), found.peer.ip()]).collect();
        Problem { sessions, ..Problem::of_sensor(Some(interface), &message) }
    });
    each.chain(survey.socket_failure.iter().map(|failure| Problem::of_sensor(None, failure)))
}

pub fn of_sink(name: Option<&str>, message: String) -> Problem {
    Problem::new(Place::Sensor { interface: None, sink: name.map(str::to_owned), feed: None }, message, Vec::new())
}

fn of_session(direction: &Direction, message: String) -> Problem {
    let sessions = vec![[direction.sender.address, direction.receiver.address]];
    Problem::new(Place::Peering(Ends::of(direction)), message, sessions)
}

pub fn one_way(engine: &Engine) -> impl Iterator<Item = Problem> {
    let remedy = if engine.settings().span {
        "mirror both directions of the port"
    } else {
        "watch the interface that it takes, or use `-i any`"
    };
    engine.unseen_directions(ONE_WAY_PATIENCE).into_iter().map(move |direction| {
        let src = direction.sender.address;
        let dst = direction.receiver.address;
        of_session(
            &direction,
            format!("what {src} sends to {dst} is acknowledged but not seen, so it is not judged: {remedy}"),
        )
    })
}

pub fn boundaries(engine: &Engine) -> impl Iterator<Item = Problem> {
    engine.hidden_boundaries(BOUNDARY_PATIENCE).into_iter().map(|hidden| {
        let src = hidden.direction.sender.address;
        let dst = hidden.direction.receiver.address;
        let remedy = hidden.remedy;
        let message = format!(
            "{src} sends confederation segments to {dst}, and it is not known whether that is a leak: {remedy}"
        );
        of_session(&hidden.direction, message)
    })
}

pub fn outages(engine: &Engine, time: Time) -> impl Iterator<Item = Problem> {
    engine.peerings().outages(time).map(|Outage { ends, since, message, is_deliberate }| {
        // Which end is ours can be learned later, and the alert must stay the same.
        let ends = if ends.src <= ends.dst { ends.clone() } else { ends.reversed() };
        let sessions = vec![[ends.src, ends.dst]];
        Problem { since: Some(since), is_mild: is_deliberate, ..Problem::new(Place::Peering(ends), message, sessions) }
    })
}

pub fn feeds(engine: &Engine, config: &Config, started: Time, time: Time) -> Vec<Problem> {
    let feeds = engine.feeds();
    let is_early = time - started < FIRST_CONTACT;
    let absent = config.sensor.bmp.filter(|_| feeds.is_empty() && !is_early).map(|address| {
        Problem::of_sensor(None, &format!("no router sends BMP to {address}: point one at it, and check `bmp-allow`"))
    });
    let problem = |FeedSummary { reporter, problem, since, .. }: FeedSummary| {
        let message = format!(
            "the BMP feed of {reporter} is not seen in full: {}",
            problem.filter(|_| !is_early || since > started)?
        );
        let place = Place::Sensor { interface: None, sink: None, feed: Some(reporter.to_string()) };
        Some(Problem::new(place, message, reporter.address().map(|address| [address; 2]).into_iter().collect()))
    };
    feeds.into_iter().filter_map(problem).chain(absent).collect()
}
