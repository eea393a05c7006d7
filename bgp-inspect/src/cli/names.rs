//! Keeps a statically linked binary from loading the host's name service modules.
//!
//! They are built for the host's glibc, and bring a second copy of it into the process, which then dies.

/// `files` and `dns` are part of glibc itself from 2.34 on. A binary that uses the host's glibc is left as it is.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "glibc has no other way to override nsswitch.conf")]
pub fn keep_to_built_in_sources() {
    use std::ffi::{c_char, c_int};

    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    // SAFETY: the call takes no pointer. It gives the address of the dynamic loader, or 0 if there is none.
    if unsafe { nix::libc::getauxval(nix::libc::AT_BASE) } != 0 {
        return;
    }
    let others = [c"passwd", c"group", c"shadow", c"initgroups", c"services", c"protocols", c"networks"];
    for (database, sources) in others.map(|name| (name, c"files")).into_iter().chain([(c"hosts", c"files dns")]) {
        // SAFETY: both strings end in a zero and live for ever, and no look-up has begun yet.
        unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn keep_to_built_in_sources() {}
