//! Which peer a message is about, where its per-peer header alone does not say.

use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_wire::Open;
use bgp_inspect_wire::bmp::{PeerHeader, PeerReport, PeerUp};
use foldhash::{HashMap, HashSet};

use crate::session::monitored::PeerKey;

/// Marks the number of an instance that shares its distinguisher. No route distinguisher is of this type.
const SHARED: u64 = 0xff00 << 48;

#[derive(Debug, Default)]
pub(super) struct Instances {
    /// An instance is named by its peer type and distinguisher (RFC 7854 §4.2), and a Loc-RIB by its distinguisher and
    /// BGP identifier (RFC 9069 §6.1.1). Only the distinguisher joins the two, so the first to use one goes by it alone.
    /// By whether it is a Loc-RIB and the distinguisher, this has the rest of that first name, and whether another shares it.
    first: HashMap<(bool, Option<u64>), (u32, bool)>,
    /// The peers that are the router itself, under an address of its own.
    own: HashSet<PeerKey>,
}

/// Whether a Peer Up is for the routes that the router originates (RFC 7854 §8.2).
fn is_with_itself(header: &PeerHeader, up: &PeerUp<'_>) -> bool {
    let is_sender = || Open::parse(up.opens[1]).is_some_and(|own| (own.id, own.asn) == (header.id, header.asn));
    up.ports == [0; 2] && (up.local == header.address || is_sender())
}

impl Instances {
    /// `peers` is how many the feed has, and nothing here outgrows that.
    #[inline]
    pub fn key(&mut self, header: &PeerHeader, report: Option<&PeerReport<'_>>, peers: usize) -> PeerKey {
        let key = PeerKey::of(header);
        let is_plain = header.kind == 0 && self.own.is_empty() && !matches!(report, Some(PeerReport::Up(_)));
        if is_plain { key } else { self.refine(key, header, report, peers) }
    }

    #[inline(never)]
    fn refine(
        &mut self,
        mut key: PeerKey,
        header: &PeerHeader,
        report: Option<&PeerReport<'_>>,
        peers: usize,
    ) -> PeerKey {
        let rest = if key.loc_rib { header.id.to_bits() } else { header.kind.into() };
        let place = (key.loc_rib, key.vrf);
        let has_room = self.first.len() <= peers;
        match self.first.get_mut(&place) {
            _ if rest == 0 => {}
            Some((first, is_shared)) if *first != rest => {
                *is_shared = true;
                key.vrf = Some(key.vrf.unwrap_or(0) ^ SHARED ^ u64::from(rest) << 24);
            }
            // A router that changes its identifier takes the Loc-RIB down first.
            Some((_, false)) if key.loc_rib && matches!(report, Some(PeerReport::Down(_))) => {
                _ = self.first.remove(&place);
            }
            None if has_room => _ = self.first.insert(place, (rest, false)),
            _ => {}
        }
        if let Some(PeerReport::Up(up)) = report.filter(|_| !key.is_own()) {
            if is_with_itself(header, up) && self.own.len() <= peers {
                self.own.insert(key);
            } else {
                self.own.remove(&key);
            }
        }
        if self.own.contains(&key) {
            PeerKey { address: IpAddr::V4(Ipv4Addr::UNSPECIFIED), id: None, ..key }
        } else {
            key
        }
    }
}
