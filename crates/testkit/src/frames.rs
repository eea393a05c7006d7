//! TCP segments, and the frames and tunnels that carry them.

use std::net::{IpAddr, SocketAddr};

use super::{keepalive, octets, open};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

#[derive(Clone, Debug)]
pub struct Packet {
    pub src: SocketAddr,
    pub dst: SocketAddr,
    pub seq: u32,
    pub ack: u32,
    pub flags: u8,
    pub window: u16,
    pub ttl: u8,
    pub payload: Vec<u8>,
}

/// An IP packet. Checksums are left at zero, as offloads leave them wrong.
pub fn ip_packet(src: IpAddr, dst: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let length = |extra: usize| u16::try_from(payload.len() + extra).unwrap_or(0).to_be_bytes();
    let header = if src.is_ipv4() {
        [&[0x45, 0][..], &length(20), &[0, 7, 0, 0, 64, protocol, 0, 0]].concat()
    } else {
        [&[0x60, 0, 0, 0][..], &length(0), &[protocol, 64]].concat()
    };
    [&header, &octets(src), &octets(dst), payload].concat()
}

pub fn ethernet(kind: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1][..], &kind.to_be_bytes(), payload].concat();
    frame.resize(frame.len().max(60), 0xff);
    frame
}

pub fn ethertype(ip: &[u8]) -> u16 {
    if ip[0] >> 4 == 4 { 0x0800 } else { 0x86dd }
}

impl Packet {
    pub fn tcp(&self) -> Vec<u8> {
        let ports = [self.src.port().to_be_bytes(), self.dst.port().to_be_bytes()].concat();
        let [high, low] = self.window.to_be_bytes();
        let rest = [0x80, self.flags, high, low, 0, 0, 0, 0, 1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 1];
        [&ports[..], &self.seq.to_be_bytes(), &self.ack.to_be_bytes(), &rest, &self.payload].concat()
    }

    pub fn ip(&self) -> Vec<u8> {
        let mut packet = ip_packet(self.src.ip(), self.dst.ip(), 6, &self.tcp());
        packet[if self.src.is_ipv4() { 8 } else { 7 }] = self.ttl;
        packet
    }

    pub fn frame(&self) -> Vec<u8> {
        Wrapping::Plain.wrap(self)
    }

    /// The IP packet in fragments of at most `size` bytes of payload, a multiple of eight.
    pub fn fragments(&self, id: u16, size: usize) -> Vec<Vec<u8>> {
        let (tcp, src, dst) = (self.tcp(), self.src.ip(), self.dst.ip());
        let fragment = |(index, part): (usize, &[u8])| {
            let (position, more) = ((index * size) as u16, u16::from((index + 1) * size < tcp.len()));
            if src.is_ipv6() {
                let header = [[6, 0], (position | more).to_be_bytes(), [0, 0], id.to_be_bytes()].concat();
                return ethernet(0x86dd, &ip_packet(src, dst, 44, &[&header, part].concat()));
            }
            let mut packet = ip_packet(src, dst, 6, part);
            packet[4..8].copy_from_slice(&[id.to_be_bytes(), (position >> 3 | more << 13).to_be_bytes()].concat());
            ethernet(0x0800, &packet)
        };
        tcp.chunks(size).enumerate().map(fragment).collect()
    }
}

/// Both directions of a connection. Side 0 connects to side 1.
#[derive(Clone, Debug)]
pub struct Tcp {
    pub ends: [SocketAddr; 2],
    pub next: [u32; 2],
}

impl Tcp {
    pub fn new(client: &str, server: &str) -> Self {
        Self {
            ends: [client, server].map(|end| end.parse().expect("an address and port")),
            next: [1_000_000, 3_000_000_000],
        }
    }

    /// From 192.0.2.1 to 192.0.2.2.
    pub fn v4(port: u16) -> Self {
        Self::new(&format!("192.0.2.1:{port}"), "192.0.2.2:179")
    }

    pub fn v6(port: u16) -> Self {
        Self::new(&format!("[2001:db8::1]:{port}"), "[2001:db8::2]:179")
    }

    pub fn segment(&mut self, side: usize, flags: u8, payload: &[u8]) -> Packet {
        let (src, dst, seq, ack) = (self.ends[side], self.ends[1 - side], self.next[side], self.next[1 - side]);
        self.next[side] = seq.wrapping_add(payload.len() as u32 + u32::from(flags & (SYN | FIN) != 0));
        Packet { src, dst, seq, ack, flags, window: u16::MAX, ttl: 64, payload: payload.to_vec() }
    }

    pub fn send(&mut self, side: usize, payload: &[u8]) -> Packet {
        self.segment(side, ACK, payload)
    }

