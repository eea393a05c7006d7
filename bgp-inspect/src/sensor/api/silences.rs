//! Lists, adds and removes silences. The file is written on the asker's thread, and the sensor only takes the result.

use std::sync::PoisonError;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bgp_inspect_engine::records::{PeeringReport, SilenceRecord};
use bgp_inspect_engine::rules;
use bgp_inspect_engine::settings::{Settings, units};
use bgp_inspect_output::answer::{self, configured_silences};
use bgp_inspect_output::control::Request;
use bgp_inspect_output::show::Peer;
use bgp_inspect_output::text::status;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::printable;
use ipnet::IpNet;

use super::questions::Questions;

const LONGEST: Duration = Duration::from_hours(366 * 24);
const MAX_REASON: usize = 1000;

/// A name is that of a `[[router]]` entry, or else a neighbour's host name.
fn addresses_of(name: &str, settings: &Settings, peerings: &[PeeringReport]) -> Vec<IpNet> {
    let is_it = |known: &Option<String>| known.as_ref().is_some_and(|known| known.eq_ignore_ascii_case(name));
    match settings.routers.entries().iter().find(|entry| is_it(&entry.name)) {
        Some(entry) => entry.addresses.clone(),
        None => {
            peerings.iter().filter(|peering| is_it(&peering.host_name)).map(|peering| peering.ends.src.into()).collect()
        }
    }
}

/// Checks what a client has asked for, and fills in the rest.
fn complete(sensor: &Questions, asked: SilenceRecord, lasts: Duration) -> Result<SilenceRecord> {
    ensure!(
        asked.rule.is_some() || asked.peer.is_some() || asked.prefix.is_some(),
        "this would mute everything: give --rule, --peer or --prefix"
    );
    ensure!(lasts <= LONGEST, "a silence can last a year at most: put a longer one in the configuration file");
    ensure!(
        asked.reason.as_ref().is_none_or(|reason| reason.len() <= MAX_REASON),
        "keep the reason within {MAX_REASON} bytes"
    );
    let rule = asked.rule.map(|rule| units::rule(&rule, &rules::ids())).transpose().map_err(anyhow::Error::msg)?;
    let (addresses, interface) = match asked.peer.as_deref().map(Peer::parse).transpose().map_err(anyhow::Error::msg)? {
        None => (Vec::new(), None),
        Some(Peer::Network(net, interface)) => (vec![net], interface),
        Some(Peer::Name(name)) => {
            let settings = sensor.wait_for(|sensor| sensor.engine().settings().clone())?;
            let peerings: Vec<_> = answer::peerings(sensor)?.into_iter().map(|peering| peering.report).collect();
            let addresses = addresses_of(&name, &settings, &peerings);
            if addresses.is_empty() {
                bail!("no peer is called `{}`: `bgp-inspect sessions` lists them", printable(name.as_bytes()));
            }
            (addresses, None)
        }
    };
    let reason = asked.reason.map(|reason| printable(reason.as_bytes()));
    Ok(SilenceRecord {
        rule: rule.map(str::to_owned),
        addresses,
        interface,
        until: Some(Time::now() + lasts),
        reason,
        ..asked
    })
}

/// The silences in force, or the one that was added or removed.
pub fn answer(sensor: &Questions, request: Request) -> Result<Vec<SilenceRecord>> {
    let (added, from_file) = sensor.wait_for(|sensor| sensor.silences())?;
    let mut added = added.lock().unwrap_or_else(PoisonError::into_inner);
    let (verb, record) = match request {
        Request::AddSilence { silence, lasts } => ("added", added.add(complete(sensor, silence, lasts)?)?),
        Request::RemoveSilence { id } => ("removed", added.remove(&id)?),
        _ => return Ok(added.records().cloned().chain(configured_silences(&from_file, Time::now())).collect()),
    };
    log::info!("{verb} the silence {}", status::silence(&record));
    let silences = added.silences();
    sensor.wait_for(|sensor| sensor.set_added_silences(silences))?;
    Ok(vec![record])
}
