//! TC filters, which is how a program is attached before Linux 6.6.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::libc;
use nix::sys::socket::SockProtocol;

use super::{Body, attribute, text, word};

const TC_HEADER: usize = 20;
const CLSACT_PARENT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const TCA_CHAIN: u16 = 11;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const DIRECT_ACTION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcSide {
    Ingress = 0xfff2,
    Egress = 0xfff3,
}

impl TcSide {
    pub const BOTH: [Self; 2] = [Self::Ingress, Self::Egress];

    fn header(self, index: u32, priority: u16, handle: u32) -> Body {
        let protocol = if priority == 0 { 0 } else { (libc::ETH_P_ALL as u16).to_be() };
        Body::of(&[0, index, handle, 0xffff_0000 | self as u32, u32::from(priority) << 16 | u32::from(protocol)])
    }
}

#[derive(Clone, Debug)]
pub struct TcFilter {
    pub priority: u16,
    pub handle: u32,
    pub kind: String,
    /// Only a BPF filter has one.
    pub name: String,
    first_chain: bool,
}

fn list_all(index: u32, side: TcSide) -> io::Result<Vec<TcFilter>> {
    let parse = |reply: &Vec<u8>| {
        let get = |kind: u16| attribute(reply, TC_HEADER, kind);
        let kind = get(libc::TCA_KIND).map(text).unwrap_or_default();
        let options = get(libc::TCA_OPTIONS).filter(|_| kind == "bpf");
        TcFilter {
            priority: (word(reply, 16) >> 16) as u16,
            handle: word(reply, 8),
            name: options.and_then(|options| attribute(options, 0, TCA_BPF_NAME)).map(text).unwrap_or_default(),
            kind,
            first_chain: get(TCA_CHAIN).is_none_or(|chain| word(chain, 0) == 0),
        }
    };
    let replies = side.header(index, 0, 0).dump(SockProtocol::NetlinkRoute, libc::RTM_GETTFILTER)?;
    Ok(replies.iter().map(parse).collect())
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
    let options = Body::default()
        .with(TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes())
        .with(TCA_BPF_NAME, format!("{name}\0").as_bytes())
        .with(TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes());
    let request =
        side.header(index, priority, handle).with(libc::TCA_KIND, b"bpf\0").with(libc::TCA_OPTIONS, &options.0);
    let flags = if handle == 0 { libc::NLM_F_CREATE | libc::NLM_F_EXCL } else { libc::NLM_F_REPLACE };
    request.ask(libc::RTM_NEWTFILTER, flags).map(drop)
}

/// Removes the BPF filters whose names pass a test, and returns how many there were.
pub fn remove(index: u32, side: TcSide, is_ours: impl Fn(&str) -> bool) -> io::Result<usize> {
    let ours: Vec<TcFilter> = list(index, side)?.into_iter().filter(|filter| is_ours(&filter.name)).collect();
    for filter in &ours {
        side.header(index, filter.priority, filter.handle)
            .with(libc::TCA_KIND, b"bpf\0")
            .ask(libc::RTM_DELTFILTER, 0)?;
    }
    Ok(ours.len())
}

fn clsact(index: u32) -> Body {
    Body::of(&[0, index, CLSACT_HANDLE, CLSACT_PARENT, 0]).with(libc::TCA_KIND, b"clsact\0")
}

/// Returns whether it had to be made.
pub fn ensure_clsact(index: u32) -> io::Result<bool> {
    match clsact(index).ask(libc::RTM_NEWQDISC, libc::NLM_F_CREATE | libc::NLM_F_EXCL) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|_| true),
    }
}

pub fn remove_clsact_if_unused(index: u32) -> io::Result<()> {
    if list_all(index, TcSide::Ingress)?.is_empty() && list_all(index, TcSide::Egress)?.is_empty() {
        clsact(index).ask(libc::RTM_DELQDISC, 0)?;
    }
    Ok(())
}

/// Whether a plain `ingress` qdisc is where clsact would be. It takes egress filters too, and runs them on ingress.
pub fn has_ingress_qdisc(index: u32) -> bool {
    let replies = Body::of(&[0, index, 0, CLSACT_PARENT, 0]).ask(libc::RTM_GETQDISC, libc::NLM_F_ECHO);
    replies.iter().flatten().any(|reply| attribute(reply, TC_HEADER, libc::TCA_KIND) == Some(b"ingress\0"))
}
