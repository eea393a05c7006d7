//! Walks a frame's headers to the payload of a BGP segment, one header a step.

use crate::maps::{ACK, FIN, Key, NO_WINDOW, RST, SIGNED, SYN, TTL_LEAST, TTL_MOST};
use crate::numbers::{ether, port, protocol};
use crate::triage::Head;

/// The bytes that a step may look at: enough for the longest fixed header, IPv6.
pub const WINDOW: usize = 40;
/// The most headers, labels and tags that are followed in one frame.
pub const MAX_STEPS: u32 = 32;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub port: u16,
    /// Whether to look inside tunnels, pseudowires and the headers that switches add to a mirror.
    pub tunnels: bool,
}

/// What lies at the walk's offset. From `Payload` on, they end the walk.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layer {
    #[default]
    Ethernet,
    Vlan,
    /// A vendor's tag of this many bytes, with both types.
    Tag6,
    Tag8,
    Timestamp,
    FabricPath,
    Backbone,
    Llc,
    Pppoe,
    Mpls,
    /// IPv4 or IPv6, by the version field.
    Ip,
    Extension,
    Authentication,
    Fragment,
    Gre,
    Erspan3,
    Udp,
    TzspTag,
    Tcp,
    /// The payload of a segment to or from the BGP port.
    Payload,
    /// A protocol that cannot hold BGP, or a tunnel that is not to be opened.
    Other,
    /// A header that we do not know, so it may hold anything.
    Unknown,
    /// IPsec or MACsec.
    Encrypted,
    /// The frame ends inside a header.
    Cut,
}

/// The outermost IP fragment on the way. The walk goes on only through a first fragment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fragment {
    pub present: bool,
    pub more: bool,
    pub protocol: u8,
    pub id: u32,
    /// Where the data belongs in the datagram.
    pub position: u32,
    /// Where the data lies in the frame.
    pub start: u32,
    pub end: u32,
    /// Source first.
    pub key: Key,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Walk {
    pub layer: Layer,
    pub offset: u32,
    /// Where the innermost packet ends, by its own header.
    pub end: u32,
    /// Where the bytes at hand end: short of `end` in a truncated frame, and never in padding.
    pub captured: u32,
    /// Source first during the walk, and in canonical order once it reaches the payload.
    pub key: Key,
    /// The sender's index in `key`.
    pub side: u8,
    pub flags: u8,
    /// Of the innermost IP header.
    pub ttl: u8,
    pub seq: u32,
    pub ack: u32,
    /// The bytes of TCP options, which end at the payload, that [`Self::read_option`] has yet to look at.
    pub options: u32,
    pub fragment: Fragment,
    /// The latest EtherType, to name an unknown header by.
    pub ethertype: u16,
}

type Window = [u8; WINDOW];

#[inline(always)]
fn be16<const N: usize>(header: &[u8; N], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}

#[inline(always)]
fn be32<const N: usize>(header: &[u8; N], at: usize) -> u32 {
    u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
}

impl Layer {
    #[inline(always)]
    pub fn of_ethertype(kind: u16, options: Options) -> Self {
        match kind {
            ether::IPV4 | ether::IPV6 => Self::Ip,
            ether::VLAN | ether::QINQ | ether::OLD_QINQ | ether::OLD_QINQ_2 | ether::OLD_QINQ_3 => Self::Vlan,
            ether::PPPOE => Self::Pppoe,
            ether::MPLS | ether::MPLS_MULTICAST => Self::Mpls,
            ether::MACSEC => Self::Encrypted,
            _ if !options.tunnels || ether::is_control(kind) => Self::Other,
            ..=ether::MAX_LENGTH => Self::Llc,
            ether::VN_TAG => Self::Tag6,
            ether::NEXUS_TAG | ether::CISCO_METADATA | ether::E_TAG => Self::Tag8,
            ether::ARISTA => Self::Timestamp,
            ether::FABRICPATH => Self::FabricPath,
            ether::BACKBONE => Self::Backbone,
            ether::BRIDGED => Self::Ethernet,
            _ => Self::Unknown,
        }
    }

    #[inline(always)]
    pub fn of_ppp(kind: u16) -> Self {
        match kind {
            0x21 | 0x57 => Self::Ip,
            0x281 => Self::Mpls,
            _ => Self::Other,
        }
    }

