//! The few things that must be said in the verifier's terms.

use core::arch::asm;
use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_loop;

/// Runs `step` until it returns false, at most `limit` times. The verifier checks the step once.
#[inline(always)]
pub fn repeat<F: FnMut() -> bool>(limit: u32, mut step: F) {
    extern "C" fn callback<F: FnMut() -> bool>(_index: u64, step: *mut F) -> u64 {
        // SAFETY: `repeat` passes its own closure, which outlives the loop and is not otherwise in use.
        let more = unsafe { (*step)() };
        // The verifier must see that the result is 0 or 1.
        hide(u64::from(!more)) & 1
    }
    // SAFETY: the callback has the signature that the helper expects, and its context is on the stack.
    unsafe { bpf_loop(limit, callback::<F> as *mut c_void, (&raw mut step).cast(), 0) };
}

/// Keeps the optimiser from knowing a value, so that the bounds put on it next reach the verifier.
#[inline(always)]
pub fn hide(mut value: u64) -> u64 {
    // SAFETY: the instruction changes nothing. An empty template would leave two line records at one offset,
    // which the kernel refuses.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack, pure)) };
    value
}

/// A length known to be in `1..=MAX`, a power of two, in a form that Linux 6.1 can follow.
/// That kernel learns no lower bound from `!= 0`.
#[inline(always)]
pub fn bounded<const MAX: usize>(length: u32) -> u64 {
    const { assert!(MAX.is_power_of_two()) };
    hide(hide(u64::from(length).wrapping_sub(1)) & (MAX as u64 - 1)) + 1
}

/// Swaps a word atomically. `core` offers this target only atomic loads and stores.
#[inline(always)]
pub fn exchange(word: *mut u64, mut value: u64) -> u64 {
    // SAFETY: callers pass an aligned word in a map value, and the verifier checks that they do.
    unsafe { asm!("{1} = xchg_64({0} + 0, {1})", in(reg) word, inout(reg) value, options(nostack)) };
    value
}
