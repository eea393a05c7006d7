//! The kernel programs and their maps.

pub mod hooks;
pub mod netlink;
pub mod rings;

use anyhow::{Context, Result, anyhow, bail};
use aya::maps::lpm_trie::Key as Subnet;
use aya::maps::{Array, HashMap, LpmTrie, Map, MapData, PerCpuArray, RingBuf};
use aya::programs::{Program, ProgramError};
use aya::{Ebpf, EbpfLoader};
use bgp_inspect_ebpf::maps::{Counters, Facts, FlowPair, Key, Settings, flow};
use bgp_inspect_ebpf::session::{Offer, RULES};
use ipnet::IpNet;

use crate::config::Config;
use crate::engine::report::{KernelFlow, KernelSummary, counts};
use rings::Rings;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

pub const XDP: &str = "bgp_inspect_xdp";
pub const TC: &str = "bgp_inspect_tc";
pub const TC_IP: &str = "bgp_inspect_ip";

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
    let ((release, version), (major, minor)) = (version(), MINIMUM);
    if version < MINIMUM {
        bail!(
            "this kernel is {release}, and live capture needs Linux {major}.{minor} or later: upgrade it, or use `tcpdump -U -w - | bgp-inspect scan -`"
        );
    }
    Ok(())
}

pub struct Kernel {
    ebpf: Ebpf,
    pub rings: Rings,
    settings: Array<MapData, Settings>,
    members: HashMap<MapData, u32, u8>,
    routers: LpmTrie<MapData, [u8; 16], Offer>,
    hints: HashMap<MapData, Key, Facts>,
    connections: HashMap<MapData, Key, FlowPair>,
    counters: PerCpuArray<MapData, Counters>,
    generation: u32,
}

fn take<T: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    Ok(T::try_from(ebpf.take_map(name).with_context(|| format!("the kernel programs have no map {name}"))?)?)
}

impl Kernel {
    /// Creates the maps. Each program is loaded when it is first needed.
    pub fn load(config: &Config) -> Result<Self> {
        let mut ebpf = EbpfLoader::new()
            // The programs touch no kernel structures, so the kernel's type information is not needed.
            .btf(None)
            .override_global("PORT", &config.port, true)
            .override_global("TUNNELS", &u8::from(config.sensor.span), true)
            .map_max_entries("BYTES", config.sensor.ring_size)
            .load(OBJECT)
            .context("cannot create the kernel's maps: run `bgp-inspect doctor`, or try a smaller --ring-size")?;
        let mut kernel = Self {
            rings: Rings { bytes: take::<RingBuf<_>>(&mut ebpf, "BYTES")?, flags: take(&mut ebpf, "FLAGS")? },
            settings: take(&mut ebpf, "SETTINGS")?,
            members: take(&mut ebpf, "MEMBERS")?,
            routers: take(&mut ebpf, "ROUTERS")?,
            hints: take(&mut ebpf, "HINTS")?,
            connections: take(&mut ebpf, "CONNECTIONS")?,
            counters: take(&mut ebpf, "COUNTERS")?,
            generation: 0,
            ebpf,
        };
        kernel.configure(config)?;
        Ok(kernel)
    }

    /// A program, loaded and verified.
    pub fn program(&mut self, name: &str) -> Result<&mut Program> {
        let program = self.ebpf.program_mut(name).with_context(|| format!("there is no kernel program {name}"))?;
        let loaded = match program {
            _ if program.fd().is_ok() => Ok(()),
            Program::Xdp(xdp) => xdp.load(),
            Program::SchedClassifier(tc) => tc.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        loaded.map_err(|error| {
            // The verifier's log runs to thousands of lines, and its reason is at the end.
            let text = error.to_string();
            let lines: Vec<&str> = text.lines().collect();
            anyhow!("the kernel refused the program {name}: {}", lines[lines.len().saturating_sub(8)..].join("\n"))
        })?;
        Ok(program)
    }

    /// The programs' own diagnostics.
    pub fn logger(&mut self) -> Result<aya_log::EbpfLogger<&'static dyn log::Log>> {
        Ok(aya_log::EbpfLogger::init(&mut self.ebpf)?)
    }

    /// Writes the settings. New entries go in before old ones come out, so no flow is judged on half of them.
    pub fn configure(&mut self, config: &Config) -> Result<()> {
        for member in &config.members {
            self.members.insert(member.0, 1, 0)?;
        }
        let mut wanted = foldhash::HashSet::default();
        for router in config.routers.entries() {
            let width = router.four_octet_as.map_or(0, |four| if four { 4 } else { 2 });
            for net in &router.addresses {
                let (length, address) = match net {
                    IpNet::V4(net) => (96 + net.prefix_len(), net.addr().to_ipv6_mapped()),
                    IpNet::V6(net) => (net.prefix_len(), net.addr()),
                };
                let offer = Offer { asn: router.asn.map_or(0, |asn| asn.0), width };
                self.routers.insert(&Subnet::new(length.into(), address.octets()), offer, 0)?;
                wanted.insert((u32::from(length), address.octets()));
            }
        }
        let members: Vec<u32> =
            self.members.keys().flatten().filter(|asn| config.members.iter().all(|m| m.0 != *asn)).collect();
        members.iter().try_for_each(|asn| self.members.remove(asn))?;
        let routers: Vec<_> =
            self.routers.keys().flatten().filter(|key| !wanted.contains(&(key.prefix_len(), key.data()))).collect();
        routers.iter().try_for_each(|key| self.routers.remove(key))?;
        self.generation += 1;
        let [asn, identifier] = [config.asn, config.identifier()].map(|asn| asn.map_or(0, |asn| asn.0));
        Ok(self.settings.set(0, Settings { asn, identifier, generation: self.generation }, 0)?)
    }

    /// Passes on what the agent knows of a connection. Without room for it, the agent alone judges that one.
    pub fn hint(&mut self, key: &Key, facts: Option<Facts>) {
        let _ = match facts {
            Some(facts) => self.hints.insert(key, facts, 0),
            None => self.hints.remove(key),
        };
    }

    pub fn summary(&self) -> Result<KernelSummary> {
        let cpus = self.counters.get(&0, 0)?;
        let sum = |counter: &dyn Fn(&Counters) -> u64| cpus.iter().map(counter).sum::<u64>();
        Ok(KernelSummary {
            packets: sum(&|cpu| cpu.packets),
            bgp_packets: sum(&|cpu| cpu.bgp_packets),
            updates: sum(&|cpu| cpu.updates),
            ring_drops: sum(&|cpu| cpu.ring_drops),
            unscanned_bytes: sum(&|cpu| cpu.skipped_bytes).saturating_sub(sum(&|cpu| cpu.recovered_bytes)),
            findings: counts(RULES.into_iter().enumerate().map(|(rule, id)| (id, sum(&|cpu| cpu.findings[rule])))),
            flag_drops: sum(&|cpu| cpu.flag_drops),
            fragments: sum(&|cpu| cpu.fragments),
            undecided: sum(&|cpu| cpu.undecided),
            untracked: sum(&|cpu| cpu.untracked),
        })
    }

    /// For each direction of a connection that the kernel follows: its counts, and the next sequence number.
    pub fn flows(&self, key: &Key) -> [Option<(KernelFlow, u32)>; 2] {
        self.connections.get(key, 0).unwrap_or_default().flows.map(|flow| {
            let report = KernelFlow { updates: flow.updates, findings: counts(RULES.into_iter().zip(flow.findings)) };
            (flow.state & flow::STARTED != 0).then_some((report, flow.next))
        })
    }
}
