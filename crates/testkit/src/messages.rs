//! BGP messages.

use std::net::{IpAddr, Ipv4Addr};

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn keepalive() -> Vec<u8> {
    message(4, &[])
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn ip(text: &str) -> Vec<u8> {
    octets(text.parse().expect("an address"))
}

/// Bytes preceded by their length in two octets.
pub fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// A path's wire form, with AS numbers of `width` octets.
pub fn path(text: &str, width: usize) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text.trim());
    while let Some(first) = rest.chars().next() {
        let (kind, end) = match first {
            '{' => (1, rest.find('}').expect("a closing brace") + 1),
            '(' => (3, rest.find(')').expect("a closing parenthesis") + 1),
            '[' => (4, rest.find(']').expect("a closing bracket") + 1),
            _ => (2, rest.find(['{', '(', '[']).unwrap_or(rest.len())),
        };
        let numbers: Vec<u32> =
            rest[..end].split(|c: char| !c.is_ascii_digit()).filter_map(|n| n.parse().ok()).collect();
        for segment in numbers.chunks(255) {
            bytes.extend([kind, segment.len() as u8]);
            bytes.extend(segment.iter().flat_map(|asn| asn.to_be_bytes().into_iter().skip(4 - width)));
        }
        rest = rest[end..].trim_start();
    }
    bytes
}

/// A prefix's wire form.
pub fn prefix(text: &str) -> Vec<u8> {
    let (address, length) = text.split_once('/').expect("a prefix");
    let length: u8 = length.parse().expect("a length");
    [&[length], &ip(address)[..usize::from(length).div_ceil(8)]].concat()
}

#[derive(Clone, Debug)]
pub struct Open {
    pub version: u8,
    pub asn: u32,
    pub hold_time: u16,
    pub id: Ipv4Addr,
    pub four_octet: bool,
    /// Capabilities beyond IPv4 and IPv6 unicast, in wire form.
    pub capabilities: Vec<u8>,
    /// Whether to use the long parameter lengths of RFC 9072.
    pub extended: bool,
}

pub fn open(asn: u32, id: &str) -> Open {
    let id = id.parse().expect("an identifier");
    Open { version: 4, asn, hold_time: 90, id, four_octet: true, capabilities: Vec::new(), extended: false }
}

