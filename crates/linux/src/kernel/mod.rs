//! The kernel programs and their maps.

pub(crate) mod flows;
pub mod link;
mod maps;
pub mod pins;
pub mod ring;

use std::io::ErrorKind;

use aya::programs::{Program, ProgramError};
use aya::{Ebpf, EbpfLoader};
pub use maps::Maps;
use pins::Pins;
use ring::Ring;

use crate::error::{Error, Result, Step, refuse};
use crate::settings::{Network, TapSettings};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

pub const XDP: &str = "bgp_inspect_xdp";
pub const TC: &str = "bgp_inspect_tc";
pub const TC_IP: &str = "bgp_inspect_ip";
pub const TC_BIG: &str = "bgp_inspect_big";

const LOAD_ATTEMPTS: usize = 50;

pub const MINIMUM: (u32, u32) = (6, 1);

/// The running kernel's release, and its major and minor version.
pub fn version() -> (String, (u32, u32)) {
    let release =
        nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned()).unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    (release, version)
}

pub fn require_version() -> Result<()> {
    let (release, version) = version();
    let (major, minor) = MINIMUM;
    if version < MINIMUM {
        refuse!(
            "this kernel is {release}, and live capture needs Linux {major}.{minor} or later: upgrade it, or use `tcpdump -U -w - | bgp-inspect scan -`"
        );
    }
    Ok(())
}

pub fn has_tcx() -> bool {
    version().1 >= (6, 6)
}

fn is_forbidden(error: &(dyn std::error::Error + 'static)) -> bool {
    let causes = std::iter::successors(Some(error), |cause| cause.source());
    causes
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
        .any(|cause| cause.raw_os_error() == Some(nix::libc::EPERM))
}

pub struct Kernel {
    pub programs: Programs,
    pub maps: Maps,
    pub bytes: Ring,
}

impl Kernel {
    /// Creates the maps, or opens those that are pinned. Each program is loaded when it is first needed.
    pub fn load(settings: &TapSettings, network: &Network, pins: Option<&Pins>) -> Result<Self> {
        let mut loader = EbpfLoader::new();
        let tunnels = u8::from(settings.span);
        // The programs touch no kernel structures, so the kernel's type information is not needed.
        loader.btf(None).override_global("PORT", &settings.port, true).override_global("TUNNELS", &tunnels, true);
        loader.map_max_entries("BYTES", settings.ring_size);
        for (pins, name) in pins.into_iter().flat_map(|pins| maps::PINNED.map(|name| (pins, name))) {
            loader.map_pin_path(name, pins.maps().join(name));
        }
        let loaded = loader.load(OBJECT);
        let step = if loaded.as_ref().is_err_and(|error| is_forbidden(error)) {
            "the `bpf` system call is forbidden: in a container, use a seccomp profile that allows it, as with `--security-opt seccomp=unconfined`, and no user namespace"
        } else {
            "cannot create the kernel's maps: try a smaller --ring-size, or allow the sensor more memory"
        };
        let mut ebpf = loaded.step(step)?;
        let mut maps = Maps::take(&mut ebpf)?;
        let bytes = maps::ring(&mut ebpf, "BYTES")?;
        if bytes.size() != settings.ring_size as usize {
            let size = bytes.size() >> 10;
            log::warn!("the pinned ring keeps its size of {size} KiB: to change it, stop the sensor and run `detach`");
        }
        maps.configure(network)?;
        Ok(Self { programs: Programs(ebpf), maps, bytes })
    }
}

pub struct Programs(Ebpf);

impl Programs {
    /// The programs that the benchmark compares with, and the ring that they copy to.
    pub fn baseline() -> Result<(Self, Ring)> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/baseline.o"));
        let mut ebpf = EbpfLoader::new().btf(None).load(object).map_err(Error::system)?;
        let ring = maps::ring(&mut ebpf, "BYTES")?;
        Ok((Self(ebpf), ring))
    }

    /// A program, loaded and verified.
    pub fn get(&mut self, name: &str) -> Result<&mut Program> {
        let Some(program) = self.0.program_mut(name) else { refuse!("there is no kernel program {name}") };
        let mut load = || match &mut *program {
            program if program.fd().is_ok() => Ok(()),
            Program::Xdp(xdp) => xdp.load(),
            Program::SchedClassifier(tc) => tc.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        // Any signal makes the verifier give up, with EAGAIN.
        let interrupted = |loaded: &Result<(), ProgramError>| matches!(loaded, Err(ProgramError::LoadError { io_error, .. }) if io_error.kind() == ErrorKind::WouldBlock);
        let loaded = (1..LOAD_ATTEMPTS).map(|_| load()).find(|loaded| !interrupted(loaded)).unwrap_or_else(load);
        loaded.map_err(|error| {
            // The verifier's log runs to thousands of lines, and its reason is at the end.
            let text = error.to_string();
            let lines: Vec<&str> = text.lines().collect();
            let reason = lines[lines.len().saturating_sub(8)..].join("\n");
            Error::Refused(format!("the kernel refused the program {name}: {reason}"))
        })?;
        Ok(program)
    }

    /// The programs' own diagnostics.
    pub fn logger(&mut self) -> Result<aya_log::EbpfLogger<&'static dyn log::Log>> {
        aya_log::EbpfLogger::init(&mut self.0).map_err(Error::system)
    }
}
