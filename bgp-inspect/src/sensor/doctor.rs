//! `doctor`: checks this machine, and says what `run` would do. It attaches nothing and changes nothing.

use std::io::Write;

use anyhow::{Context, Result};
use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_engine::engine::refresh_commands;
use bgp_inspect_engine::records::{CheckStatus as Status, Examination, Unjudged};
use bgp_inspect_linux::attach::plan;
use bgp_inspect_linux::attach::plan::hook_name;
use bgp_inspect_linux::attach::selection::{Selected, Selection};
use bgp_inspect_linux::kernel::link::LinkTarget;
use bgp_inspect_linux::kernel::{Kernel, link};
use bgp_inspect_linux::netlink::host::{Host, Link};
use bgp_inspect_linux::netlink::{device, sockets};
use bgp_inspect_linux::{Error, attach, kernel, privileges, unwatched};
use bgp_inspect_output::text::status::unjudged_lines;
use bgp_inspect_output::text::{Format, json_line};
use bgp_inspect_wire::words::{counted, join};

use crate::config::Config;

fn judged(result: Result<String, Error>) -> (Status, String) {
    result.map_or_else(
        |error| (Status::Fail, format!("{:#}", anyhow::Error::new(error))),
        |message| (Status::Ok, message),
    )
}

fn verify(config: &Config) -> Result<String, Error> {
    let mut kernel = Kernel::load(&config.tap(), &config.network(), None)?;
    [kernel::XDP, kernel::TC].into_iter().try_for_each(|name| kernel.programs.get(name).map(drop))?;
    Ok("the verifier accepts the XDP and TC programs".to_owned())
}

