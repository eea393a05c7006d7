//! An OPEN or a NOTIFICATION can be seen on the wire, mirrored, and quoted by the routers at both ends. It is one finding.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use crate::records::Reporter;
use crate::rules::RuleIndex;
use crate::session::{Depth, Direction};

/// More than the sessions that one router loses at once. A finding that has been forgotten may be made twice.
const REMEMBERED: usize = 1024;

struct Reported {
    what: (IpAddr, IpAddr, RuleIndex, u32),
    /// Zero where they are not known.
    ports: [u16; 2],
    /// Who has shown it. `None` is the wire.
    sources: Vec<Option<(Arc<Reporter>, Depth)>>,
}

#[derive(Default)]
pub struct ReportedMessages(VecDeque<Reported>);

impl ReportedMessages {
    /// Notes a finding, and returns whether another source has made the same. Without `has_feeds` there is no other.
    pub fn repeats(&mut self, direction: &Direction, rule: RuleIndex, message: &[u8], has_feeds: bool) -> bool {
        let mut digest = flate2::Crc::new();
        digest.update(message);
        let what = (direction.sender.address, direction.receiver.address, rule, digest.sum());
        let ports = [direction.sender.port, direction.receiver.port];
        let source = direction.monitored.as_ref().map(|known| (Arc::clone(&known.reporter), known.depth));
        let is_same = |reported: &&mut Reported| {
            reported.what == what && (reported.ports == ports || [reported.ports, ports].contains(&[0; 2]))
        };
        let earlier = (has_feeds || source.is_some()).then(|| self.0.iter_mut().rev().find(is_same)).flatten();
        if let Some(reported) = earlier.filter(|reported| !reported.sources.contains(&source)) {
            reported.sources.push(source);
            return true;
        }
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back(Reported { what, ports, sources: vec![source] });
        false
    }
}
