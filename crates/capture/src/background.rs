//! An UPDATE that a pcapng file quotes in a packet's comment.
//!
//! A session whose OPENs were missed is judged by facts that earlier UPDATEs showed. A file of chosen messages needs
//! those UPDATEs to be judged alike. As packets they would be judged too, though their faults may be long over.

use std::fmt;
use std::net::SocketAddr;

const COMMENT: &str = "bgp-inspect inferred this session's facts from an earlier UPDATE: ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Background {
    pub src: SocketAddr,
    pub dst: SocketAddr,
    pub update: Vec<u8>,
}

impl Background {
    /// The longest UPDATE that fits in a comment.
    pub const MAX_UPDATE: usize = 32_000;

    pub fn from_comment(comment: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(comment).ok()?.strip_prefix(COMMENT)?.split(' ');
        Some(Self {
            src: words.next()?.parse().ok()?,
            dst: words.next()?.parse().ok()?,
            update: hex::decode(words.next()?).ok()?,
        })
    }
}

/// The comment.
impl fmt::Display for Background {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{COMMENT}{} {} {}", self.src, self.dst, hex::encode(&self.update))
    }
}
