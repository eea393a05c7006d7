//! The three kinds of community, each as text. Bytes that make no whole one are left out.

use std::net::Ipv6Addr;

use super::value::number;
use crate::PathAttributes;
use crate::text::{Colons, Distinguisher, raw};

/// The name of a well-known community.
pub fn well_known(community: u32) -> Option<&'static str> {
    Some(match community.checked_sub(0xffff_0000)? {
        0 => "graceful-shutdown",
        1 => "accept-own",
        6 => "llgr-stale",
        7 => "no-llgr",
        666 => "blackhole",
        0xff01 => "no-export",
        0xff02 => "no-advertise",
        0xff03 => "no-export-subconfed",
        0xff04 => "no-peer",
        _ => return None,
    })
}

pub fn plain(value: &[u8]) -> impl Iterator<Item = String> {
    let text = |community: u32| {
        well_known(community).map_or_else(|| format!("{}:{}", community >> 16, community as u16), str::to_owned)
    };
    value.as_chunks().0.iter().copied().map(u32::from_be_bytes).map(text)
}

pub fn large(value: &[u8]) -> impl Iterator<Item = String> {
    value
        .as_chunks::<12>()
        .0
        .iter()
        .map(|one| format!("{}:{}:{}", number(&one[..4]), number(&one[4..8]), number(&one[8..])))
}

/// A route's plain, extended and large communities.
pub fn all(route: &PathAttributes<'_>) -> impl Iterator<Item = String> {
    plain(route.communities[0]).chain(extended(route.communities[1])).chain(large(route.communities[2]))
}

/// A community as a person types it, in the form that [`all`] gives.
pub fn parse(text: &str) -> Result<String, String> {
    let text = text.trim().to_lowercase().replace('_', "-");
    let numbers: Option<Vec<u32>> = text.split(':').map(|part| part.parse().ok()).collect();
    let names = (0xffff_0000..=u32::MAX).filter_map(well_known);
    let is_extended = text.starts_with("0x")
        || text == "default-gateway"
        || text.split_once(':').is_some_and(|(kind, rest)| kind.starts_with(char::is_alphabetic) && !rest.is_empty());
    match numbers.as_deref() {
        Some(&[high @ ..=0xffff, low @ ..=0xffff]) => Ok(plain(&(high << 16 | low).to_be_bytes()).collect()),
        Some([first, second, third]) => Ok(format!("{first}:{second}:{third}")),
        None if is_extended || { names }.any(|name| name == text) => {
            Ok(text.strip_prefix("target:").map_or(text.clone(), |rest| format!("rt:{rest}")))
        }
        _ => Err(format!("`{text}` is not a community: write one such as 64500:1, 64500:1:2, no-export or rt:64500:1")),
    }
}

/// A tunnel type of RFC 9012.
pub(super) fn tunnel_name(kind: u16) -> String {
    let known = match kind {
        1 => "l2tpv3",
        2 => "gre",
        7 => "ip-in-ip",
        8 => "vxlan",
        9 => "nvgre",
        10 => "mpls",
        11 => "mpls-in-gre",
        12 => "vxlan-gpe",
        13 => "mpls-in-udp",
        15 => "sr-policy",
        19 => "geneve",
        _ => return kind.to_string(),
    };
    known.to_owned()
}

fn one_extended(bytes: [u8; 8]) -> String {
    let [kind, subtype, ref value @ ..] = bytes;
    let pair = Distinguisher(u64::from(kind & 3) << 48 | number(value));
    let rate = || format!("{}:{}", number(&value[..2]), f32::from_bits(number(&value[2..]) as u32));
    match (kind, subtype) {
        (0..=2, 2) => format!("rt:{pair}"),
        (0..=2, 3) => format!("soo:{pair}"),
        (0 | 0x40, 4) => format!("bandwidth:{}", rate()),
        (0..=2, 5) => format!("ospf-domain:{pair}"),
        (0 | 2, 9) => format!("source-as:{pair}"),
        (1, 0x0b) => format!("vrf-import:{pair}"),
        (3, 0x0b) => {
            format!("color:{}:flags={:#x}", number(&value[2..]), number(&value[..2])).replace(":flags=0x0", "")
        }
        (3, 0x0c) => format!("encapsulation:{}", tunnel_name(number(&value[4..]) as u16)),
        (3, 0x0d) => "default-gateway".to_owned(),
        (0x43, 0) if value[5] < 3 => format!("rpki:{}", ["valid", "not-found", "invalid"][usize::from(value[5])]),
        (6, 0) => format!("mac-mobility:{}{}", number(&value[2..]), if value[0] & 1 == 0 { "" } else { ":sticky" }),
        (6, 1) => {
            format!("esi-label:{}:{}-active", number(&value[3..]), if value[0] & 1 == 0 { "all" } else { "single" })
        }
        (6, 2) => format!("es-import:{}", Colons(value)),
        (6, 3) => format!("router-mac:{}", Colons(value)),
        (0x80, 6) => format!("traffic-rate-bytes:{}", rate()),
        (0x80, 0x0c) => format!("traffic-rate-packets:{}", rate()),
        (0x80, 7) => {
            format!("traffic-action:{}", ["none", "continue", "sample", "sample+continue"][usize::from(value[5] & 3)])
        }
        (0x80..=0x82, 8) => format!("redirect:{pair}"),
        (0x80, 9) => format!("traffic-marking:{}", value[5] & 0x3f),
        _ => raw(&bytes),
    }
}

pub fn extended(value: &[u8]) -> impl Iterator<Item = String> {
    value.as_chunks().0.iter().copied().map(one_extended)
}

/// RFC 5701.
pub fn extended_ipv6(value: &[u8]) -> impl Iterator<Item = String> {
    value.as_chunks::<20>().0.iter().map(|one| match *one {
        [0, subtype @ (2 | 3), ref address @ .., high, low] => {
            format!(
                "{}:[{}]:{}",
                if subtype == 2 { "rt" } else { "soo" },
                Ipv6Addr::from(*address),
                number(&[high, low])
            )
        }
        _ => raw(one),
    })
}
