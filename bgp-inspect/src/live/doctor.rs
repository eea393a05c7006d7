//! `doctor`: checks this machine, and says what `run` would do. It attaches nothing and changes nothing.

use std::io::Write;

use anyhow::Result;
use aya::programs::{SchedClassifier, TcAttachType};
use serde::Serialize;

use super::kernel::hooks::{self, hook_name};
use super::kernel::{self, Kernel, netlink};
use super::privileges;
use crate::config::{Config, Hook};
use crate::output::{Format, json_line};
use crate::words::join;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "check")]
struct Examination {
    check: &'static str,
    interface: Option<String>,
    status: Status,
    message: String,
}

fn judged(result: Result<String>) -> (Status, String) {
    result.map_or_else(|error| (Status::Fail, format!("{error:#}")), |message| (Status::Ok, message))
}

fn verify(config: &Config) -> Result<String> {
    let mut kernel = Kernel::load(config)?;
    [kernel::XDP, kernel::TC].into_iter().try_for_each(|name| kernel.program(name).map(drop))?;
    Ok("the verifier accepts the XDP and TC programs".to_owned())
}

fn machine(config: &Config) -> Vec<(&'static str, (Status, String))> {
    let tc = if hooks::has_tcx() {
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
    checks.push(("settings", config.asn.map_or(unset, |asn| (Status::Ok, format!("we are {asn}")))));
    checks
}

fn other_programs(name: &str, link: &netlink::Link) -> (Status, String) {
    let tcx =
        [TcAttachType::Ingress, TcAttachType::Egress].map(|direction| SchedClassifier::query_tcx(name, direction));
    let tcx = join(
        tcx.iter().flatten().flat_map(|(_, programs)| programs).map(|program| format!("id {}", program.id())),
        ", ",
    );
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

fn interface(name: &str, config: &Config) -> Vec<(&'static str, (Status, String))> {
    let link = match hooks::find(name) {
        Ok(link) => link,
        Err(error) => return vec![("link", judged(Err(error)))],
    };
    let (plan, driver) = (hooks::choose(name, &link, &config.sensor), netlink::driver(name));
    let (hook, virtual_link) = (plan.as_ref().map_or(Hook::Tc, |(hook, _)| *hook), driver.as_deref() == Some("veth"));
    let state = if link.carrier { (Status::Ok, "up") } else { (Status::Warn, "down") };
    let mtu = match link.mtu {
        mtu @ 3500.. if hook == Hook::Xdp && !virtual_link => {
            (Status::Warn, format!("{mtu}: native XDP needs a driver with multi-buffer support"))
        }
        mtu @ ..=1500 if config.sensor.span => {
            (Status::Warn, format!("{mtu}: raise it if the mirror adds tags or tunnel headers"))
        }
        mtu => (Status::Ok, mtu.to_string()),
    };
    let vlans = match (netlink::strips_vlans(name), hook) {
        (false, _) => (Status::Ok, "off".to_owned()),
        (true, Hook::Tc) => (Status::Ok, "on; TC is told the tag".to_owned()),
        (true, _) => (
            Status::Warn,
            format!("on, which hides tags from XDP: if sessions are tagged, run `ethtool -K {name} rxvlan off`"),
        ),
    };
    let egress = if config.sensor.span { "turn promiscuous mode on" } else { "attach to tc for egress" };
    let plan = plan.map(|(hook, reason)| {
        format!("`run` would attach to {} for ingress because {reason}, and {egress}", hook_name(hook))
    });
    vec![
        ("link", (state.0, format!("{}, driver {}", state.1, driver.as_deref().unwrap_or("unknown")))),
        ("MTU", mtu),
        ("VLAN offload", vlans),
        ("others", other_programs(name, &link)),
        ("plan", judged(plan)),
    ]
}

/// Exits with 2 if `run` would fail.
pub fn run(out: &mut impl Write, config: &Config, format: Format) -> Result<u8> {
    let mut names = config.sensor.interfaces.clone();
    if names.is_empty() {
        names = netlink::names().into_iter().filter(|name| name != "lo").collect();
    }
    let sections = names.into_iter().map(|name| (interface(&name, config), Some(name)));
    let mut failed = false;
    for (checks, name) in [(machine(config), None)].into_iter().chain(sections) {
        if format == Format::Text {
            writeln!(out, "{}", name.as_deref().unwrap_or("this machine"))?;
        }
        for (check, (status, message)) in checks {
            failed |= status == Status::Fail;
            match format {
                Format::Json => json_line(out, &Examination { check, interface: name.clone(), status, message })?,
                Format::Text => {
                    writeln!(out, "  {:<5} {check:<13} {message}", ["ok", "warn", "FAIL"][status as usize])?;
                }
            }
        }
    }
    Ok(if failed { 2 } else { 0 })
}
