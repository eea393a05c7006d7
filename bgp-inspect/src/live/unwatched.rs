//! Finds this machine's BGP connections that the programs do not see.
//!
//! A socket knows when it last sent and received data, and the kernel's table when it last saw any. Until a quiet
//! connection has carried some, its route is all there is to go by.

use std::net::SocketAddr;
use std::time::Duration;

use bgp_inspect_ebpf::maps::Key;
use foldhash::HashMap;

use super::attach::Attachments;
use super::kernel::flows::FlowTable;
use super::netlink::host::{self, Host, Link};
use super::netlink::sockets::LocalSocket;
use crate::time::Monotonic;
use crate::words::join;

/// How long before a socket takes data a hook may have seen it, and the step of a socket's clock.
const DELAY: Duration = Duration::from_millis(500);
const JIFFY: Duration = Duration::from_millis(20);
/// How long a connection must seem unwatched.
const CONFIRMATION: Duration = Duration::from_millis(1500);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unwatched {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// The link that its packets leave by.
    pub interface: String,
    pub remedy: String,
    /// A link on which another program runs ahead of ours.
    pub overtaken: Option<u32>,
}

/// The link that a connection's packets leave by.
pub fn link_of<'a>(socket: &LocalSocket, host: &'a Host) -> Option<&'a Link> {
    let bound = host.links.get(&socket.bound).filter(|link| !link.is_vrf());
    let routed = || host.links.get(&host::route(socket.local.ip(), socket.peer.ip(), socket.bound)?);
    // Only a connection to this machine itself is routed to a VRF device, and no hook sees that.
    bound.or_else(routed).filter(|link| !link.is_vrf())
}

/// When the programs last saw the local end send, and the peer.
fn last_seen(socket: &LocalSocket, flows: &FlowTable) -> [Option<Monotonic>; 2] {
    let octets = |end: SocketAddr| match end.ip() {
        std::net::IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        std::net::IpAddr::V6(address) => address.octets(),
    };
    let order = |end: SocketAddr| (end.port(), u128::from_ne_bytes(octets(end)));
    let reversed = order(socket.local) > order(socket.peer);
    let ends = if reversed { [socket.peer, socket.local] } else { [socket.local, socket.peer] };
    let key = Key { addresses: ends.map(octets), ports: ends.map(|end| end.port()), ..Key::default() };
    let [first, second] = flows.last_seen(&key);
    if reversed { [second, first] } else { [first, second] }
}

#[derive(Clone, Copy, Default)]
struct Suspicion {
    /// The latest data that was sent, and received, without being seen.
    missed: [Option<Monotonic>; 2],
    since: Option<Monotonic>,
}

pub struct Lookout<'a> {
    pub host: &'a Host,
    pub attachments: &'a Attachments,
    pub flows: &'a FlowTable,
    /// The clock before the sockets were listed.
    pub now: Monotonic,
}

#[derive(Default)]
pub struct Suspects(HashMap<(SocketAddr, SocketAddr, u32), Suspicion>);

impl Suspects {
    pub fn review(&mut self, sockets: &[LocalSocket], lookout: &Lookout<'_>) -> Vec<Unwatched> {
        let (before, mut found) = (std::mem::take(&mut self.0), Vec::new());
        for socket in sockets {
            let name = (socket.local, socket.peer, socket.bound);
            let mut suspicion = before.get(&name).copied().unwrap_or_default();
            let Some(unwatched) = lookout.examine(socket, &mut suspicion) else { continue };
            let since = *suspicion.since.get_or_insert(lookout.now);
            self.0.insert(name, suspicion);
            found.extend((lookout.now - since >= CONFIRMATION).then_some(unwatched));
        }
        found
    }
}

impl Lookout<'_> {
    fn examine(&self, socket: &LocalSocket, suspicion: &mut Suspicion) -> Option<Unwatched> {
        let seen = last_seen(socket, self.flows);
        for ((missed, ago), seen) in suspicion.missed.iter_mut().zip([socket.sent, socket.received]).zip(seen) {
            let carried = ago.map(|ago| self.now.earlier_by(ago)).or(*missed);
            *missed = carried.filter(|carried| seen.is_none_or(|seen| *carried - seen > DELAY));
        }
        let in_view = seen.iter().flatten().any(|seen| *seen > self.attachments.narrowed);
        if in_view && suspicion.missed == [None; 2] {
            return None;
        }
        let link = link_of(socket, self.host)?;
        let path = self.host.beneath(link);
        let since = path.iter().filter_map(|link| self.attachments.watched_since(link)).max();
        let (remedy, overtaken) = match since {
            None => (self.add(link), None),
            Some(since) if suspicion.missed.iter().flatten().any(|missed| *missed - since > JIFFY) => {
                self.explain(&path)
            }
            Some(_) => return None,
        };
        Some(Unwatched { local: socket.local, peer: socket.peer, interface: link.name.clone(), remedy, overtaken })
    }

    fn add(&self, link: &Link) -> String {
        let vrf = self.host.master(link).filter(|master| master.is_vrf());
        let aside = vrf.map_or(String::new(), |vrf| format!(" (the VRF device {} shows no packets)", vrf.name));
        format!("add {} to the interfaces{aside}, or use `-i any`", link.name)
    }

    /// Why a connection is missed although its route is watched.
    fn explain(&self, path: &[&Link]) -> (String, Option<u32>) {
        if let Some((link, other)) = path.iter().find_map(|link| Some((link, self.attachments.overtaker(link.index)?)))
        {
            let remedy = format!(
                "{other} runs ahead of ours on {} and ends the chain: reload the sensor to go first again, or have it return TC_ACT_UNSPEC",
                link.name
            );
            return (remedy, Some(link.index));
        }
        let is_watched =
            |link: &Link| self.host.beneath(link).iter().any(|link| self.attachments.watched_since(link).is_some());
        let may_carry = |link: &&Link| link.carrier && link.carries_ip() && !link.is_loopback() && !link.is_vrf();
        let is_covered = |link: &Link| {
            is_watched(link)
                || self.host.master(link).is_some_and(|master| self.attachments.watched_since(master).is_some())
        };
        let others = self.host.links.values().filter(may_carry).filter(|link| !is_covered(link));
        let others = join(others.map(|link| &link.name).take(8), ", ");
        let remedy = if others.is_empty() {
            "its packets are encrypted, translated or offloaded before a hook sees them: watch a tunnel's inner interface".to_owned()
        } else {
            format!("some of its packets take another way, such as {others}: add that interface, or use `-i any`")
        };
        (remedy, None)
    }
}