    /// Sends bytes in segments whose sizes `size` chooses.
    pub fn stream(&mut self, side: usize, mut bytes: &[u8], mut size: impl FnMut() -> usize) -> Vec<Packet> {
        let mut packets = Vec::new();
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(size().min(bytes.len()));
            packets.push(self.send(side, now));
            bytes = later;
        }
        packets
    }

    /// The handshake, these two OPENs and a KEEPALIVE each.
    pub fn greet(&mut self, [first, second]: [Vec<u8>; 2]) -> Vec<Packet> {
        let mut packets = vec![self.segment(0, SYN, &[]), self.segment(1, SYN | ACK, &[])];
        packets.extend([
            self.send(0, &first),
            self.send(1, &second),
            self.send(0, &keepalive()),
            self.send(1, &keepalive()),
        ]);
        packets
    }

    /// A session between two ASes, whose identifiers are their IPv4 addresses or else 192.0.2.1 and 192.0.2.2.
    pub fn establish(&mut self, asns: [u32; 2]) -> Vec<Packet> {
        let id = |side: usize| {
            if self.ends[side].is_ipv4() { self.ends[side].ip().to_string() } else { format!("192.0.2.{}", side + 1) }
        };
        self.greet([0, 1].map(|side| open(asns[side], &id(side)).bytes()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wrapping {
    Plain,
    Vlan(u16),
    QinQ,
    /// IPv4 options, or IPv6 extension headers.
    Options,
    ZeroLength,
    Pppoe,
    Mpls,
    Pseudowire,
    Gre,
    GreBridged,
    Erspan1,
    Erspan2,
    Erspan3,
    Vxlan(u32),
    Tzsp,
    Geneve(u32),
    VxlanGpe,
    MplsInUdp,
    NexusTag,
    CiscoMetadata,
    VnTag,
    FabricPath,
    /// With this many bytes of time.
    Arista(usize),
    Backbone,
    Snap,
}

impl Wrapping {
    pub const DIRECT: [Self; 7] =
        [Self::Plain, Self::Vlan(10), Self::QinQ, Self::Options, Self::ZeroLength, Self::Pppoe, Self::Mpls];
    pub const TUNNELS: [Self; 19] = [
        Self::Pseudowire,
        Self::Gre,
        Self::GreBridged,
        Self::Erspan1,
        Self::Erspan2,
        Self::Erspan3,
        Self::Vxlan(7),
        Self::Tzsp,
        Self::Geneve(7),
        Self::VxlanGpe,
        Self::MplsInUdp,
        Self::NexusTag,
        Self::CiscoMetadata,
        Self::VnTag,
        Self::FabricPath,
        Self::Arista(8),
        Self::Arista(6),
        Self::Backbone,
        Self::Snap,
    ];

    pub fn wrap(self, packet: &Packet) -> Vec<u8> {
        let (mut ip, v4) = (packet.ip(), packet.src.is_ipv4());
        let (kind, kind_bytes) = (ethertype(&ip), ethertype(&ip).to_be_bytes());
        let carried = |protocol: u8, header: &[u8], inner: &[u8]| {
            let ends = [[203, 0, 113, 1], [203, 0, 113, 2]].map(IpAddr::from);
            ethernet(0x0800, &ip_packet(ends[0], ends[1], protocol, &[header, inner].concat()))
        };
        let udp = |port: u16, header: &[u8]| {
            let length = ((8 + header.len() + packet.frame().len()) as u16).to_be_bytes();
            carried(17, &[&[0xc0, 0][..], &port.to_be_bytes(), &length, &[0; 2], header].concat(), &packet.frame())
        };
        let gre = |header: &[u8]| carried(47, header, &packet.frame());
        let tagged = |tag: u16, header: &[u8]| ethernet(tag, &[header, &kind_bytes, &packet.ip()].concat());
        match self {
            Self::Plain => ethernet(kind, &ip),
            Self::Vlan(id) => ethernet(0x8100, &[&id.to_be_bytes()[..], &kind_bytes, &ip].concat()),
            Self::QinQ => ethernet(0x88a8, &[&[0, 100, 0x81, 0, 0, 200][..], &kind_bytes, &ip].concat()),
            Self::Options if v4 => {
                ip = ip_packet(packet.src.ip(), packet.dst.ip(), 6, &[&[1; 8][..], &packet.tcp()].concat());
                ip[0] = 0x47;
                ethernet(kind, &ip)
            }
            Self::Options => {
                let headers = [&[60, 0][..], &[0; 6], &[6, 9], &[0; 78]].concat();
                ethernet(kind, &ip_packet(packet.src.ip(), packet.dst.ip(), 0, &[headers, packet.tcp()].concat()))
            }
            Self::ZeroLength => {
                ip[if v4 { 2..4 } else { 4..6 }].fill(0);
                ethernet(kind, &ip)
            }
            Self::Pppoe => {
                ethernet(0x8864, &[&[0x11, 0, 0, 1, 0, 0, 0, if v4 { 0x21 } else { 0x57 }][..], &ip].concat())
            }
            Self::Mpls => ethernet(0x8847, &[&[0, 1, 0, 64, 0, 2, 1, 64][..], &ip].concat()),
            Self::Pseudowire => ethernet(0x8847, &[&[0, 2, 1, 64, 0, 0, 0, 0][..], &packet.frame()].concat()),
            Self::Gre => carried(47, &[&[0xa0, 0][..], &kind_bytes, &[0; 8]].concat(), &ip),
            Self::GreBridged => gre(&[0, 0, 0x65, 0x58]),
            Self::Erspan1 => gre(&[0, 0, 0x88, 0xbe]),
            Self::Erspan2 => gre(&[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 0, 0, 1, 0, 0, 0, 0]),
            Self::Erspan3 => {
                gre(&[&[0x10, 0, 0x22, 0xeb, 0, 0, 0, 1, 0x20, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1][..], &[0; 8]].concat())
            }
            Self::Vxlan(vni) => udp(4789, &[[8, 0, 0, 0], (vni << 8).to_be_bytes()].concat()),
            Self::Tzsp => udp(37008, &[1, 0, 0, 1, 0, 10, 1, 0x55, 1]),
            Self::Geneve(vni) => {
                udp(6081, &[[2, 0, 0x65, 0x58], (vni << 8).to_be_bytes(), [1, 2, 3, 1], [9; 4]].concat())
            }
            Self::VxlanGpe => udp(4790, &[0x0c, 0, 0, 3, 0, 0, 7, 0]),
            Self::MplsInUdp => udp(6635, &[0, 2, 1, 64, 0, 0, 0, 0]),
            Self::NexusTag => tagged(0x8988, &[0, 1, 2, 3, 4, 5]),
            Self::CiscoMetadata => tagged(0x8909, &[1, 1, 0, 1, 0, 9]),
            Self::VnTag => tagged(0x8926, &[0x80, 1, 0, 2]),
            // Captures of it keep the frame check sequence.
            Self::FabricPath => ethernet(0x8903, &[&[0, 0x60][..], &packet.frame(), &[0; 4]].concat()),
            Self::Arista(size) => {
                tagged(0xd28b, &[&[0, 1, 0, if size == 8 { 0x10 } else { 0x20 }][..], &vec![1; size]].concat())
            }
            Self::Backbone => ethernet(0x88e7, &[&[0, 0, 0, 9][..], &packet.frame()].concat()),
            Self::Snap => tagged((ip.len() as u16 + 8).min(1500), &[0xaa, 0xaa, 3, 0, 0, 0]),
        }
    }
}

/// One session, as mirrors and offloads that add, strip and change tags would show it.
pub fn retagged(packets: &[Packet]) -> Vec<(&'static str, Vec<Vec<u8>>)> {
    use Wrapping::{Plain, QinQ, Vlan, Vxlan};
    let show = |wrappings: &dyn Fn(usize, bool) -> Vec<Wrapping>| {
        let copies = |(index, packet): (usize, &Packet)| {
            wrappings(index, packet.dst.port() == 179).iter().map(|wrapping| wrapping.wrap(packet)).collect::<Vec<_>>()
        };
        packets.iter().enumerate().flat_map(copies).collect()
    };
    vec![
        ("a tag on the way in", show(&|_, inward| vec![if inward { Vlan(10) } else { Plain }])),
        ("a tag on the way out", show(&|_, inward| vec![if inward { Plain } else { Vlan(10) }])),
        ("a tag for each direction", show(&|_, inward| vec![Vlan(if inward { 10 } else { 20 })])),
        ("a VNI for each direction", show(&|_, inward| vec![Vxlan(if inward { 10 } else { 20 })])),
        ("a tag on one copy", show(&|_, _| vec![Vlan(10), Plain])),
        ("an outer tag on one copy", show(&|_, _| vec![Vlan(200), QinQ])),
        ("a tag for each copy", show(&|_, _| vec![Vlan(10), Vlan(20)])),
        ("a tag that changes", show(&|index, _| vec![Vlan(if index < 7 { 10 } else { 20 })])),
        ("a tag that appears", show(&|index, _| vec![if index < 7 { Plain } else { Vlan(20) }])),
    ]
}
