//! Decides a flow's kind and width, turns the scanner's tally into counts, and raises flags.

use aya_ebpf::bindings::BPF_RB_AVAIL_DATA;
use aya_ebpf::maps::lpm_trie;
use bgp_inspect_ebpf::maps::{Counters, Facts, Flow};
use bgp_inspect_ebpf::session::{Kind, Numbers, Offer, negotiate, opens_outward, rules_for};
use bgp_inspect_ebpf::walk::Walk;

use crate::state::{FLAGS, FLAGS_SIZE, HINTS, MEMBERS, ROUTERS, SETTINGS, Scratch, snapshot};

/// A flow raises each flag once in this many nanoseconds.
const FLAG_WINDOW: u64 = 1_000_000_000;

/// Tells the flow's scanner the AS width.
#[inline(always)]
pub fn prepare(flow: &mut Flow, peer: Offer, scratch: &mut Scratch) {
    flow.scanner.width = facts(flow, peer, scratch).width;
    flow.scanner.peer_width = peer.width;
}

/// What the kernel can tell by itself, completed by what the agent knows.
#[inline(always)]
fn facts(flow: &mut Flow, peer: Offer, scratch: &mut Scratch) -> Facts {
    if let Some(settings) = snapshot(SETTINGS.get_ptr(0))
        && (flow.generation != settings.generation || flow.basis[0] != flow.offer || flow.basis[1] != peer)
    {
        flow.generation = settings.generation;
        flow.basis = [flow.offer, peer];
        decide(flow, &scratch.walk, settings.asn, settings.identifier);
    }
    let mut facts = flow.facts;
    if (facts.kind == 0 || facts.width == 0)
        && let Some(hint) = hint(scratch)
    {
        facts.kind = if facts.kind == 0 { hint.kind } else { facts.kind };
        facts.width = if facts.width == 0 { hint.width } else { facts.width };
    }
    facts
}

/// The tags count only where connections share their addresses and ports.
#[inline(always)]
#[expect(clippy::needless_borrows_for_generic_args, reason = "a copy of the key would take room on the stack")]
fn hint(scratch: &mut Scratch) -> Option<Facts> {
    scratch.flag.key = if scratch.shared == 0 { scratch.walk.key.anywhere() } else { scratch.walk.key };
    snapshot(HINTS.get_ptr(&scratch.flag.key))
}

#[inline(never)]
fn decide(flow: &mut Flow, walk: &Walk, asn: u32, identifier: u32) {
    let configured = |side: u8| {
        let address = walk.key.addresses[usize::from(side & 1)];
        ROUTERS.get(lpm_trie::Key::new(128, address)).copied().unwrap_or_default()
    };
    let (own, peer) = (configured(walk.side), configured(walk.side ^ 1));
    let a = Numbers { configured: own.asn, opened: flow.basis[0].asn };
    let b = Numbers { configured: peer.asn, opened: flow.basis[1].asn };
    // An entry with the identifier says only that the router is ours. Its OPEN says in which member.
    let merge = |entry: Offer, open: Offer| {
        let vague = entry.asn == identifier && MEMBERS.get_ptr(open.asn).is_some();
        Offer { asn: if vague { 0 } else { entry.asn }, ..entry }.or(open)
    };
    let (own, peer) = (merge(own, flow.basis[0]), merge(peer, flow.basis[1]));
    let kind = if opens_outward(identifier, a, b) || opens_outward(identifier, b, a) {
        Kind::External
    } else {
        Kind::between(own.asn, peer.asn, asn != 0, |asn| MEMBERS.get_ptr(asn).is_some())
    };
    flow.facts = Facts { kind: kind as u32, width: negotiate(own.width, peer.width) };
}

#[inline(always)]
pub fn account(scratch: &mut Scratch, flow: &mut Flow, peer: Offer, counters: &mut Counters) {
    let tally = &scratch.tally;
    if tally.offer.width != 0 {
        flow.offer = tally.offer;
    }
    flow.updates += u64::from(tally.updates);
    counters.updates += u64::from(tally.updates);
    counters.undecided += u64::from(tally.undecided);
    counters.skipped_bytes += u64::from(tally.skipped);
    scratch.flag.kind = facts(flow, peer, scratch).kind;
    scratch.flag.asns = [flow.offer.asn, peer.asn];
    let rules = rules_for(Kind::from_raw(scratch.flag.kind));
    for rule in 0..4 {
        let hits = u64::from(scratch.tally.hits[rule]);
        if hits != 0 && rules >> rule & 1 != 0 {
            flow.findings[rule] += hits;
            counters.findings[rule] += hits;
            scratch.flag.rule = rule as u16;
            scratch.flag.seq = scratch.tally.hit_at[rule];
            raise(scratch, flow, counters);
        }
    }
}

/// Raises the flag in `scratch`, within the flow's allowance.
///
/// Faults whose bytes the ring dropped have an allowance of their own, as the flag is their only trace.
/// Once the flags ring backs up, allowances are not renewed, which keeps the room for other flows.
#[inline(never)]
fn raise(scratch: &mut Scratch, flow: &mut Flow, counters: &mut Counters) {
    let now = scratch.chunk.record.time;
    if now.wrapping_sub(flow.flagged_at) > FLAG_WINDOW
        && FLAGS.query(BPF_RB_AVAIL_DATA.into()) < u64::from(FLAGS_SIZE / 4)
    {
        flow.flagged_at = now;
        flow.flagged = 0;
    }
    let flag = &mut scratch.flag;
    let bit = 1 << ((u32::from(flag.rule) + 4 * scratch.pass.dropped) & 7);
    if flow.flagged & bit != 0 {
        return;
    }
    flag.time = now;
    flag.key = scratch.walk.key;
    flag.interface = scratch.chunk.record.interface;
    flag.side = scratch.walk.side.into();
    if FLAGS.output::<bgp_inspect_ebpf::maps::Flag>(&*flag, 0).is_ok() {
        flow.flagged |= bit;
    } else {
        counters.flag_drops += 1;
    }
}
