//! Appends MRT records to a buffer. [`Decoder`](super::Decoder) reads each of them back.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;

use crate::bmp::Fidelity;

use super::{BGP4MP_ET, BMP, Bgp4mpHeader, DumpedRoute, IndexedPeer, MrtEncoding, TABLE_DUMP_V2};
use crate::path::Width;
use crate::side::{Side, Sides};
use crate::time::Time;
use crate::{Asn, put_long_block};

/// The length is filled in afterwards, so that the body is written in place.
#[inline]
fn record(out: &mut Vec<u8>, time: Time, kind: u16, subtype: u16, body: impl FnOnce(&mut Vec<u8>)) {
    out.put_u32((time.0.max(0) / 1_000_000).try_into().unwrap_or(u32::MAX));
    out.put_u16(kind);
    out.put_u16(subtype);
    out.put_u32(0);
    let start = out.len();
    if kind != TABLE_DUMP_V2 {
        out.put_u32(time.0.rem_euclid(1_000_000) as u32);
    }
    body(out);
    let length = (out.len() - start) as u32;
    (&mut out[start - 4..]).put_u32(length);
}

#[inline]
fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.put_u32(address.to_bits()),
        IpAddr::V6(address) => out.put_u128(address.to_bits()),
    }
}

/// A BGP message, as BGP4MP_ET. The peer is [`Side::First`].
#[inline]
pub fn message(out: &mut Vec<u8>, time: Time, header: Bgp4mpHeader, sender: Side, encoding: MrtEncoding, bytes: &[u8]) {
    let subtypes = if encoding.add_path { [[8, 9], [10, 11]] } else { [[1, 4], [6, 7]] };
    let subtype = Sides(subtypes)[sender][usize::from(encoding.width == Width::Four)];
    record(out, time, BGP4MP_ET, subtype, |out| {
        for Asn(asn) in header.asns.0 {
            match encoding.width {
                Width::Four => out.put_u32(asn),
                Width::Two => out.put_u16(asn.try_into().unwrap_or(Asn::TRANS.0 as u16)),
            }
        }
        let [peer, local] = header.addresses.0;
        // The record has one family for both addresses.
        let local = match (peer, local) {
            (IpAddr::V4(_), IpAddr::V6(_)) => Ipv4Addr::UNSPECIFIED.into(),
            (IpAddr::V6(_), IpAddr::V4(_)) => Ipv6Addr::UNSPECIFIED.into(),
            _ => local,
        };
        out.put_u16(header.interface);
        out.put_u16(if peer.is_ipv4() { 1 } else { 2 });
        put_address(out, peer);
        put_address(out, local);
        out.put_slice(bytes);
    });
}

/// A BMP message, as [`Record::Bmp`](super::Record::Bmp) describes.
pub fn bmp(out: &mut Vec<u8>, time: Time, source: &str, name: &str, fidelity: Fidelity, message: &[u8]) {
    record(out, time, BMP, 1, |out| {
        out.put_u8(fidelity as u8);
        put_long_block(out, source.as_bytes());
        put_long_block(out, name.as_bytes());
        out.put_slice(message);
    });
}

/// The record that begins a table dump. It has room for 65,535 peers.
pub fn peer_index(out: &mut Vec<u8>, time: Time, collector: Ipv4Addr, view: &str, peers: &[IndexedPeer]) {
    record(out, time, TABLE_DUMP_V2, 1, |out| {
        out.put_u32(collector.to_bits());
        put_long_block(out, view.as_bytes());
        out.put_u16(peers.len() as u16);
        for peer in peers {
            out.put_u8(2 | u8::from(peer.address.is_ipv6()));
            out.put_u32(peer.id.map_or(0, Ipv4Addr::to_bits));
            put_address(out, peer.address);
            out.put_u32(peer.asn.0);
        }
    });
}

/// A RIB record with one entry, whose attributes must have 4-octet AS numbers. `peer` is a place in the index.
pub fn route(out: &mut Vec<u8>, time: Time, sequence: u32, peer: u16, route: DumpedRoute<'_>) {
    let DumpedRoute { encoding: MrtEncoding { add_path, .. }, family, nlri, attributes } = route;
    let (path_id, prefix) = nlri.split_at(if add_path { nlri.len().min(4) } else { 0 });
    let generic = !matches!((family.afi, family.safi), (1 | 2, 1 | 2));
    let subtype = if generic { 6 } else { 2 * family.afi + u16::from(family.safi) - 1 };
    record(out, time, TABLE_DUMP_V2, subtype + if add_path { 6 } else { 0 }, |out| {
        out.put_u32(sequence);
        if generic {
            out.put_u16(family.afi);
            out.put_u8(family.safi);
            out.put_slice(path_id);
        }
        out.put_slice(prefix);
        out.put_u16(1);
        out.put_u16(peer);
        out.put_u32((time.0 / 1_000_000) as u32);
        if !generic {
            out.put_slice(path_id);
        }
        put_long_block(out, attributes);
    });
}
