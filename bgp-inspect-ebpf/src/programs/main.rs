//! The XDP and TC entry points. Each looks at the frame and passes it on; none has another way out.
//!
//! Needs Linux 6.1: `bpf_loop` came in 5.17 and `bpf_xdp_load_bytes` in 5.18, and 6.1 is the oldest tested.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![expect(unsafe_code, reason = "helpers and map values are reached through raw pointers")]
#![expect(clippy::inline_always, reason = "a BPF call costs a stack frame and takes five arguments at most")]
#![expect(clippy::needless_pass_by_value, reason = "aya gives the entry points their signature")]

mod acks;
mod frame;
mod judge;
mod runtime;
mod state;
mod table;
mod track;
mod verifier;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use bgp_inspect_ebpf::maps::{Counters, SYN};
use bgp_inspect_ebpf::triage;
use bgp_inspect_ebpf::walk::{Layer, MAX_STEPS, WINDOW};
use frame::Frame;
use state::{COUNTERS, SCRATCH, options, per_cpu, snapshot};
use verifier::repeat;

/// `TC_ACT_UNSPEC` and `TCX_NEXT`: let the next program or filter decide.
const NEXT: i32 = -1;

const MAX_OPTIONS: u32 = 40;

/// XDP cannot read from an offset beyond 65,535. With the shortest headers, this is the longest frame whose chunks
/// all begin before that. Only BIG TCP makes longer ones, and only generic XDP meets them.
const XDP_READABLE: u32 = 65_536 + 54;

#[xdp(frags)]
pub fn bgp_inspect_xdp(context: XdpContext) -> u32 {
    observe(&context, Layer::Ethernet, XDP_READABLE);
    XDP_PASS
}

#[classifier]
pub fn bgp_inspect_tc(context: TcContext) -> i32 {
    observe(&context, Layer::Ethernet, u32::MAX);
    NEXT
}

/// For links with no Ethernet header, such as WireGuard and tun.
#[classifier]
pub fn bgp_inspect_ip(context: TcContext) -> i32 {
    observe(&context, Layer::Ip, u32::MAX);
    NEXT
}

/// Goes with generic XDP, and reads the frames that are too long for it.
#[classifier]
pub fn bgp_inspect_big(context: TcContext) -> i32 {
    // A tag that was in the frame for XDP may have been taken out since. A second look at a segment does no harm.
    if context.len() + 4 > XDP_READABLE {
        observe(&context, Layer::Ethernet, u32::MAX);
    }
    NEXT
}

#[inline(always)]
fn observe(frame: &impl Frame, first: Layer, longest: u32) {
    let Some(counters) = per_cpu(&COUNTERS) else { return };
    counters.packets += 1;
    if first == Layer::Ethernet && triage::irrelevant(&frame.head(), options()) {
        return;
    }
    examine(frame, counters, first, longest);
}

/// Apart from its caller, so that other traffic does not pay for its registers and stack.
#[inline(never)]
fn examine(frame: &impl Frame, counters: &mut Counters, first: Layer, longest: u32) {
    let Some(scratch) = per_cpu(&SCRATCH) else { return };
    let length = frame.length();
    if length > longest {
        return;
    }
    scratch.walk.begin(first, 0, length, length);
    scratch.walk.tag(frame.stripped_vlan());
    if first == Layer::Ethernet {
        scratch.walk.hurry(&frame.head(), options());
    }
    if snapshot(Some(&raw const scratch.walk.layer)).is_some_and(|layer| !layer.is_final()) {
        repeat(MAX_STEPS, || {
            let walk = &mut scratch.walk;
            let available = walk.captured.saturating_sub(walk.offset);
            frame.load::<64, _>(walk.offset, available.min(WINDOW as u32), &mut scratch.window)
                && scratch.window.first_chunk().is_some_and(|window| walk.step(window, options()))
        });
    }
    if scratch.walk.layer == Layer::Payload {
        counters.bgp_packets += 1;
        counters.fragments += u64::from(scratch.walk.fragment.present);
        repeat(if scratch.walk.flags & SYN == 0 { 0 } else { MAX_OPTIONS }, || {
            let loaded = scratch.walk.next_option().is_some_and(|at| frame.load::<2, _>(at, 2, &mut scratch.window));
            if loaded {
                scratch.walk.read_option([scratch.window[0], scratch.window[1]]);
            }
            loaded
        });
        track::segment(frame, scratch, counters);
    } else if scratch.walk.layer == Layer::Unknown {
        counters.unknown += 1;
    }
}