    #[inline(always)]
    pub fn of_protocol(next: u8, options: Options) -> Self {
        match next {
            protocol::TCP => Self::Tcp,
            protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION => Self::Extension,
            protocol::AUTHENTICATION => Self::Authentication,
            protocol::FRAGMENT => Self::Fragment,
            protocol::UDP if options.tunnels => Self::Udp,
            protocol::GRE if options.tunnels => Self::Gre,
            protocol::IPV4 | protocol::IPV6 if options.tunnels => Self::Ip,
            protocol::MPLS if options.tunnels => Self::Mpls,
            protocol::ETHERNET if options.tunnels => Self::Ethernet,
            protocol::ESP => Self::Encrypted,
            _ => Self::Other,
        }
    }

    #[inline(always)]
    pub fn is_final(self) -> bool {
        self as u8 >= Self::Payload as u8
    }
}

impl Walk {
    /// Begins a frame that was `length` bytes on the wire, of which `captured` are at hand.
    #[inline(always)]
    pub fn begin(&mut self, layer: Layer, offset: u32, captured: u32, length: u32) {
        self.layer = layer;
        self.offset = offset;
        self.captured = captured;
        self.end = length;
        self.key.vlans = 0;
        self.key.vni = 0;
        self.fragment.present = false;
        self.ethertype = 0;
    }

    /// Notes a VLAN tag. VLAN 0 only carries a priority.
    #[inline(always)]
    pub fn tag(&mut self, control: u16) {
        let id = u64::from(control & 0xfff);
        if id != 0 {
            self.key.vlans = self.key.vlans << 12 | id;
        }
    }

    /// Takes the steps of the usual frame, which is untagged Ethernet, IP and TCP, straight from its head.
    /// With any other it stops early, and [`Self::step`] goes on from there.
    #[inline(always)]
    pub fn hurry(&mut self, frame: &(impl Head + ?Sized), options: Options) {
        let (Some(kind), Some(ip)) = (frame.bytes(12), frame.bytes::<WINDOW>(14)) else { return };
        let tcp = match (u16::from_be_bytes(*kind), ip[0]) {
            (ether::IPV4, 0x45) => {
                self.follow(14, ether::IPV4, options);
                self.ipv4(ip, options);
                frame.bytes::<20>(34)
            }
            (ether::IPV6, 0x60..=0x6f) => {
                self.follow(14, ether::IPV6, options);
                self.ipv6(ip, options);
                frame.bytes::<20>(54)
            }
            _ => None,
        };
        if let Some(header) = tcp.filter(|_| self.layer == Layer::Tcp) {
            self.tcp(header, options);
        }
    }

    /// Walks a whole frame on the host. Returns the last header that it read, and where that begins.
    pub fn run(&mut self, frame: &[u8], options: Options) -> (Layer, u32) {
        for _ in 0..MAX_STEPS {
            let header = (self.layer, self.offset);
            let rest = frame.get(self.offset as usize..).unwrap_or_default();
            let more = if let Some(window) = rest.first_chunk() {
                self.step(window, options)
            } else {
                let mut window = [0; WINDOW];
                window[..rest.len()].copy_from_slice(rest);
                self.step(&window, options)
            };
            if !more {
                return header;
            }
        }
        self.layer = Layer::Unknown;
        (self.layer, self.offset)
    }

    /// Reads the header at the offset. Bytes of the window beyond the frame may hold anything.
    /// Returns whether there is another step to take.
    #[inline(always)]
    pub fn step(&mut self, header: &Window, options: Options) -> bool {
        match self.layer {
            Layer::Ethernet => self.follow(14, be16(header, 12), options),
            Layer::Vlan => {
                self.tag(be16(header, 0));
                self.follow(4, be16(header, 2), options);
            }
            Layer::Tag6 => self.follow(6, be16(header, 4), options),
            Layer::Tag8 => self.follow(8, be16(header, 6), options),
            // Subtype 1. The version says whether the time has 64 bits or 48.
            Layer::Timestamp => match (be16(header, 0), header[3] >> 4) {
                (1, 1) => self.follow(14, be16(header, 12), options),
                (1, 2) => self.follow(12, be16(header, 10), options),
                _ => self.enter(4, Layer::Unknown),
            },
            Layer::FabricPath => self.enter_mirror(2, Layer::Ethernet),
            Layer::Backbone => self.enter_mirror(4, Layer::Ethernet),
            Layer::Llc if be32(header, 0) == 0xaaaa_0300 && be16(header, 4) == 0 => {
                self.follow(8, be16(header, 6), options);
            }
            Layer::Llc => self.enter(0, Layer::Other),
            Layer::Pppoe => self.enter(8, Layer::of_ppp(be16(header, 6))),
            Layer::Mpls => self.mpls(header, options),
            Layer::Ip if header[0] >> 4 == 4 => self.ipv4(header, options),
            Layer::Ip if header[0] >> 4 == 6 => self.ipv6(header, options),
            Layer::Ip => self.enter(1, Layer::Other),
            Layer::Extension => self.enter((u32::from(header[1]) + 1) * 8, Layer::of_protocol(header[0], options)),
            Layer::Authentication => self.enter((u32::from(header[1]) + 2) * 4, Layer::of_protocol(header[0], options)),
            Layer::Fragment => {
                self.enter(8, Layer::of_protocol(header[0], options));
                self.fragment(header[0], be32(header, 4), be16(header, 2) & !7, header[3] & 1 != 0);
            }
            Layer::Gre => self.gre(header, options),
            Layer::Erspan3 => self.erspan3(header),
            Layer::Udp => self.udp(header, options),
            Layer::TzspTag => match header[0] {
                0 => self.enter(1, Layer::TzspTag),
                1 => self.enter(1, Layer::Ethernet),
                _ => self.enter(2 + u32::from(header[1]), Layer::TzspTag),
            },
            Layer::Tcp => self.tcp(header, options),
            Layer::Payload | Layer::Other | Layer::Unknown | Layer::Encrypted | Layer::Cut => {}
        }
        !self.layer.is_final()
    }

