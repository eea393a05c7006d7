//! Capabilities, as an OPEN offers them and as CAPABILITY messages revise them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::nlri::Family;
use crate::words::printable;
use crate::{Asn, HEADER_LEN, Reader};

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGE: u8 = 6;
const MULTIPLE_LABELS: u8 = 8;
const ROLE: u8 = 9;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;
const ENHANCED_REFRESH: u8 = 70;
const LONG_LIVED_RESTART: u8 = 71;
const HOST_NAME: u8 = 73;

/// More families than any real speaker offers. It bounds what one speaker can make us store.
const MAX_FAMILIES: usize = 64;

/// What a speaker is to its neighbour (RFC 9234 §4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Role(pub u8);

impl Role {
    pub const PROVIDER: Self = Self(0);
    pub const ROUTE_SERVER: Self = Self(1);
    pub const ROUTE_SERVER_CLIENT: Self = Self(2);
    pub const CUSTOMER: Self = Self(3);
    pub const PEER: Self = Self(4);

    pub const ALL: [Self; 5] =
        [Self::CUSTOMER, Self::PEER, Self::PROVIDER, Self::ROUTE_SERVER, Self::ROUTE_SERVER_CLIENT];

    /// Whether a neighbour in this role may be sent only our own routes and our customers' (RFC 9234 §3.1).
    pub fn is_upstream(self) -> bool {
        matches!(self, Self::PROVIDER | Self::PEER | Self::ROUTE_SERVER)
    }

    /// The role as our configuration spells it.
    pub fn key(self) -> String {
        self.name().replace(' ', "-")
    }

    /// Reads the role as we spell it, or as a router does.
    pub fn named(word: &str) -> Option<Self> {
        match &*word.to_lowercase().replace(['_', ' '], "-") {
            "rs-server" => Some(Self::ROUTE_SERVER),
            "rs-client" => Some(Self::ROUTE_SERVER_CLIENT),
            word => Self::ALL.into_iter().find(|role| role.key() == word),
        }
    }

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

/// A speaker's wish that its routes in one family be kept while it restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RestartOffer {
    pub family: Family,
    /// The Restart Time, or the Long-Lived Stale Time.
    pub time: Duration,
    /// The F bit: it went on forwarding through the restart that has just happened.
    pub forwarding_preserved: bool,
}

/// RFC 4724 §3.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GracefulRestart {
    /// The R bit: the speaker has just restarted.
    pub restarted: bool,
    /// The N bit: a NOTIFICATION is a graceful end too (RFC 8538 §2).
    pub notification: bool,
    pub families: Vec<RestartOffer>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    pub four_octet_as: Option<Asn>,
    pub extended_messages: bool,
    pub enhanced_refresh: bool,
    pub multiple_labels: bool,
    /// The IPv4 families in which it takes an IPv6 next hop (RFC 8950 §4).
    pub ipv6_next_hops: Vec<Family>,
    pub families: Vec<Family>,
    add_path: Vec<(Family, u8)>,
    pub role: Option<Role>,
    /// Whether the OPEN names two different roles.
    pub conflicting_roles: bool,
    pub graceful_restart: Option<GracefulRestart>,
    /// RFC 9494 §3.1.
    pub long_lived_restart: Option<Vec<RestartOffer>>,
    pub host_name: Option<String>,
}

/// Whether a capability can have a value of this length. One that is not known can have any.
pub(super) fn fits(code: u8, length: usize) -> bool {
    match code {
        ROUTE_REFRESH | EXTENDED_MESSAGE | ENHANCED_REFRESH => length == 0,
        ROLE => length == 1,
        MULTIPROTOCOL | FOUR_OCTET_AS => length == 4,
        GRACEFUL_RESTART => length % 4 == 2,
        ADD_PATH => length.is_multiple_of(4),
        EXTENDED_NEXT_HOP => length.is_multiple_of(6),
        LONG_LIVED_RESTART => length.is_multiple_of(7),
        _ => true,
    }
}

fn family(high: u8, low: u8, safi: u8) -> Family {
    Family { afi: u16::from_be_bytes([high, low]), safi }
}

