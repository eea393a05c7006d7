//! Read-only access to a frame, the same for XDP and TC.

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::generated::{bpf_skb_load_bytes, bpf_xdp_get_buff_len, bpf_xdp_load_bytes};
use aya_ebpf::programs::{TcContext, XdpContext};
use bgp_inspect_ebpf::triage::Head;

use crate::verifier::bounded;

/// The part of a frame that is contiguous in memory.
pub struct Linear {
    start: usize,
    end: usize,
}

impl Head for Linear {
    #[inline(always)]
    fn bytes<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        // The verifier needs the comparison in just this form.
        if self.start + at + N > self.end {
            return None;
        }
        // SAFETY: the range lies in the frame, which lives as long as the program runs.
        Some(unsafe { &*((self.start + at) as *const [u8; N]) })
    }
}

pub trait Frame: EbpfContext {
    fn head(&self) -> Linear;
    fn length(&self) -> u32;
    fn interface(&self) -> u32;
    /// The VLAN tag that was taken out of the frame, or 0.
    fn stripped_vlan(&self) -> u16;
    /// # Safety
    /// `to` must have room for `length` bytes.
    unsafe fn copy(&self, offset: u32, to: *mut c_void, length: u32) -> i64;

    /// Copies 1 to `MAX` bytes, across fragments, and returns whether they were there.
    #[inline(always)]
    fn load<const MAX: usize, const N: usize>(&self, offset: u32, length: u32, to: &mut [u8; N]) -> bool {
        const { assert!(MAX <= N) };
        // SAFETY: `bounded` gives at most `MAX`, and the buffer is no shorter.
        length != 0 && unsafe { self.copy(offset, to.as_mut_ptr().cast(), bounded::<MAX>(length) as u32) } == 0
    }
}

impl Frame for XdpContext {
    #[inline(always)]
    fn head(&self) -> Linear {
        Linear { start: self.data(), end: self.data_end() }
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        // SAFETY: the context is the one that the kernel passed.
        unsafe { bpf_xdp_get_buff_len(self.ctx) as u32 }
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        // SAFETY: the context is the one that the kernel passed.
        unsafe { (*self.ctx).ingress_ifindex }
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> u16 {
        0
    }

    #[inline(always)]
    unsafe fn copy(&self, offset: u32, to: *mut c_void, length: u32) -> i64 {
        // SAFETY: the caller vouches for the buffer, and the helper checks the range in the frame.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset, to, length) }
    }
}

impl Frame for TcContext {
    #[inline(always)]
    fn head(&self) -> Linear {
        Linear { start: self.data(), end: self.data_end() }
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        self.len()
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        // SAFETY: the context is the one that the kernel passed.
        unsafe { (*self.skb.skb).ifindex }
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> u16 {
        // SAFETY: the context is the one that the kernel passed.
        let skb = unsafe { &*self.skb.skb };
        if skb.vlan_present == 0 { 0 } else { skb.vlan_tci as u16 }
    }

    #[inline(always)]
    unsafe fn copy(&self, offset: u32, to: *mut c_void, length: u32) -> i64 {
        // SAFETY: the caller vouches for the buffer, and the helper checks the range in the frame.
        unsafe { bpf_skb_load_bytes(self.as_ptr(), offset, to, length) }
    }
}
