//! What an engine can say, whether it was fed live or from files.
//!
//! An answer is made on the asker's thread. It visits the engine only for a snapshot, or for a few records at a time,
//! and a live sensor goes on judging between the visits.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bgp_inspect_engine::engine::Engine;
use bgp_inspect_engine::engine::map::{Sighted, place_routers};
use bgp_inspect_engine::records::{Alert, Record, SilenceRecord};
use bgp_inspect_engine::rib::RibSnapshot;
use bgp_inspect_engine::settings::Silence;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::join;
use foldhash::HashSet;
use ipnet::IpNet;

use crate::control::{Ask, Emit, Error, Request};
use crate::show::Peer;
use crate::show::evidence::describe;
use crate::tables;
use crate::tables::snapshot::{Contents, table_bytes};

/// The sessions, peerings or alerts that are put into words in one visit.
pub const AT_ONCE: usize = 32;
/// The bytes of a snapshot that go in one record.
const PIECE: usize = 48 << 10;
/// At either of these, no further prefix is traced for a report.
const MAX_TRACES: usize = 200;
const MAX_HOPS: usize = 5000;

/// A way to read an engine, which may be on another thread.
pub trait Visit {
    fn visit<T: Send + 'static>(&self, read: impl FnOnce(&Engine) -> T + Send + 'static) -> Result<T, Error>;
}

impl Visit for Engine {
    fn visit<T>(&self, read: impl FnOnce(&Engine) -> T) -> Result<T, Error> {
        Ok(read(self))
    }
}

impl Ask for Engine {
    fn each(&self, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
        answer(self, request, emit)
    }
}

/// Looks each key up, a few in each visit. One that has gone meanwhile is left out.
fn look_up<K: Send + 'static, T: Send + 'static>(
    engine: &impl Visit,
    keys: Vec<K>,
    find: impl Fn(&Engine, K) -> Option<T> + Copy + Send + 'static,
) -> impl Iterator<Item = Result<Vec<T>, Error>> {
    let mut keys = keys.into_iter();
    std::iter::from_fn(move || {
        let some: Vec<K> = keys.by_ref().take(AT_ONCE).collect();
        (!some.is_empty())
            .then(|| engine.visit(move |engine| some.into_iter().filter_map(|key| find(engine, key)).collect()))
    })
}

fn firing(engine: &impl Visit) -> Result<Vec<Alert>, Error> {
    let mut alerts = Vec::new();
    for some in look_up(engine, engine.visit(Engine::firing_keys)?, |engine, key| engine.alert(&key)) {
        alerts.extend(some?);
    }
    alerts.sort_by_cached_key(Alert::order);
    Ok(alerts)
}

/// Those in trouble first.
pub fn peerings(engine: &impl Visit) -> Result<Vec<Sighted>, Error> {
    let mut peerings = engine.visit(Engine::dumped_peerings)?;
    for some in look_up(engine, engine.visit(Engine::peering_list)?.grouped(), |engine, one| engine.peering(&one)) {
        peerings.extend(some?);
    }
    peerings.sort_by_cached_key(|peering| peering.report.order());
    Ok(peerings)
}

fn traces(tables: &RibSnapshot, first: Vec<IpNet>) -> Vec<Record> {
    let mut traced = HashSet::default();
    let mut records = Vec::new();
    for prefix in first.into_iter().chain(tables.prefixes()) {
        if !traced.insert(prefix) {
            continue;
        }
        if traced.len() > MAX_TRACES || records.len() >= MAX_HOPS {
            records.push(Record::More { from: prefix.to_string() });
            break;
        }
        // A host route that has gone would give the hops of the route that covers it.
        let hops = tables.trace(prefix).into_iter().filter(|hop| hop.destination.prefix == prefix);
        records.extend(hops.map(Box::new).map(Record::Hop));
    }
    records
}

/// The silences of a configuration file that are in force.
pub fn configured_silences(silences: &[Silence], time: Time) -> Vec<SilenceRecord> {
    let describe = |(place, silence): (usize, &Silence)| {
        let interface = silence.interface.as_ref().map(|interface| interface.name().to_owned());
        let peer = |nets: &Vec<IpNet>| join(nets.iter().map(|net| Peer::Network(*net, interface.clone())), ",");
        SilenceRecord {
            id: format!("config-{}", place + 1),
            rule: silence.rule.map(str::to_owned),
            peer: silence.peer.as_ref().map(peer),
            addresses: silence.peer.clone().unwrap_or_default(),
            prefix: silence.prefix,
            until: Some(silence.until).filter(|until| *until != Time::NEVER),
            reason: silence.reason.clone(),
            interface,
        }
    };
    silences.iter().enumerate().filter(|(_, silence)| silence.until > time).map(describe).collect()
}

