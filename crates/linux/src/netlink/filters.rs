//! TC filters, which is how a program is attached before Linux 6.6.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{Emitable, NLM_F_CREATE, NLM_F_ECHO, NLM_F_EXCL, NLM_F_REPLACE, ParseableParametrized};
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcHeader, TcMessage, TcOption};
use nix::libc;

use super::{ask, attributes};

const BPF: &str = "bpf";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcSide {
    Ingress,
    Egress,
}

impl TcSide {
    pub const BOTH: [Self; 2] = [Self::Ingress, Self::Egress];

    /// Names a BPF filter, or with priority 0 all filters.
    fn request(self, index: u32, priority: u16, handle: u32) -> TcMessage {
        let minor = if self == Self::Ingress { TcHandle::MIN_INGRESS } else { TcHandle::MIN_EGRESS };
        let mut request = TcMessage::with_index(index as i32);
        request.header.parent = TcHandle { major: TcHandle::CLSACT.major, minor };
        request.header.handle = handle.into();
        if priority != 0 {
            request.header.info = u32::from(priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
            request.attributes.push(TcAttribute::Kind(BPF.to_owned()));
        }
        request
    }
}

#[derive(Clone, Debug)]
pub struct TcFilter {
    pub priority: u16,
    pub handle: u32,
    pub kind: String,
    /// Only a BPF filter has a name.
    pub name: String,
    first_chain: bool,
}

/// Reads a filter, or a qdisc as far as it has the same fields.
fn parse(reply: &[u8]) -> Option<TcFilter> {
    let header = TcHeader::parse(reply).ok()?;
    let priority = (header.info >> 16) as u16;
    let handle = header.handle.into();
    let mut filter = TcFilter { priority, handle, kind: String::new(), name: String::new(), first_chain: true };
    for raw in attributes(reply, header.buffer_len()).filter(|raw| raw.kind() != libc::TCA_XSTATS) {
        if raw.kind() == libc::TCA_OPTIONS && filter.kind != BPF {
            continue;
        }
        match TcAttribute::parse_with_param(&raw, filter.kind.as_str()) {
            Ok(TcAttribute::Kind(kind)) => filter.kind = kind,
            Ok(TcAttribute::Chain(chain)) => filter.first_chain = chain == 0,
            Ok(TcAttribute::Options(options)) => {
                let name = |option: TcOption| match option {
                    TcOption::Bpf(TcFilterBpfOption::ProgName(name)) => Some(name),
                    _ => None,
                };
                filter.name = options.into_iter().find_map(name).unwrap_or_default();
            }
            _ => {}
        }
    }
    Some(filter)
}

fn list_all(index: u32, side: TcSide) -> io::Result<Vec<TcFilter>> {
    Ok(super::list(libc::RTM_GETTFILTER, &side.request(index, 0, 0))?.iter().filter_map(|reply| parse(reply)).collect())
}

/// The filters that a packet meets, in that order.
pub fn list(index: u32, side: TcSide) -> io::Result<Vec<TcFilter>> {
    // Each priority is listed once more by itself, with no handle.
    Ok(list_all(index, side)?.into_iter().filter(|filter| filter.first_chain && filter.handle != 0).collect())
}

/// Adds a filter, or with a handle that is not 0 puts the program in an old one's place in one step.
pub fn put(
    index: u32,
    side: TcSide,
    (priority, handle): (u16, u32),
    name: &str,
    program: BorrowedFd<'_>,
) -> io::Result<()> {
    let options = [
        TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
        TcFilterBpfOption::ProgName(name.to_owned()),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let mut request = side.request(index, priority, handle);
    request.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
    ask(libc::RTM_NEWTFILTER, if handle == 0 { NLM_F_CREATE | NLM_F_EXCL } else { NLM_F_REPLACE }, &request).map(drop)
}

/// Removes the BPF filters whose names pass a test, and returns how many there were.
pub fn remove(index: u32, side: TcSide, is_ours: impl Fn(&str) -> bool) -> io::Result<usize> {
    let ours: Vec<TcFilter> = list(index, side)?.into_iter().filter(|filter| is_ours(&filter.name)).collect();
    for filter in &ours {
        ask(libc::RTM_DELTFILTER, 0, &side.request(index, filter.priority, filter.handle))?;
    }
    Ok(ours.len())
}

/// Names whichever qdisc is where clsact would be.
fn ingress_qdisc(index: u32) -> TcMessage {
    let mut request = TcMessage::with_index(index as i32);
    request.header.parent = TcHandle::CLSACT;
    request
}

fn clsact(index: u32) -> TcMessage {
    let mut request = ingress_qdisc(index);
    request.header.handle = TcHandle { major: TcHandle::CLSACT.major, minor: 0 };
    request.attributes.push(TcAttribute::Kind("clsact".to_owned()));
    request
}

/// Returns whether the qdisc had to be made.
pub fn ensure_clsact(index: u32) -> io::Result<bool> {
    match ask(libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, &clsact(index)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|_| true),
    }
}

pub fn remove_clsact_if_unused(index: u32) -> io::Result<()> {
    if list_all(index, TcSide::Ingress)?.is_empty() && list_all(index, TcSide::Egress)?.is_empty() {
        ask(libc::RTM_DELQDISC, 0, &clsact(index))?;
    }
    Ok(())
}

/// Whether a plain `ingress` qdisc is where clsact would be. It takes egress filters too, and runs them on ingress.
pub fn has_ingress_qdisc(index: u32) -> bool {
    let replies = ask(libc::RTM_GETQDISC, NLM_F_ECHO, &ingress_qdisc(index));
    replies.iter().flatten().filter_map(|reply| parse(reply)).any(|qdisc| qdisc.kind == "ingress")
}
