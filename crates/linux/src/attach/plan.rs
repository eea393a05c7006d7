//! Chooses the hook for a link. Left to choose, it changes nothing that a router depends on, now or later.

use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_wire::address::is_link_local;

use crate::error::{Result, refuse};
use crate::kernel::has_tcx;
use crate::netlink::filters;
use crate::netlink::host::Link;
use crate::settings::TapSettings;

pub fn hook_name(hook: Hook) -> &'static str {
    match hook {
        Hook::Xdp => "xdp",
        Hook::XdpGeneric => "xdp-generic",
        Hook::Auto | Hook::Tc => "tc",
    }
}

/// What a link does besides taking a mirror's frames.
fn other_duty(link: &Link) -> Option<&'static str> {
    if link.master.is_some() {
        Some("it belongs to a bond, bridge or VRF")
    } else if link.is_bond() || !link.members.is_empty() || link.kind == "bridge" {
        Some("XDP would limit which members it can have")
    } else if !link.children.is_empty() || link.addresses.iter().any(|address| !is_link_local(*address)) {
        Some("it carries this machine's own traffic too")
    } else {
        None
    }
}

/// The ingress hook for a link, and why. `ours` says that any XDP program on it is one that we pinned.
/// `incidental` says that only `any` has brought the link in.
pub fn choose(link: &Link, settings: &TapSettings, incidental: bool, ours: bool) -> Result<(Hook, String)> {
    let name = &link.name;
    if !has_tcx() && !settings.span && filters::has_ingress_qdisc(link.index) {
        refuse!("{name} has an `ingress` qdisc, which keeps this kernel from showing egress: replace it with `clsact`");
    }
    let obstacle = match link.xdp_program.filter(|_| !ours) {
        Some(id) => Some(format!("another XDP program (id {id}) is attached")),
        None => (!link.is_ethernet()).then(|| "the link has no Ethernet header".to_owned()),
    };
    Ok(match (settings.hook, obstacle) {
        _ if incidental && (link.is_loopback() || !link.is_ethernet()) => {
            (Hook::Tc, "XDP is for Ethernet ports".to_owned())
        }
        (Hook::Xdp | Hook::XdpGeneric, Some(obstacle)) => {
            refuse!("cannot use XDP on {name}, as {obstacle}: use --hook tc")
        }
        (Hook::Auto, Some(obstacle)) => (Hook::Tc, obstacle),
        (Hook::Auto, None) if !settings.span => {
            (Hook::Tc, "XDP can reset a router's link, turn its offloads off and limit its MTU".to_owned())
        }
        (Hook::Auto, None) => {
            match other_duty(link).or(incidental.then_some("`any` may include links that are no span ports")) {
                Some(duty) => (Hook::Tc, duty.to_owned()),
                None => (Hook::Xdp, "a span port carries no traffic that a reset could harm".to_owned()),
            }
        }
        (asked, _) => (asked, "it was asked for".to_owned()),
    })
}
