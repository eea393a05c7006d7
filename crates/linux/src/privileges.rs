//! The three capabilities that the sensor needs, and giving up the rest.

use bgp_inspect_wire::words::join;
use capctl::{Cap, CapSet, CapState};
use nix::libc;

use crate::error::{Error, Result, Step, refuse};

const NEEDED: [Cap; 3] = [Cap::BPF, Cap::NET_ADMIN, Cap::PERFMON];

pub fn require() -> Result<()> {
    let held = CapState::get_current().step("cannot read this process's capabilities")?.effective;
    let missing = join(NEEDED.into_iter().filter(|cap| !held.has(*cap)), ", ");
    if !missing.is_empty() {
        refuse!(
            "live capture needs privileges, and lacks {missing}: run it as root with sudo, or grant them with \
         `setcap cap_bpf,cap_net_admin,cap_perfmon=ep` on the binary, or in a container with `--cap-add BPF,NET_ADMIN,PERFMON`"
        );
    }
    Ok(())
}

/// Capabilities belong to a thread and pass to those it starts, so this comes before any other thread does.
/// A sensor that `attaches` nothing keeps none.
pub fn shed(attaches: bool) -> Result<()> {
    let kept: &[Cap] = if attaches { &NEEDED } else { &[] };
    // Only root may shrink the bounding set, and with no new privileges it no longer matters.
    for cap in Cap::iter().filter(|cap| !kept.contains(cap)) {
        let _ = capctl::bounding::drop(cap);
    }
    let needed = kept.iter().copied().collect::<CapSet>();
    CapState { effective: needed, permitted: needed, inheritable: CapSet::empty() }
        .set_current()
        .map_err(Error::system)?;
    capctl::prctl::set_no_new_privs().map_err(Error::system)
}

/// A table transfer keeps every core busy just when the ring needs reading.
#[derive(Clone, Copy)]
pub struct Priority {
    /// Whether the priority is ours to change: not if the operator chose it, nor on a machine with one core.
    ours: bool,
}

#[expect(unsafe_code, reason = "nix has no wrappers for these calls")]
impl Priority {
    const NICE: i32 = -15;

    /// Raises the calling thread as far as it may, up to the lowest real-time priority. Threads that it starts inherit
    /// that. Any fair share leaves a thread waiting for several ticks, in which a ring can fill.
    pub fn raise() -> Self {
        // SAFETY: neither call takes a pointer.
        let untouched = unsafe {
            libc::getpriority(libc::PRIO_PROCESS, 0) == 0 && libc::sched_getscheduler(0) == libc::SCHED_OTHER
        };
        let priority =
            Self { ours: untouched && std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) };
        if priority.ours {
            // SAFETY: the call takes no pointer.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, Self::NICE) };
        }
        priority.schedule(libc::SCHED_FIFO, 1);
        priority
    }

    /// Takes the calling thread back to a fair share, at the raised nice value.
    pub fn ease(self) {
        self.schedule(libc::SCHED_OTHER, 0);
    }

    fn schedule(self, policy: i32, sched_priority: i32) {
        if self.ours {
            // SAFETY: the pointer is to a whole value, which the call only reads.
            unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) };
        }
    }
}

/// Gives up what [`Priority::raise`] gained, for a thread whose work can wait.
#[expect(unsafe_code, reason = "nix has no wrappers for these calls")]
pub fn yield_priority() {
    // SAFETY: neither call takes a pointer.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, libc::getpriority(libc::PRIO_PROCESS, 0).max(0)) };
}

/// Each interface takes a descriptor or two, and a router can have thousands.
pub fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let _ = getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}
