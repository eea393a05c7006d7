//! This machine's connections that are older than the sensor. Until one speaks, its socket is all that shows it.

use std::net::SocketAddr;
use std::time::Duration;

use bgp_inspect_capture::{Interface, OwnSockets};
use bgp_inspect_wire::Time;
use foldhash::HashSet;

/// How long a connection is remembered once its socket has gone.
const MEMORY: Duration = Duration::from_hours(1);

pub struct EarlierConnection {
    pub own: SocketAddr,
    pub other: SocketAddr,
    /// The link or VRF that the socket is bound to.
    pub interface: Option<Interface>,
    /// When the socket was found to be gone, if no other has taken its place.
    pub gone: Option<Time>,
}

#[derive(Default)]
pub struct EarlierConnections(Option<Vec<EarlierConnection>>);

impl EarlierConnections {
    /// Takes each listing that differs from the last. The first one says which connections are older.
    pub(super) fn note(&mut self, sockets: &OwnSockets, time: Time) {
        let connection = |(&[own, other], interface): (&[SocketAddr; 2], &Option<Interface>)| EarlierConnection {
            own,
            other,
            interface: interface.clone(),
            gone: None,
        };
        let all = self.0.get_or_insert_with(|| sockets.iter().map(connection).collect());
        let connected: HashSet<_> = sockets.iter().map(|(ends, link)| (ends.map(|end| end.ip()), link)).collect();
        all.retain_mut(|EarlierConnection { own, other, interface, gone }| {
            if gone.is_none() && sockets.contains_key(&[*own, *other]) {
                return true;
            }
            gone.get_or_insert(time);
            !connected.contains(&([own.ip(), other.ip()], interface))
        });
    }

    pub fn iter(&self, time: Time) -> impl Iterator<Item = &EarlierConnection> {
        self.0.iter().flatten().filter(move |connection| connection.gone.is_none_or(|gone| time - gone < MEMORY))
    }
}
