//! Finds this machine's BGP connections that the programs do not see.
//!
//! A socket knows when it last sent and received data, and the kernel's table when it last saw any. Until a quiet
//! connection has carried some, its route is all there is to go by.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::time::Duration;

use bgp_inspect_capture::Monotonic;
use bgp_inspect_ebpf::maps::Key;
use bgp_inspect_wire::words::join;
use foldhash::HashMap;

use crate::attach::Attachments;
use crate::kernel::flows::FlowTable;
use crate::netlink::host;
use crate::netlink::host::{Host, Link};
use crate::netlink::sockets::LocalSocket;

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
    let routed = || host.links.get(&host::route(socket.local, socket.peer, socket.bound)?);
    bound.or_else(routed).filter(|link| !link.is_vrf())
}

/// When the programs last saw the local end send, and the peer.
fn last_seen(socket: &LocalSocket, flows: &FlowTable) -> [Option<Monotonic>; 2] {
    let (key, reversed) = socket.key();
    let [first, second] = flows.last_seen(&key);
    if reversed { [second, first] } else { [first, second] }
}

/// Whether a connection has carried data from before the first that the programs saw.
fn began_unseen(socket: &LocalSocket, flows: &FlowTable) -> bool {
    let (key, reversed) = socket.key();
    let [first, second] = flows.extent(&key);
    let seen = if reversed { [second, first] } else { [first, second] };
    socket.bytes.into_iter().zip(seen).any(|(carried, seen)| carried.wrapping_sub(seen).cast_signed() > 1)
}

/// What is known of how a connection began.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Beginning {
    /// The connection carried data while no agent ran.
    Missed,
    Settled,
}

#[derive(Default)]
pub struct Review {
    pub unwatched: Vec<Unwatched>,
    /// Connections that are watched now, and carried data before that while we were meant to be watching.
    pub missed: Vec<Key>,
}

type SocketName = (SocketAddr, SocketAddr, u32);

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
    /// The names of some links that are not watched, once they are needed.
    pub others: OnceCell<String>,
}

#[derive(Default)]
pub struct Suspects {
    suspicions: HashMap<SocketName, Suspicion>,
    beginnings: HashMap<SocketName, Beginning>,
}

impl Suspects {
    /// Takes the connections that are there at the start. An earlier agent watched until `absent_since`, if one did.
    pub fn new(sockets: &[LocalSocket], flows: &FlowTable, now: Monotonic, absent_since: Option<Monotonic>) -> Self {
        let beginning = |socket: &LocalSocket| {
            let mut directions = [socket.sent, socket.received].into_iter().zip(last_seen(socket, flows));
            let missed = directions.any(|(ago, seen)| {
                let carried = ago.map(|ago| now.earlier_by(ago));
                carried
                    .zip(absent_since)
                    .is_some_and(|(carried, since)| carried > since && seen.is_none_or(|seen| carried - seen > DELAY))
            });
            (socket.name(), if missed { Beginning::Missed } else { Beginning::Settled })
        };
        Self { suspicions: HashMap::default(), beginnings: sockets.iter().map(beginning).collect() }
    }

    pub fn is_calm(&self) -> bool {
        self.suspicions.is_empty()
    }

    pub fn review(&mut self, sockets: &[LocalSocket], lookout: &Lookout<'_>) -> Review {
        let before = std::mem::take(self);
        let mut review = Review::default();
        for socket in sockets {
            let name = socket.name();
            let mut suspicion = before.suspicions.get(&name).copied().unwrap_or_default();
            let mut beginning = before.beginnings.get(&name).copied();
            if let Some(unwatched) = lookout.examine(socket, &mut suspicion) {
                if lookout.now - *suspicion.since.get_or_insert(lookout.now) >= CONFIRMATION {
                    review.unwatched.push(unwatched);
                    beginning = Some(Beginning::Settled);
                }
                self.suspicions.insert(name, suspicion);
            } else if beginning
                .replace(Beginning::Settled)
                .map_or_else(|| began_unseen(socket, lookout.flows), |known| known == Beginning::Missed)
            {
                review.missed.push(socket.key().0);
            }
            self.beginnings.extend(beginning.map(|beginning| (name, beginning)));
        }
        review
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
        let Some(link) = link_of(socket, self.host) else {
            // Rules that go by a mark or a user hide the route from us. No hook sees a connection within one VRF device.
            let missed = suspicion.missed.iter().flatten().any(|missed| *missed > self.attachments.narrowed);
            let link =
                self.host.owner(socket.local.ip()).filter(|_| missed && self.host.owner(socket.peer.ip()).is_none())?;
            // A link that was just taken down has lost its routes too.
            let link = Some(link).filter(|link| link.carrier || link.is_loopback())?;
            let interface = link.name.clone();
            let remedy = self.explain(&[]).0;
            return Some(Unwatched { local: socket.local, peer: socket.peer, interface, remedy, overtaken: None });
        };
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
        let others = self.others.get_or_init(|| join(others.map(|link| &link.name).take(8), ", "));
        let remedy = if others.is_empty() {
            "its packets are encrypted, translated or offloaded before a hook sees them: watch a tunnel's inner interface".to_owned()
        } else {
            format!("some of its packets take another way, such as {others}: add that interface, or use `-i any`")
        };
        (remedy, None)
    }
}
