//! BMP messages.

use std::net::{IpAddr, Ipv4Addr};

use super::{Open, START, Update, octets, open, sized};

pub fn bmp_message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[3][..], &(body.len() as u32 + 6).to_be_bytes(), &[kind], body].concat()
}

pub fn initiation(description: &str, name: &str) -> Vec<u8> {
    bmp_message(4, &[&[0, 1][..], &sized(description.as_bytes()), &[0, 2], &sized(name.as_bytes())].concat())
}

pub fn termination(reason: u8) -> Vec<u8> {
    bmp_message(5, &[0, 1, 0, 2, 0, reason])
}

/// One peer of a monitored router, in one view.
#[derive(Clone)]
pub struct BmpPeer {
    pub kind: u8,
    pub flags: u8,
    pub distinguisher: u64,
    /// The peer's, and then the router's.
    pub addresses: [IpAddr; 2],
    pub ports: [u16; 2],
    pub opens: [Open; 2],
}

/// The pre-policy view of 192.0.2.1 at the router 192.0.2.2, on the connection of `Tcp::v4(40000)`.
pub fn bmp_peer(peer_as: u32, own_as: u32) -> BmpPeer {
    BmpPeer {
        kind: 0,
        flags: 0,
        distinguisher: 0,
        addresses: [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host).into()),
        ports: [40000, 179],
        opens: [open(peer_as, "192.0.2.1"), open(own_as, "192.0.2.2")],
    }
}

/// One of several neighbours of AS64500 that all have the address `fe80::1`. Its AS is 64496 plus its number.
pub fn unnumbered_peer(number: u8) -> BmpPeer {
    let mut peer = bmp_peer(64496 + u32::from(number), 64500).between("fe80::1", "fe80::2");
    peer.opens[0].id = Ipv4Addr::new(10, 0, 0, number);
    peer
}

fn padded(address: IpAddr) -> Vec<u8> {
    [vec![0; if address.is_ipv4() { 12 } else { 0 }], octets(address)].concat()
}

impl BmpPeer {
    /// This peer between other addresses, which as IPv4 are the identifiers too.
    pub fn between(&self, peer: &str, own: &str) -> Self {
        let mut moved = Self { addresses: [peer, own].map(|text| text.parse().expect("an address")), ..self.clone() };
        for (open, address) in moved.opens.iter_mut().zip(moved.addresses) {
            open.id = if let IpAddr::V4(id) = address { id } else { open.id };
        }
        moved
    }

    pub fn flagged(&self, flags: u8) -> Self {
        Self { flags: self.flags | flags, ..self.clone() }
    }

    pub fn post_policy(&self) -> Self {
        self.flagged(0x40)
    }

    pub fn outbound(&self) -> Self {
        self.flagged(0x10)
    }

    pub fn vrf(&self, distinguisher: u64) -> Self {
        Self { kind: 1, distinguisher, ..self.clone() }
    }

    pub fn loc_rib(&self) -> Self {
        let own = &self.opens[1];
        let addresses = [Ipv4Addr::UNSPECIFIED.into(); 2];
        Self { kind: 3, flags: 0, addresses, ports: [0; 2], opens: [own.clone(), own.clone()], ..self.clone() }
    }

    pub fn message(&self, kind: u8, body: &[u8]) -> Vec<u8> {
        let (peer, flags) = (&self.opens[0], if self.addresses[0].is_ipv6() { self.flags | 0x80 } else { self.flags });
        let about = [&[self.kind, flags][..], &self.distinguisher.to_be_bytes(), &padded(self.addresses[0])].concat();
        bmp_message(
            kind,
            &[&about[..], &peer.asn.to_be_bytes(), &peer.id.octets(), &START.to_be_bytes(), &[0; 4], body].concat(),
        )
    }

    pub fn up(&self) -> Vec<u8> {
        let ([peer_port, own_port], [received, sent]) = (self.ports.map(u16::to_be_bytes), &self.opens);
        self.message(
            3,
            &[&padded(self.addresses[1])[..], &own_port, &peer_port, &sent.bytes(), &received.bytes()].concat(),
        )
    }

    pub fn down(&self, reason: u8, data: &[u8]) -> Vec<u8> {
        self.message(2, &[&[reason], data].concat())
    }

    pub fn routes(&self, update: &Update) -> Vec<u8> {
        self.message(0, &update.bytes())
    }

    pub fn mirror(&self, message: &[u8]) -> Vec<u8> {
        self.message(6, &[&[0, 0][..], &sized(message)].concat())
    }

    /// A mirrored message that the router treated as a withdrawal.
    pub fn errored(&self, message: &[u8]) -> Vec<u8> {
        self.message(6, &[&[0, 1, 0, 2, 0, 0, 0, 0][..], &sized(message)].concat())
    }
}
