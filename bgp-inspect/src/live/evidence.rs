//! A small pcapng file for an alert: the two OPENs and the offending message, in rebuilt TCP segments.

use std::fs;
use std::io;
use std::net::IpAddr;
use std::path::Path;

use bytes::BufMut;

use crate::alerts::{Alert, Evidence};
use crate::session::Speaker;
use crate::time::Time;

const RAW_IP: u16 = 101;
const PREFIX: &str = "alert-";
const SUFFIX: &str = ".pcapng";
/// A file takes at least this much of the disk.
const BLOCK: u64 = 4096;

fn block(file: &mut Vec<u8>, kind: u32, mut body: Vec<u8>) {
    body.resize(body.len().next_multiple_of(4), 0);
    file.put_u32(kind);
    file.put_u32(body.len() as u32 + 12);
    file.put_slice(&body);
    file.put_u32(body.len() as u32 + 12);
}

fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let words = parts
        .iter()
        .flat_map(|part| part.chunks(2))
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    let sum = words.fold(0, |sum, word| ((sum + word) & 0xffff) + ((sum + word) >> 16));
    (!(sum as u16)).to_be_bytes()
}

fn packet(from: &Speaker, to: &Speaker, [seq, ack]: [u32; 2], payload: &[u8]) -> Vec<u8> {
    let mut tcp = Vec::new();
    for port in [from.port, to.port] {
        tcp.put_u16(port);
    }
    for word in [seq, ack, 0x5018_ffff, 0] {
        tcp.put_u32(word);
    }
    tcp.put_slice(payload);
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) if from.address.is_ipv4() && to.address.is_ipv4() => address.octets().to_vec(),
        IpAddr::V4(address) => address.to_ipv6_mapped().octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (addresses, length) = ([octets(from.address), octets(to.address)].concat(), tcp.len() as u16);
    let sum = checksum(&[&addresses, &[0, 6], &length.to_be_bytes(), &tcp]);
    tcp[16..18].copy_from_slice(&sum);
    let mut ip = Vec::new();
    if addresses.len() == 8 {
        for field in [0x4500, length + 20, 0, 0x4000, 0xff06] {
            ip.put_u16(field);
        }
        ip.put_slice(&checksum(&[&ip, &addresses]));
    } else {
        for field in [0x6000, 0, length, 0x06ff] {
            ip.put_u16(field);
        }
    }
    [ip, addresses, tcp].concat()
}

fn capture(alert: &Alert, evidence: &Evidence) -> Vec<u8> {
    let mut file = Vec::new();
    let comment =
        format!("Rebuilt by bgp-inspect: the messages are as seen, the TCP framing is not. {}", alert.headline());
    let mut section = [&0x1a2b_3c4d_u32.to_be_bytes()[..], &[0, 1, 0, 0], &[0xff; 8], &[0, 1]].concat();
    section.put_u16(comment.len() as u16);
    section.put_slice(comment.as_bytes());
    section.resize(section.len().next_multiple_of(4) + 4, 0);
    block(&mut file, 0x0a0d_0d0a, section);
    block(&mut file, 1, [&RAW_IP.to_be_bytes()[..], &[0; 6]].concat());

    let ends = [&evidence.link.sender, &evidence.link.receiver];
    let opens = [0, 1].map(|side| (side, ends[side].open.as_ref().map_or(&[][..], |open| &open.bytes)));
    let offender = (0, if *evidence.message == *opens[0].1 { &[][..] } else { &evidence.message });
    let mut next = [1_u32; 2];
    for (side, message) in opens.into_iter().chain([offender]) {
        for part in message.chunks(32 << 10) {
            let packet = packet(ends[side], ends[1 - side], [next[side], next[1 - side]], part);
            next[side] += part.len() as u32;
            let mut body = vec![0; 4];
            body.put_i64(alert.first.0);
            [packet.len() as u32; 2].into_iter().for_each(|length| body.put_u32(length));
            block(&mut file, 6, [body, packet].concat());
        }
    }
    file
}

/// Saves the file, after deleting our oldest ones to keep the directory within `cap` bytes.
pub fn save(directory: &Path, cap: u64, alert: &Alert, evidence: &Evidence) -> io::Result<()> {
    let bytes = capture(alert, evidence);
    let size = |length: u64| length.next_multiple_of(BLOCK);
    let ours = |entry: fs::DirEntry| {
        let name =
            entry.file_name().into_string().ok().filter(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX))?;
        Some((name, size(entry.metadata().ok()?.len())))
    };
    let mut files: Vec<(String, u64)> = fs::read_dir(directory)?.flatten().filter_map(ours).collect();
    files.sort_unstable_by(|a, b| b.cmp(a));
    let Some(mut room) = cap.checked_sub(size(bytes.len() as u64)) else {
        return Err(io::Error::other("it is larger than `evidence` in [limits]"));
    };
    for (name, size) in files {
        if size > room {
            fs::remove_file(directory.join(name))?;
        }
        room = room.saturating_sub(size);
    }
    let (link, stamp) = (&evidence.link, Time::now().to_string().replace(['-', ':'], ""));
    let name = format!("{PREFIX}{stamp}-{}-{}-{}{SUFFIX}", alert.rule, link.sender.address, link.receiver.address);
    let (draft, path) = (directory.join(".draft"), directory.join(name.replace(':', "_")));
    fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, path)).inspect_err(|_| _ = fs::remove_file(&draft))
}
