//! The three capabilities that the sensor needs, and giving up the rest.

use anyhow::{Context, Result, ensure};
use capctl::{Cap, CapSet, CapState};

use crate::words::join;

const NEEDED: [Cap; 3] = [Cap::BPF, Cap::NET_ADMIN, Cap::PERFMON];

pub fn require() -> Result<()> {
    let held = CapState::get_current().context("cannot read this process's capabilities")?.effective;
    let missing = join(NEEDED.into_iter().filter(|cap| !held.has(*cap)), ", ");
    ensure!(
        missing.is_empty(),
        "live capture needs privileges, and lacks {missing}: run it as root with sudo, or grant them with \
         `setcap cap_bpf,cap_net_admin,cap_perfmon=ep` on the binary"
    );
    Ok(())
}

/// Capabilities belong to a thread and pass to those it starts, so this comes before any other thread does.
pub fn shed() -> Result<()> {
    // Only root may shrink the bounding set, and with no new privileges it no longer matters.
    for cap in Cap::iter().filter(|cap| !NEEDED.contains(cap)) {
        let _ = capctl::bounding::drop(cap);
    }
    let needed = CapSet::from_iter(NEEDED);
    CapState { effective: needed, permitted: needed, inheritable: CapSet::empty() }.set_current()?;
    Ok(capctl::prctl::set_no_new_privs()?)
}

/// A table transfer keeps every core busy just when the ring needs reading. The engine is one thread, so with
/// two cores or more the routing daemon always has one left. Without the right to do this, it does nothing.
#[expect(unsafe_code, reason = "nix has no wrapper for setpriority")]
pub fn raise_priority() {
    const NICE: i32 = -15;
    // SAFETY: neither call takes a pointer.
    unsafe {
        // A priority that the operator chose is left alone.
        let untouched = nix::libc::getpriority(nix::libc::PRIO_PROCESS, 0) == 0;
        if untouched && std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            nix::libc::setpriority(nix::libc::PRIO_PROCESS, 0, NICE);
        }
    }
}

/// Each interface takes a descriptor or two, and a router can have thousands.
pub fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}