fn restart_offer([high, low, safi, flags]: [u8; 4], seconds: u32) -> RestartOffer {
    let time = Duration::from_secs(seconds.into());
    RestartOffer { family: family(high, low, safi), time, forwarding_preserved: flags & 0x80 != 0 }
}

impl Capabilities {
    pub(super) fn offer(&mut self, code: u8, value: &[u8]) {
        match (code, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) if self.families.len() < MAX_FAMILIES => {
                self.families.push(family(high, low, safi));
            }
            (EXTENDED_NEXT_HOP, _) => {
                let offers = value.as_chunks::<6>().0.iter().take(MAX_FAMILIES - self.ipv6_next_hops.len());
                self.ipv6_next_hops.extend(offers.map(|offer| family(offer[0], offer[1], offer[3])));
            }
            (MULTIPLE_LABELS, _) => self.multiple_labels = true,
            (EXTENDED_MESSAGE, _) => self.extended_messages = true,
            (ROLE, &[role]) => self.conflicting_roles |= *self.role.get_or_insert(Role(role)) != Role(role),
            (GRACEFUL_RESTART, &[high, low, ref families @ ..]) => {
                let seconds = u16::from_be_bytes([high & 0x0f, low]).into();
                let offers = families.as_chunks().0.iter().take(MAX_FAMILIES);
                let families = offers.map(|offer| restart_offer(*offer, seconds)).collect();
                self.graceful_restart =
                    Some(GracefulRestart { restarted: high & 0x80 != 0, notification: high & 0x40 != 0, families });
            }
            (FOUR_OCTET_AS, [_, _, _, _]) => _ = self.four_octet_as.get_or_insert(Asn::from_wire(value)),
            (ADD_PATH, _) => {
                for &[high, low, safi, mode] in value.as_chunks().0.iter().take(MAX_FAMILIES - self.add_path.len()) {
                    self.add_path.push((family(high, low, safi), mode));
                }
            }
            (ENHANCED_REFRESH, _) => self.enhanced_refresh = true,
            (LONG_LIVED_RESTART, _) => {
                let offer =
                    |&[ref head @ .., a, b, c]: &[u8; 7]| restart_offer(*head, u32::from_be_bytes([0, a, b, c]));
                self.long_lived_restart = Some(value.as_chunks().0.iter().take(MAX_FAMILIES).map(offer).collect());
            }
            (HOST_NAME, _) => self.host_name = Reader(value).short_block().map(printable),
            _ => {}
        }
    }

    fn retract(&mut self, code: u8, value: &[u8]) {
        match (code, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) => self.families.retain(|known| *known != family(high, low, safi)),
            (EXTENDED_NEXT_HOP, [high, low, _, safi, ..]) => {
                self.ipv6_next_hops.retain(|known| *known != family(*high, *low, *safi));
            }
            (EXTENDED_MESSAGE, _) => self.extended_messages = false,
            (ROLE, _) => {
                self.role = None;
                self.conflicting_roles = false;
            }
            (GRACEFUL_RESTART, _) => self.graceful_restart = None,
            (ADD_PATH, []) => self.add_path.clear(),
            (ADD_PATH, _) => {
                for &[high, low, safi, _] in value.as_chunks().0 {
                    self.add_path.retain(|(known, _)| *known != family(high, low, safi));
                }
            }
            (ENHANCED_REFRESH, _) => self.enhanced_refresh = false,
            (LONG_LIVED_RESTART, _) => self.long_lived_restart = None,
            _ => {}
        }
    }

    /// The width of AS numbers cannot change in a session, so that capability is left as it is.
    pub fn revise(&mut self, revision: Revision<'_>) {
        if revision.code != FOUR_OCTET_AS {
            self.retract(revision.code, revision.value);
            if revision.advertise {
                self.offer(revision.code, revision.value);
            }
        }
    }

    pub fn has_add_path(&self) -> bool {
        !self.add_path.is_empty()
    }

    /// The ADD-PATH offer (RFC 7911 §4).
    pub fn sends_path_ids(&self, family: Family) -> bool {
        self.add_path.iter().any(|&(offered, mode)| offered == family && matches!(mode, 2 | 3))
    }

    pub fn accepts_path_ids(&self, family: Family) -> bool {
        self.add_path.iter().any(|&(offered, mode)| offered == family && matches!(mode, 1 | 3))
    }
}