    /// Steps over a header that names the next by its EtherType.
    #[inline(always)]
    fn follow(&mut self, length: u32, kind: u16, options: Options) {
        self.ethertype = kind;
        self.enter(length, Layer::of_ethertype(kind, options));
    }

    /// Steps over a header, unless the frame ends inside it.
    #[inline(always)]
    fn enter(&mut self, length: u32, next: Layer) {
        self.offset += length;
        self.layer = if self.offset <= self.captured { next } else { Layer::Cut };
    }

    /// Enters a mirrored frame. The VLANs that carried the mirror say nothing about the session.
    #[inline(always)]
    fn enter_mirror(&mut self, length: u32, next: Layer) {
        self.key.vlans = 0;
        self.enter(length, next);
    }

    /// Bounds the packet by its IP header. Segmentation offload leaves a length of 0, which means the rest.
    #[inline(always)]
    fn bound(&mut self, base: u32, length: u16) {
        if length != 0 {
            self.end = base + u32::from(length);
            self.captured = self.captured.min(self.end);
        }
    }

    #[inline(always)]
    fn mpls(&mut self, header: &Window, options: Options) {
        // Nothing names what follows the last label; its first nibble is the convention (RFC 4385 §2).
        match (header[2] & 1, header[4] >> 4) {
            (0, _) => self.enter(4, Layer::Mpls),
            (_, 4 | 6) => self.enter(4, Layer::Ip),
            _ if !options.tunnels => self.enter(4, Layer::Other),
            (_, 0) if be16(header, 4) == 0 => self.enter(8, Layer::Ethernet),
            _ => self.enter(4, Layer::Ethernet),
        }
    }

    #[inline(always)]
    fn ipv4(&mut self, header: &Window, options: Options) {
        let length = u32::from(header[0] & 0xf) * 4;
        if length < 20 {
            return self.enter(1, Layer::Other);
        }
        self.bound(self.offset, be16(header, 2));
        let mapped = |at: usize| (0xffff << 32 | u128::from(be32(header, at))).to_be_bytes();
        self.key.addresses = [mapped(12), mapped(16)];
        self.ttl = header[8];
        self.enter(length, Layer::of_protocol(header[9], options));
        let field = be16(header, 6);
        self.fragment(header[9], u32::from(be16(header, 4)), field << 3, field & 0x2000 != 0);
    }

    #[inline(always)]
    fn ipv6(&mut self, header: &Window, options: Options) {
        self.bound(self.offset + 40, be16(header, 4));
        self.ttl = header[7];
        self.key.addresses[0].copy_from_slice(&header[8..24]);
        self.key.addresses[1].copy_from_slice(&header[24..40]);
        self.enter(40, Layer::of_protocol(header[6], options));
    }

    #[inline(always)]
    fn fragment(&mut self, protocol: u8, id: u32, position: u16, more: bool) {
        if (position == 0 && !more) || self.layer.is_final() {
            return;
        }
        if !self.fragment.present {
            let (position, start, end) = (u32::from(position), self.offset, self.end);
            self.fragment = Fragment { present: true, more, protocol, id, position, start, end, key: self.key };
        }
        if position != 0 {
            self.layer = Layer::Other;
        }
    }

