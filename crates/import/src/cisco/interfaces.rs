//! The addresses of a router's interfaces, and which of them belong to a VRF.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use crate::device::Device;

#[derive(Default)]
struct InterfaceStanza {
    nets: Vec<IpNet>,
    in_vrf: bool,
}

fn subnet(address: &str, rest: &[&str]) -> Option<IpNet> {
    let masked = || match *rest {
        ["peer", ..] => address.parse::<IpAddr>().ok().map(IpNet::from),
        [mask, ..] => Ipv4Net::with_netmask(address.parse().ok()?, mask.parse::<Ipv4Addr>().ok()?).ok().map(IpNet::V4),
        [] => None,
    };
    address.parse().ok().or_else(masked)
}

/// What the sessions of an instance go to and come from.
#[derive(Default)]
pub struct Reach {
    pub peers: Vec<IpNet>,
    /// Addresses, and the names of interfaces.
    pub sources: BTreeSet<String>,
}

impl Reach {
    fn uses(&self, interface: &str, net: IpNet) -> bool {
        self.sources.contains(interface)
            || self.sources.contains(&net.addr().to_string())
            || self.peers.iter().any(|peer| net.contains(peer) || peer.contains(&net.addr()))
    }
}

#[derive(Default)]
pub struct Interfaces(BTreeMap<String, InterfaceStanza>);

impl Interfaces {
    pub fn read(&mut self, name: &str, words: &[&str]) {
        let stanza = self.0.entry(name.to_owned()).or_default();
        match *words {
            ["vrf", name] | ["vrf", "forwarding" | "member", name] | ["ip", "vrf", "forwarding", name] => {
                stanza.in_vrf = name != "default";
            }
            // These forms give no address that is this router's alone.
            [.., "eui-64" | "anycast"] => {}
            ["ip" | "ipv4" | "ipv6", "address", address, ref rest @ ..] => stanza.nets.extend(subnet(address, rest)),
            ["no", "ip" | "ipv4" | "ipv6", "address", address, ref rest @ ..] => {
                stanza.nets.retain(|net| Some(*net) != subnet(address, rest));
            }
            _ => {}
        }
    }

    /// Recent versions of FRR do not say which VRF an interface is in. Then `guess` has what the default instance
    /// and the others reach, and an interface that neither uses is left out.
    pub fn share_out(self, device: &mut Device, guess: Option<[&Reach; 2]>) {
        for (name, InterfaceStanza { nets, in_vrf }) in self.0 {
            for net in nets {
                if in_vrf || guess.is_some_and(|[_, others]| others.uses(&name, net)) {
                    device.foreign.insert(net.addr());
                } else if name == "lo" || guess.is_none_or(|[default, _]| default.uses(&name, net)) {
                    device.subnets.push((name.clone(), net));
                }
            }
        }
    }
}