/// One change in a CAPABILITY message (draft-ietf-idr-dynamic-cap).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision<'a> {
    pub advertise: bool,
    pub code: u8,
    pub value: &'a [u8],
}

impl<'a> Revision<'a> {
    /// The changes in a message. FRR sends the draft's first form; later ones add a sequence number and
    /// acknowledgements, which change nothing. There are none if neither form fits.
    pub fn parse(message: &'a [u8]) -> Vec<Self> {
        let body = Reader(message.get(HEADER_LEN..).unwrap_or_default());
        Self::read_all(body, false).or_else(|| Self::read_all(body, true)).unwrap_or_default()
    }

    fn read_all(mut body: Reader<'a>, numbered: bool) -> Option<Vec<Self>> {
        let mut revisions = Vec::new();
        while let Some(flags) = body.u8() {
            let (code, value) = if numbered {
                body.u32()?;
                (body.u8()?, body.long_block()?)
            } else {
                (body.u8().filter(|code| *code != 0 && flags <= 1)?, body.short_block()?)
            };
            if flags & 0x80 == 0 {
                revisions.push(Self { advertise: flags & 1 == 0, code, value });
            }
        }
        Some(revisions)
    }

    pub fn changes_add_path(self) -> bool {
        self.code == ADD_PATH
    }

    /// The family that the speaker stops carrying, if this is such a change.
    pub fn removed_family(self) -> Option<Family> {
        match (self.advertise, self.code, self.value) {
            (false, MULTIPROTOCOL, &[high, low, _, safi]) => Some(family(high, low, safi)),
            _ => None,
        }
    }
}

/// The name of a code in the IANA registry.
pub(crate) fn name(code: u8) -> &'static str {
    match code {
        1 => "multiprotocol",
        2 => "route-refresh",
        3 | 130 => "outbound-route-filtering",
        5 => "extended-next-hop",
        6 => "extended-message",
        7 => "bgpsec",
        8 => "multiple-labels",
        9 => "role",
        64 => "graceful-restart",
        65 => "four-octet-as",
        66 | 67 => "dynamic-capability",
        68 | 131 => "multisession",
        69 => "add-path",
        70 => "enhanced-route-refresh",
        71 => "long-lived-graceful-restart",
        73 => "host-name",
        75 => "software-version",
        76 => "paths-limit",
        128 => "route-refresh-old",
        _ => "unknown",
    }
}

/// A capability's name, or its family if it is the multiprotocol one.
pub fn summary(code: u8, value: &[u8]) -> String {
    match (name(code), value) {
        ("unknown", _) => format!("capability {code}"),
        (_, &[high, low, _, safi]) if code == MULTIPROTOCOL => {
            Family { afi: u16::from_be_bytes([high, low]), safi }.to_string()
        }
        (name, _) => name.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use bgp_inspect_testkit::message;

    use super::*;

    #[test]
    fn both_forms_of_a_revision_are_read_and_an_acknowledgement_is_none() {
        let expected = [Revision { advertise: true, code: ADD_PATH, value: &[0, 1, 1, 3] }];
        assert_eq!(Revision::parse(&message(6, &[0, 69, 4, 0, 1, 1, 3])), expected);
        assert_eq!(Revision::parse(&message(6, &[0, 0, 0, 0, 0, 69, 0, 4, 0, 1, 1, 3])), expected);
        assert_eq!(Revision::parse(&message(6, &[0x40, 0, 0, 0, 7, 69, 0, 4, 0, 1, 1, 3])), expected);
        assert_eq!(Revision::parse(&message(6, &[0x80, 0, 0, 0, 7, 69, 0, 4, 0, 1, 1, 3])), []);
        assert_eq!(Revision::parse(&message(6, &[0, 69, 9, 0])), []);
    }
}