impl Open {
    pub fn bytes(&self) -> Vec<u8> {
        let four_octet = if self.four_octet { [&[65, 4][..], &self.asn.to_be_bytes()].concat() } else { Vec::new() };
        let capabilities = [&[1, 4, 0, 1, 0, 1, 1, 4, 0, 2, 0, 1][..], &four_octet, &self.capabilities].concat();
        let size = capabilities.len() as u8;
        let parameters = if self.extended {
            [&[1, 255][..], &sized(&[&[2][..], &sized(&capabilities)].concat())].concat()
        } else {
            [&[size + 2, 2, size][..], &capabilities].concat()
        };
        let narrow = u16::try_from(self.asn).unwrap_or(23456).to_be_bytes();
        message(
            1,
            &[&[self.version][..], &narrow, &self.hold_time.to_be_bytes(), &self.id.octets(), &parameters].concat(),
        )
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Attribute {
    pub flags: u8,
    code: u8,
    value: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct Update {
    path: Option<String>,
    width: usize,
    /// The value of AS_PATH is filled in from `path`, if that is set.
    pub(crate) attributes: Vec<Attribute>,
    announced: Vec<String>,
    withdrawn: Vec<String>,
    raw_nlri: Vec<u8>,
    path_id: Option<u32>,
}

/// An announcement of 198.51.100.0/24 with this path.
pub fn update(path: &str) -> Update {
    end_of_rib().attribute(0x40, 1, &[0]).path(path).next_hop("192.0.2.1").prefixes(&["198.51.100.0/24"])
}

pub fn end_of_rib() -> Update {
    Update { width: 4, ..Update::default() }
}

impl Update {
    /// Sets an attribute, in place of any with the same code.
    pub fn attribute(mut self, flags: u8, code: u8, value: &[u8]) -> Self {
        self.path.take_if(|_| code == 2);
        match self.attributes.iter_mut().find(|attribute| attribute.code == code) {
            Some(attribute) => *attribute = Attribute { flags, code, value: value.to_vec() },
            None => return self.repeat(flags, code, value),
        }
        self
    }

    /// Adds an attribute at the end, whatever is there.
    pub fn repeat(mut self, flags: u8, code: u8, value: &[u8]) -> Self {
        self.attributes.push(Attribute { flags, code, value: value.to_vec() });
        self
    }

    pub fn without(mut self, code: u8) -> Self {
        self.attributes.retain(|attribute| attribute.code != code);
        self
    }

    pub fn path(self, path: &str) -> Self {
        Self { path: Some(path.to_owned()), ..self.attribute(0x40, 2, &[]) }
    }

    pub fn width(self, width: usize) -> Self {
        Self { width, ..self }
    }

    pub fn as4_path(self, text: &str) -> Self {
        self.attribute(0xc0, 17, &path(text, 4))
    }

    pub fn next_hop(self, address: &str) -> Self {
        self.attribute(0x40, 3, &ip(address))
    }

    pub fn med(self, med: u32) -> Self {
        self.attribute(0x80, 4, &med.to_be_bytes())
    }

    pub fn local_pref(self, preference: u32) -> Self {
        self.attribute(0x40, 5, &preference.to_be_bytes())
    }

    pub fn aggregator(self, asn: u32) -> Self {
        self.aggregator_at(asn, "203.0.113.1")
    }

    pub fn aggregator_at(self, asn: u32, id: &str) -> Self {
        let value = [&asn.to_be_bytes()[4 - self.width..], &ip(id)].concat();
        self.attribute(0xc0, 7, &value)
    }

    pub fn community(self, community: u32) -> Self {
        self.attribute(0xc0, 8, &community.to_be_bytes())
    }

    pub fn originator(self, id: &str) -> Self {
        self.attribute(0x80, 9, &ip(id))
    }

    pub fn clusters(self, ids: &[&str]) -> Self {
        self.attribute(0x80, 10, &ids.iter().flat_map(|id| ip(id)).collect::<Vec<_>>())
    }

    /// Announces through MP_REACH_NLRI alone.
    pub fn reach(self, afi: u16, safi: u8, next_hop: &[u8], nlri: &[u8]) -> Self {
        let value = [&afi.to_be_bytes()[..], &[safi, next_hop.len() as u8], next_hop, &[0], nlri].concat();
        self.prefixes(&[]).attribute(0x80, 14, &value)
    }

    /// IPv6 prefixes go into MP_REACH_NLRI.
    pub fn prefixes(self, prefixes: &[&str]) -> Self {
        Self { announced: prefixes.iter().map(ToString::to_string).collect(), ..self }
    }

    pub fn withdraw(self, prefixes: &[&str]) -> Self {
        Self { withdrawn: prefixes.iter().map(ToString::to_string).collect(), ..self }
    }

    pub fn raw_nlri(self, bytes: &[u8]) -> Self {
        Self { raw_nlri: bytes.to_vec(), ..self.prefixes(&[]) }
    }

    pub fn path_id(self, id: u32) -> Self {
        Self { path_id: Some(id), ..self }
    }

    fn nlri(&self, prefixes: &[String], v6: bool) -> Vec<u8> {
        let id: Vec<u8> = self.path_id.into_iter().flat_map(u32::to_be_bytes).collect();
        prefixes
            .iter()
            .filter(|text| text.contains(':') == v6)
            .flat_map(|text| [id.clone(), prefix(text)].concat())
            .collect()
    }

    pub fn attribute_bytes(&self) -> Vec<u8> {
        let mut attributes = self.attributes.clone();
        if let Some((text, slot)) = self.path.as_ref().zip(attributes.iter_mut().find(|attribute| attribute.code == 2))
        {
            slot.value = path(text, self.width);
        }
        let (reach, unreach) = (self.nlri(&self.announced, true), self.nlri(&self.withdrawn, true));
        if !reach.is_empty() {
            let value = [&[0, 2, 1, 16][..], &ip("2001:db8::1"), &[0], &reach].concat();
            attributes.push(Attribute { flags: 0x80, code: 14, value });
        }
        if !unreach.is_empty() {
            attributes.push(Attribute { flags: 0x80, code: 15, value: [&[0, 2, 1][..], &unreach].concat() });
        }
        let encode = |Attribute { flags, code, value }| match u8::try_from(value.len()) {
            Ok(length) if flags & 0x10 == 0 => [vec![flags, code, length], value].concat(),
            _ => [vec![flags | 0x10, code], sized(&value)].concat(),
        };
        attributes.into_iter().flat_map(encode).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (withdrawn, announced) = (self.nlri(&self.withdrawn, false), self.nlri(&self.announced, false));
        message(2, &[sized(&withdrawn), sized(&self.attribute_bytes()), announced, self.raw_nlri.clone()].concat())
    }
}

/// UPDATEs of about 90 bytes with `per_update` distinct /24s each, as in a table transfer from AS `first`.
/// `path` may replace the path of the UPDATE with a given number.
pub fn table(first: u32, updates: u32, per_update: u32, path: impl Fn(u32) -> Option<&'static str>) -> Vec<Vec<u8>> {
    let template = |text: &str| {
        update(text)
            .next_hop("192.0.2.200")
            .med(0)
            .attribute(0xc0, 8, &[0xfb, 0xf0, 0, 1, 0xfb, 0xf0, 0, 2])
            .raw_nlri(&vec![0; 4 * per_update as usize])
            .bytes()
    };
    let clean = template(&format!("{first} 3356 174 200000"));
    let build = |number: u32| {
        let mut bytes = path(number).map_or_else(|| clean.clone(), template);
        let nlri = bytes.len() - 4 * per_update as usize;
        // A MED of its own gives each UPDATE attributes of its own.
        bytes[nlri - 15..nlri - 11].copy_from_slice(&number.to_be_bytes());
        for (index, slot) in bytes[nlri..].chunks_mut(4).enumerate() {
            slot.copy_from_slice(&(0x1801_0000 + number * per_update + index as u32).to_be_bytes());
        }
        bytes
    };
    (0..updates).map(build).collect()
}

/// End-of-RIB for both families that [`open`] offers.
pub fn ends_of_rib() -> Vec<u8> {
    [end_of_rib().bytes(), message(2, &[0, 0, 0, 6, 0x80, 15, 3, 0, 2, 1])].concat()
}
