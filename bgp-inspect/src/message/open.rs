//! OPEN and its capabilities.

use std::net::Ipv4Addr;

use super::nlri::Family;
use super::{Asn, HEADER_LEN, Reader};
use crate::words::printable;

/// What a speaker is to its neighbour (RFC 9234 §4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Role(pub u8);

impl Role {
    pub const PROVIDER: Self = Self(0);
    pub const ROUTE_SERVER: Self = Self(1);
    pub const ROUTE_SERVER_CLIENT: Self = Self(2);
    pub const CUSTOMER: Self = Self(3);
    pub const PEER: Self = Self(4);

    /// The role that the other end must have.
    pub fn counterpart(self) -> Option<Self> {
        let roles = [Self::CUSTOMER, Self::ROUTE_SERVER_CLIENT, Self::ROUTE_SERVER, Self::PROVIDER, Self::PEER];
        roles.get(usize::from(self.0)).copied()
    }

    pub fn name(self) -> &'static str {
        let names = ["provider", "route server", "route-server client", "customer", "peer"];
        names.get(usize::from(self.0)).unwrap_or(&"unassigned")
    }
}

#[derive(Clone, Debug)]
pub struct Open {
    /// The whole message, kept for evidence and for the state file.
    pub bytes: Box<[u8]>,
    pub version: u8,
    /// From the 4-octet capability, if it is there.
    pub asn: Asn,
    pub hold_time: u16,
    pub id: Ipv4Addr,
    pub four_octet_as: bool,
    pub extended_messages: bool,
    pub families: Vec<Family>,
    add_path: Vec<(Family, u8)>,
    pub role: Option<Role>,
    /// Whether it names two different roles.
    pub conflicting_roles: bool,
    pub host_name: Option<String>,
    /// Whether the optional parameters fail to add up. Capabilities after the break are unknown.
    pub broken: bool,
}

/// More families than any real speaker offers. It bounds what one OPEN can make us store.
const MAX_FAMILIES: usize = 64;

impl Open {
    pub fn parse(message: &[u8]) -> Option<Self> {
        let mut body = Reader(message.get(HEADER_LEN..)?);
        let mut open = Self {
            bytes: message.into(),
            version: body.u8()?,
            asn: Asn(body.u16()?.into()),
            hold_time: body.u16()?,
            id: body.array()?.into(),
            four_octet_as: false,
            extended_messages: false,
            families: Vec::new(),
            add_path: Vec::new(),
            role: None,
            conflicting_roles: false,
            host_name: None,
            broken: false,
        };
        open.broken = open.parameters(body).is_none();
        if open.families.is_empty() {
            open.families.push(Family::IPV4);
        }
        Some(open)
    }

    fn parameters(&mut self, mut body: Reader<'_>) -> Option<()> {
        let length = body.u8()?;
        // RFC 9072 §2: the type of the first parameter signals the extended form, whatever the length says.
        let extended = length != 0 && body.0.first() == Some(&255);
        let mut parameters =
            Reader(if extended { body.u8().and_then(|_| body.long_block()) } else { body.take(length.into()) }?);
        while let Some(kind) = parameters.u8() {
            let mut value = Reader(if extended { parameters.long_block() } else { parameters.short_block() }?);
            while kind == 2 && !value.is_empty() {
                self.capability(value.u8()?, value.short_block()?);
            }
        }
        body.is_empty().then_some(())
    }

    fn capability(&mut self, code: u8, value: &[u8]) {
        match (code, value) {
            (1, &[high, low, _, safi]) if self.families.len() < MAX_FAMILIES => {
                self.families.push(Family { afi: u16::from_be_bytes([high, low]), safi });
            }
            (6, _) => self.extended_messages = true,
            (9, &[role]) => self.conflicting_roles |= *self.role.get_or_insert(Role(role)) != Role(role),
            (65, [_, _, _, _]) if !self.four_octet_as => (self.four_octet_as, self.asn) = (true, Asn::from_wire(value)),
            (69, _) => {
                for &[high, low, safi, mode] in value.as_chunks().0.iter().take(MAX_FAMILIES - self.add_path.len()) {
                    self.add_path.push((Family { afi: u16::from_be_bytes([high, low]), safi }, mode));
                }
            }
            (73, _) => self.host_name = Reader(value).short_block().map(printable),
            _ => {}
        }
    }

    /// The ADD-PATH offer (RFC 7911 §4).
    pub fn sends_path_ids(&self, family: Family) -> bool {
        self.add_path.iter().any(|&(offered, mode)| offered == family && matches!(mode, 2 | 3))
    }

    pub fn accepts_path_ids(&self, family: Family) -> bool {
        self.add_path.iter().any(|&(offered, mode)| offered == family && matches!(mode, 1 | 3))
    }
}