type Outcomes = Vec<(&'static str, (Status, String))>;

fn machine(config: &Config) -> Outcomes {
    let tc = if kernel::has_tcx() {
        "TC programs leave with the process"
    } else {
        "a killed sensor leaves its TC filters until the next start"
    };
    let mut checks = vec![
        ("kernel", judged(kernel::require_version().map(|()| format!("Linux {}; {tc}", kernel::version().0)))),
        (
            "privileges",
            judged(privileges::require().map(|()| "CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON are held".to_owned())),
        ),
    ];
    if checks.iter().all(|(_, (status, _))| *status == Status::Ok) {
        checks.push(("programs", judged(verify(config))));
    }
    let unset = (Status::Warn, "`asn` is not set, so external sessions can only be inferred".to_owned());
    checks.push(("settings", config.engine.asn.map_or(unset, |asn| (Status::Ok, format!("we are {asn}")))));
    let sinks = match config.sinks.len() as u64 {
        0 => "no sink is set here; `bgp-inspect test-alert` tries those of a running sensor".to_owned(),
        count => format!("{}; `bgp-inspect test-alert` sends a test through each", counted(count, "sink")),
    };
    checks.push(("alerts", (Status::Ok, sinks)));
    checks
}

fn other_programs(link: &Link) -> (Status, String) {
    let tcx = [LinkTarget::INGRESS, LinkTarget::EGRESS].map(|target| link::programs_on(link.index, target));
    let tcx = join(tcx.iter().flatten().flatten().map(|id| format!("id {id}")), ", ");
    match link.xdp_program {
        Some(id) => {
            (Status::Warn, format!("XDP program {id} stays in place, and what it drops or redirects is not seen"))
        }
        None if tcx.is_empty() => {
            (Status::Ok, "no XDP or TCX program; any TC filters keep running after ours".to_owned())
        }
        None => (Status::Ok, format!("no XDP program; the TCX programs ({tcx}) keep running after ours")),
    }
}

fn interface(link: &Link, incidental: bool, config: &Config) -> Outcomes {
    let name = &link.name;
    let plan = plan::choose(link, &config.tap(), incidental, false);
    let driver = device::driver(name);
    let hook = plan.as_ref().map_or(Hook::Tc, |(hook, _)| *hook);
    let virtual_link = driver.as_deref() == Some("veth");
    let state = match link.carrier {
        _ if link.is_vrf() => (Status::Warn, "a VRF device, which shows no packets"),
        true => (Status::Ok, "up"),
        false => (Status::Warn, "down"),
    };
    let mtu = match link.mtu {
        mtu @ 3500.. if hook == Hook::Xdp && !virtual_link => {
            (Status::Warn, format!("{mtu}: native XDP needs a driver with multi-buffer support"))
        }
        mtu @ ..=1500 if config.engine.span => {
            (Status::Warn, format!("{mtu}: raise it if the mirror adds tags or tunnel headers"))
        }
        mtu => (Status::Ok, mtu.to_string()),
    };
    let vlans = match (device::strips_vlans(name), hook) {
        (false, _) => (Status::Ok, "off".to_owned()),
        (true, Hook::Tc) => (Status::Ok, "on; TC is told the tag".to_owned()),
        (true, _) => (
            Status::Warn,
            format!(
                "on, which hides tags from XDP: if sessions in different VLANs share addresses, run `ethtool -K {name} rxvlan off`"
            ),
        ),
    };
    let egress = if config.engine.span { "turn promiscuous mode on" } else { "attach to tc for egress" };
    let plan = plan.map(|(hook, reason)| {
        format!("`run` would attach to {} for ingress because {reason}, and {egress}", hook_name(hook))
    });
    vec![
        ("link", (state.0, format!("{}, driver {}", state.1, driver.as_deref().unwrap_or("unknown")))),
        ("MTU", mtu),
        ("VLAN offload", vlans),
        ("others", other_programs(link)),
        ("plan", judged(plan)),
    ]
}

/// This machine's own BGP connections, and whether each would be watched.
fn connections(host: &Host, selected: &Selected, port: u16) -> Vec<(Option<String>, (Status, String))> {
    let sockets = match sockets::established(port) {
        Ok(sockets) if sockets.is_empty() => return vec![(None, (Status::Ok, "none is established".to_owned()))],
        Ok(sockets) => sockets,
        Err(error) => {
            return vec![(None, (Status::Warn, format!("cannot be listed ({error}): load the tcp_diag module")))];
        }
    };
    let examine = |socket: &sockets::LocalSocket| {
        let ends = format!("{} to {}", socket.local.ip(), socket.peer.ip());
        let Some(link) = unwatched::link_of(socket, host) else {
            return (None, (Status::Warn, format!("{ends} has no route")));
        };
        let name = &link.name;
        let is_selected = |link: &&Link| selected.links.contains(&link.index);
        let verdict = match host.beneath(link).into_iter().find(is_selected) {
            Some(watched) if watched.index == link.index => (Status::Ok, format!("{ends} would be watched on {name}")),
            Some(watched) => (Status::Ok, format!("{ends} on {name} would be watched on {}", watched.name)),
            None => {
                (Status::Warn, format!("{ends} would not be watched: add {name} to the interfaces, or use `-i any`"))
            }
        };
        (Some(name.clone()), verdict)
    };
    sockets.iter().map(examine).collect()
}

/// Whether the routes that stand are judged: by a running sensor if one has answered, or else by one that starts now.
fn routes(config: &Config, running: Result<Option<Unjudged>>) -> (Status, String) {
    let own = || sockets::established(config.ports.bgp).map_or(0, |sockets| sockets.len() as u64);
    let doubt = running.map_or_else(
        |_| {
            let sessions = if config.engine.span {
                Some("each session".to_owned())
            } else {
                Some(own()).filter(|own| *own != 0).map(|own| counted(own, "session"))
            };
            let doubt = sessions.map(|sessions| Unjudged {
                message: format!(
                    "{sessions} that a new sensor finds up will not be judged until the routes are sent again"
                ),
                unanswered: Vec::new(),
                commands: refresh_commands(),
            });
            (doubt, "a sensor that starts now will see every session from its beginning")
        },
        |doubt| (doubt, "the running sensor has judged every session that it knows"),
    );
    match doubt {
        (Some(doubt), _) => (Status::Warn, unjudged_lines(&doubt).join("\n")),
        (None, reason) => (Status::Ok, reason.to_owned()),
    }
}

/// Exits with 2 if `run` would fail, or lack an interface. `running` is what a running sensor says, if one answers.
pub fn run(out: &mut impl Write, config: &Config, running: Result<Option<Unjudged>>, format: Format) -> Result<u8> {
    let any = ["any".to_owned()];
    let sensor = &config.sensor;
    let host = Host::read().context("cannot list the interfaces")?;
    let selected =
        Selection::new(if sensor.interfaces.is_empty() { &any } else { &sensor.interfaces }, config.engine.span)?
            .apply(&host);
    let section = |name: Option<&str>, checks: Outcomes| {
        let examined = checks.into_iter().map(|(check, (status, message))| Examination {
            check,
            interface: name.map(str::to_owned),
            status,
            message,
        });
        (name.unwrap_or("this machine").to_owned(), examined.collect::<Vec<_>>())
    };
    let mut sections = vec![section(None, machine(config))];
    let links = selected.links.iter().filter_map(|index| host.links.get(index));
    let links = links.filter(|link| !link.is_loopback() || selected.named.contains(&link.index));
    sections.extend(
        links.map(|link| section(Some(&link.name), interface(link, selected.incidental.contains(&link.index), config))),
    );
    for name in &selected.missing {
        sections.push(section(Some(name), vec![("link", (Status::Fail, attach::no_such_interface(name, &host)))]));
    }
    for pattern in &selected.unmatched {
        sections.push(section(Some(pattern), vec![("link", (Status::Warn, "no interface matches yet".to_owned()))]));
    }
    if !config.engine.span {
        let examined = connections(&host, &selected, config.ports.bgp).into_iter();
        let examined = examined.map(|(interface, (status, message))| Examination {
            check: "connection",
            interface,
            status,
            message,
        });
        sections.push(("BGP connections".to_owned(), examined.collect()));
    }
    sections.push(("routes that stand".to_owned(), section(None, vec![("unjudged", routes(config, running))]).1));
    let mut failed = false;
    for (title, examinations) in sections {
        if format == Format::Text {
            writeln!(out, "{title}")?;
        }
        for examination in examinations {
            let Examination { check, status, message, .. } = &examination;
            failed |= *status == Status::Fail;
            match format {
                Format::Json => json_line(out, &examination)?,
                Format::Text => {
                    let message = message.replace('\n', &format!("\n{:22}", ""));
                    writeln!(out, "  {:<5} {check:<13} {message}", ["ok", "warn", "FAIL"][*status as usize])?;
                }
            }
        }
    }
    Ok(if failed { 2 } else { 0 })
}