/// Returns whether `emit` wants more.
fn give(records: impl IntoIterator<Item = Record>, emit: &mut Emit<'_>) -> bool {
    records.into_iter().try_for_each(emit).is_continue()
}

pub fn answer(engine: &impl Visit, request: &Request, emit: &mut Emit<'_>) -> Result<(), Error> {
    match request.clone() {
        Request::Stats => give([Record::Summary(Box::new(engine.visit(Engine::summary)?))], emit),
        Request::Sessions { explain } => {
            let ids = engine.visit(Engine::session_list)?.in_order();
            for some in look_up(engine, ids, move |engine, id| engine.session(id, explain)) {
                if !give(some?.into_iter().map(Box::new).map(Record::Session), emit) {
                    break;
                }
            }
            true
        }
        Request::Alerts { all } => {
            let firing = firing(engine)?;
            let resolved: Vec<Alert> =
                if all { engine.visit(|engine| engine.recently_resolved().cloned().collect())? } else { Vec::new() };
            give(firing.into_iter().chain(resolved).map(Box::new).map(Record::Alert), emit)
        }
        Request::Peerings => {
            give(peerings(engine)?.into_iter().map(|peering| Record::Peering(Box::new(peering.report))), emit)
        }
        Request::Map => {
            let mut all = peerings(engine)?;
            all.extend(engine.visit(Engine::unheard_peerings)?);
            let (settings, is_on_router) =
                engine.visit(|engine| (Arc::clone(&engine.policy().settings), engine.peerings().knows_sockets()))?;
            let network = Record::Network { asn: settings.asn, members: settings.members.clone() };
            let (routers, peerings) = place_routers(all, &settings, is_on_router);
            let routers = routers.into_iter().map(Box::new).map(Record::Router);
            give(
                [network].into_iter().chain(routers).chain(peerings.into_iter().map(Box::new).map(Record::Peering)),
                emit,
            )
        }
        Request::Rates => give(engine.visit(Engine::rates)?.into_iter().map(Record::Rates), emit),
        Request::Evidence { alert } => {
            let found = engine.visit(move |engine| describe(&engine.evidence(&alert)?, engine.policy()))?;
            give(found.map(Box::new).map(Record::Evidence), emit)
        }
        Request::Events { after, latest } => {
            let events: Vec<_> = engine.visit(move |engine| {
                let changes: Vec<_> = engine.peerings().changes.after(after).collect();
                let older = changes.len().saturating_sub(latest.unwrap_or(usize::MAX));
                changes.into_iter().skip(older).cloned().collect()
            })?;
            give(events.into_iter().map(Box::new).map(Record::Event), emit)
        }
        Request::Violations { from, search } => {
            let (alert, text) = search.map(|search| (search.alert, search.text)).unwrap_or_default();
            let list = engine.visit(move |engine| engine.violations(alert.as_deref()))?;
            give(list.records(from.as_deref(), text.as_deref()), emit)
        }
        Request::Impact => {
            let tables = engine.visit(Engine::tables)??;
            give(tables.impact().map(Record::Impact).chain([Record::Tables(tables.overview())]), emit)
        }
        Request::Routes { prefix } => {
            let tables = engine.visit(Engine::tables)??;
            give(tables.rank(prefix).into_iter().map(Record::Route).chain([Record::Tables(tables.overview())]), emit)
        }
        Request::Trace { prefix } => {
            let tables = engine.visit(Engine::tables)??;
            let hops = tables.trace(prefix).into_iter().map(Box::new).map(Record::Hop);
            give(hops.chain([Record::Tables(tables.overview())]), emit)
        }
        Request::Traces { first } => give(traces(&engine.visit(Engine::tables)??, first), emit),
        Request::RpkiTotals => {
            let tables = engine.visit(Engine::tables)??;
            give(tables.rpki_totals().map(Box::new).map(Record::RpkiTotal), emit)
        }
        Request::Silences => {
            let silences = engine.visit(|engine| configured_silences(&engine.settings().silences, engine.time()))?;
            give(silences.into_iter().map(Record::Silence), emit)
        }
        Request::Snapshot(filter) => {
            let time = Time::now();
            let listings = tables::listings(engine.visit(Engine::tables)??, filter.clone());
            let contents = Contents { time, filters: vec![filter], tables: listings.len() };
            let mut parts = [contents.bytes()].into_iter().chain(listings.map(|listing| table_bytes(&listing, time)));
            let piece = |bytes: &[u8]| Record::Snapshot { base64: BASE64_STANDARD.encode(bytes) };
            parts.all(|bytes| give(bytes.chunks(PIECE).map(piece), emit))
        }
        Request::TestAlert
        | Request::Reload
        | Request::Show(_)
        | Request::AddSilence { .. }
        | Request::RemoveSilence { .. } => true,
    };
    Ok(())
}
