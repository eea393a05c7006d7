//! What the benchmark compares the sensor's programs with. They are an object of their own, which is never shipped.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![expect(unsafe_code, reason = "helpers and map values are reached through raw pointers")]
#![expect(clippy::inline_always, reason = "a BPF call costs a stack frame and takes five arguments at most")]
#![expect(clippy::needless_pass_by_value, reason = "aya gives the entry points their signature")]

#[path = "programs/frame.rs"]
#[expect(dead_code, reason = "a copy needs only part of it")]
mod frame;
#[path = "programs/runtime.rs"]
mod runtime;
#[path = "programs/verifier.rs"]
#[expect(dead_code, reason = "a copy needs only part of it")]
mod verifier;

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{PerCpuArray, RingBuf};
use aya_ebpf::programs::{TcContext, XdpContext};
use frame::Frame;

const LONGEST: usize = 2048;

#[map]
static BUFFER: PerCpuArray<[u8; LONGEST]> = PerCpuArray::with_max_entries(1, 0);
#[map]
static BYTES: RingBuf = RingBuf::with_byte_size(64 << 20, 0);

#[xdp(frags)]
pub fn empty_xdp(_context: XdpContext) -> u32 {
    XDP_PASS
}

#[classifier]
pub fn empty_tc(_context: TcContext) -> i32 {
    -1
}

#[xdp(frags)]
pub fn copy_xdp(context: XdpContext) -> u32 {
    copy(&context);
    XDP_PASS
}

#[classifier]
pub fn copy_tc(context: TcContext) -> i32 {
    copy(&context);
    -1
}

#[inline(always)]
fn copy(frame: &impl Frame) {
    let Some(buffer) = BUFFER.get_ptr_mut(0) else { return };
    // SAFETY: the value belongs to this CPU, and these programs do not nest.
    let (buffer, length) = (unsafe { &mut *buffer }, frame.length());
    if frame.load::<LONGEST, _>(0, length, buffer) {
        // SAFETY: `bounded` gives at most the buffer's length.
        let bytes = unsafe { buffer.get_unchecked(..verifier::bounded::<LONGEST>(length) as usize) };
        let _ = BYTES.output::<[u8]>(bytes, BPF_RB_NO_WAKEUP.into());
    }
}
