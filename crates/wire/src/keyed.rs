//! Routes that are not IP prefixes, and are followed all the same: EVPN routes and flow specifications.
//!
//! In a table such a route goes by a hash of its key, and its attributes keep its bytes.

use std::fmt;

use ipnet::IpNet;

use crate::Reader;
use crate::evpn::EvpnRoute;
use crate::family::Family;
use crate::flowspec::FlowSpec;

#[derive(Clone, Copy, Debug)]
pub enum KeyedRoute<'a> {
    Evpn(u8, EvpnRoute<'a>),
    /// An EVPN route of a type that is not known. It is legal, and all of it is its key.
    OtherEvpn(u8, &'a [u8]),
    Flow(FlowSpec<'a>, &'a [u8]),
}

impl<'a> KeyedRoute<'a> {
    pub fn read(family: Family, rest: &mut Reader<'a>) -> Option<Self> {
        let first = rest.u8()?;
        if family == Family::EVPN {
            let value = rest.short_block()?;
            let known = || EvpnRoute::parse(first, value).map(|route| Self::Evpn(first, route));
            return if EvpnRoute::is_known(first) { known() } else { Some(Self::OtherEvpn(first, value)) };
        }
        let length = if first >= 0xf0 { u16::from_be_bytes([first & 0xf, rest.u8()?]) } else { first.into() };
        let value = rest.take(length.into())?;
        FlowSpec::parse(family, value).map(|spec| Self::Flow(spec, value))
    }

    pub fn destination(self) -> Option<IpNet> {
        match self {
            Self::Evpn(_, route) => route.destination(),
            Self::Flow(spec, _) => spec.destination(),
            Self::OtherEvpn(..) => None,
        }
    }

    /// FNV-1a of 128 bits. It is stored, so it must never change.
    pub fn hash(&self) -> u128 {
        let add = |hash: u128, bytes: &[u8]| {
            bytes.iter().fold(hash, |hash, byte| (hash ^ u128::from(*byte)).wrapping_mul(1 << 88 | 0x13b))
        };
        let start = 0x6c62_272e_07bb_0142_62b8_2175_6295_c58d;
        match *self {
            Self::Evpn(kind, route) => route.key().into_iter().fold(add(start, &[kind]), add),
            Self::OtherEvpn(kind, value) => add(add(start, &[kind]), value),
            Self::Flow(_, value) => add(start, value),
        }
    }
}

impl fmt::Display for KeyedRoute<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Evpn(_, route) => write!(f, "evpn {route}"),
            Self::OtherEvpn(kind, value) => write!(f, "evpn type {kind} 0x{}", hex::encode(value)),
            Self::Flow(spec, _) => spec.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(afi: u16, safi: u8, text: &str) -> Option<(String, u128)> {
        let bytes = hex::decode(text.replace(' ', "")).unwrap();
        KeyedRoute::read(Family { afi, safi }, &mut Reader(&bytes)).map(|route| (route.to_string(), route.hash()))
    }

    #[test]
    fn an_evpn_route_is_the_same_whatever_its_label_and_segment() {
        let mac = |esi: &str, mac: &str, label: &str| {
            read(
                25,
                70,
                &format!("0225 0000fbf400000001 {} 00000000 30 0200000000{mac} 20 0a000001 {label}", esi.repeat(10)),
            )
            .unwrap()
        };
        let (text, hash) = mac("00", "01", "000064");
        assert_eq!(text, "evpn type 2 (mac-ip) rd 64500:1 tag 0 mac 02:00:00:00:00:01 ip 10.0.0.1 vni 100 (label 6)");
        assert_eq!(mac("07", "01", "000000").1, hash);
        assert_ne!(mac("00", "02", "000064").1, hash);
        assert_eq!(read(25, 70, "0302 0000"), None);
        assert_eq!(read(25, 70, "0902 abcd").unwrap().0, "evpn type 9 0xabcd");
    }

    #[test]
    fn flow_specifications_are_read_in_order() {
        let text = |afi, hex| read(afi, 133, hex).map(|(text, _)| text);
        assert_eq!(
            text(1, "10 0118c00002 038106 04 0389 458b 911f90").unwrap(),
            "flow dst 192.0.2.0/24 protocol =6 port >=137&<=139,=8080"
        );
        assert_eq!(
            text(2, "0f 01200020010db8 026840123456789a").unwrap(),
            "flow dst 2001:db8::/32 src ::1234:5678:9a00:0/64-104"
        );
        for bad in ["08 038106 0118c00002", "06 038106 038111", "03 030106", "06 0121c0000200", "00"] {
            assert_eq!(text(1, bad), None, "{bad}");
        }
    }
}