    #[inline(always)]
    fn gre(&mut self, header: &Window, options: Options) {
        let present = |bit: u8| u32::from(header[0] >> bit & 1);
        let (checksum, routing, key, sequence) = (present(7), present(6), present(5), present(4));
        let length = 4 * (1 + checksum + key + sequence);
        match be16(header, 2) {
            _ if routing != 0 || header[1] & 7 != 0 => self.enter(4, Layer::Other),
            // Type I has no header of its own, and is told from type II by having no sequence number.
            ether::ERSPAN_2 => self.enter_mirror(length + 8 * sequence, Layer::Ethernet),
            ether::ERSPAN_3 => self.enter_mirror(length, Layer::Erspan3),
            // A keepalive has no payload.
            0 => self.enter(4, Layer::Other),
            kind => {
                self.key.vlans = 0;
                self.follow(length, kind, options);
            }
        }
    }

    #[inline(always)]
    fn erspan3(&mut self, header: &Window) {
        let length = 12 + 8 * u32::from(header[11] & 1);
        match header[10] >> 2 & 0x1f {
            0 => self.enter(length, Layer::Ethernet),
            2 => self.enter(length, Layer::Ip),
            _ => self.enter(length, Layer::Unknown),
        }
    }

    #[inline(always)]
    fn udp(&mut self, header: &Window, options: Options) {
        let vni = (be32(header, 12) >> 8) + 1;
        match be16(header, 2) {
            port::VXLAN | port::LINUX_VXLAN if header[8] & 0x08 != 0 => {
                self.key.vni = vni;
                self.enter_mirror(16, Layer::Ethernet);
            }
            port::VXLAN_GPE => {
                self.key.vni = vni;
                let next = match header[11] {
                    1 | 2 => Layer::Ip,
                    0 | 3 => Layer::Ethernet,
                    _ => Layer::Unknown,
                };
                self.enter_mirror(16, next);
            }
            // RFC 8926 §3.4: version 0, the options' length in words, and an EtherType.
            port::GENEVE if header[8] >> 6 == 0 => {
                self.key.vni = vni;
                self.key.vlans = 0;
                self.follow(16 + 4 * u32::from(header[8]), be16(header, 10), options);
            }
            port::MPLS => self.enter_mirror(8, Layer::Mpls),
            port::GRE => self.enter_mirror(8, Layer::Gre),
            port::TZSP if header[8] == 1 && header[9] <= 1 && be16(header, 10) == 1 => {
                self.enter_mirror(12, Layer::TzspTag);
            }
            _ => self.enter(4, Layer::Other),
        }
    }

    #[inline(always)]
    fn tcp<const N: usize>(&mut self, header: &[u8; N], options: Options) {
        let (source, destination) = (be16(header, 0), be16(header, 2));
        let length = u32::from(header[12] >> 4) * 4;
        if source != options.port && destination != options.port {
            return self.enter(4, Layer::Other);
        }
        self.enter(20, if length < 20 { Layer::Other } else { Layer::Payload });
        if self.layer != Layer::Payload {
            return;
        }
        // The options need not have been captured: the sequence numbers still tell what was missed.
        self.offset += length - 20;
        if self.offset > self.end {
            self.layer = Layer::Other;
        }
        self.seq = be32(header, 4);
        self.ack = be32(header, 8);
        self.flags = header[13] & (FIN | SYN | RST | ACK)
            | (NO_WINDOW * u8::from(be16(header, 14) | u16::from(header[13] & SYN) == 0))
            | (TTL_LEAST * u8::from(self.ttl == 1))
            | (TTL_MOST * u8::from(self.ttl >= 254));
        self.options = length - 20;
        let [from, to] = self.key.addresses;
        let reversed = if source == destination {
            u128::from_ne_bytes(from) > u128::from_ne_bytes(to)
        } else {
            source > destination
        };
        self.side = u8::from(reversed);
        self.key.ports = if reversed { [destination, source] } else { [source, destination] };
        if reversed {
            self.key.addresses = [to, from];
        }
    }

    /// The payload bytes at hand, and those that the frame lacks.
    #[inline(always)]
    pub fn payload(&self) -> (u32, u32) {
        let present = self.captured.saturating_sub(self.offset);
        (present, self.end.saturating_sub(self.offset).saturating_sub(present))
    }

    /// Where the next option of a SYN begins, if one is left.
    #[inline(always)]
    pub fn next_option(&self) -> Option<u32> {
        (self.flags & SYN != 0 && self.options >= 2).then(|| self.offset.wrapping_sub(self.options))
    }

    /// Takes that option's first two bytes, and notes a signature in the flags (RFC 2385, RFC 5925).
    #[inline(always)]
    pub fn read_option(&mut self, [kind, length]: [u8; 2]) {
        self.flags |= (u8::from(kind == 19) | u8::from(kind == 29) << 1) << SIGNED.trailing_zeros();
        self.options = self.options.saturating_sub(match kind {
            1 => 1,
            2.. if length >= 2 => length.into(),
            _ => u32::MAX,
        });
    }
}
