//! Returns freed memory to the system. The allocator alone returns only what lies at the end of its heap.

use nix::libc;

use crate::privileges;

/// This takes milliseconds for a large heap.
#[expect(unsafe_code, reason = "nix has no wrapper for this call")]
pub fn give_back() {
    // SAFETY: the call takes no pointer, and touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Does so on a thread of its own. Without a thread, the memory waits for the next time.
pub fn give_back_soon() {
    let _ = std::thread::Builder::new().name("trim".to_owned()).spawn(|| {
        privileges::yield_priority();
        give_back();
    });
}
