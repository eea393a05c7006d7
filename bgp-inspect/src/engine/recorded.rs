//! Sessions as an MRT file records them. The peer is side 0 and the collector side 1.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use foldhash::HashMap;

use super::Engine;
use super::conversation::{Conversation, Encoding, Message, Phase};
use super::judge::Judge;
use super::report::Limit;
use crate::message::Asn;
use crate::message::header::{self, HEADER_LEN};
use crate::message::nlri::Family;
use crate::message::update::Update;
use crate::routes::Routes;
use crate::session::{Scope, Source, WidthReading};
use crate::time::Time;

/// What a record says of the two ends. AS 0 stands for unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peering {
    pub addresses: [IpAddr; 2],
    pub asns: [Asn; 2],
    pub ids: [Option<Ipv4Addr>; 2],
    /// Whether it comes from a table dump, which does not give the collector's address.
    pub dump: bool,
}

impl Peering {
    #[inline]
    fn slot(&self) -> usize {
        match self.addresses[0] {
            IpAddr::V4(address) => address.octets()[3].into(),
            IpAddr::V6(address) => address.octets().into_iter().fold(0, u8::wrapping_add).into(),
        }
    }
}

#[derive(Default)]
pub struct Peers {
    pub conversations: Vec<Conversation>,
    /// By the two addresses, and whether they are from a dump. Then the dumped peers by their own address.
    index: HashMap<([IpAddr; 2], bool), usize>,
    dumped: HashMap<IpAddr, usize>,
    /// The collectors and families that the current dump has reached.
    in_dump: Vec<(IpAddr, Family)>,
    /// The latest look-up for each [`Peering::slot`], which saves hashing two addresses for each record.
    latest: Vec<Option<(Peering, usize)>>,
    /// Whether some message may be held.
    holding: bool,
}

impl Peers {
    #[inline]
    fn find(&mut self, judge: &mut Judge, peering: &Peering, time: Time) -> Option<&mut Conversation> {
        let index = match self.latest.get(peering.slot()) {
            Some(Some((latest, index))) if latest == peering => *index,
            _ => self.look_up(judge, peering, time)?,
        };
        self.conversations.get_mut(index)
    }

    fn look_up(&mut self, judge: &mut Judge, peering: &Peering, time: Time) -> Option<usize> {
        let (key, peer) = ((peering.addresses, peering.dump), peering.addresses[0]);
        let index = if let Some(&index) = self.index.get(&key) {
            index
        } else if self.index.len() >= judge.config.limits.connections {
            judge.ledger.reach(Limit::Connections);
            return None;
        } else {
            // Updates that follow a dump continue its table.
            let index = self.dumped.get(&peer).copied().filter(|_| !peering.dump).unwrap_or_else(|| {
                let ends = peering.addresses.map(|address| SocketAddr::new(address, 0));
                self.conversations.push(Conversation::new(judge, ends, Scope::default(), time));
                self.conversations.len() - 1
            });
            self.index.insert(key, index);
            self.dumped.extend(peering.dump.then_some((peer, index)));
            index
        };
        // A dump does not give the collector's AS. If it is ours, an outsider's session is external.
        let config = &judge.config;
        let ours = config.asn.filter(|_| peering.dump && !config.is_member(peering.asns[0]));
        for (side, asn) in [peering.asns[0], ours.unwrap_or(peering.asns[1])].into_iter().enumerate() {
            self.conversations[index].session.learn_recorded(side, (asn, Source::Mrt), peering.ids[side], config);
        }
        self.latest.resize(256, None);
        self.latest[peering.slot()] = Some((*peering, index));
        Some(index)
    }

    /// The first entry of a family in a dump replaces what the collector's earlier dumps had in that family.
    fn supersede(&mut self, routes: &mut Routes, collector: IpAddr, family: Family) {
        if !self.in_dump.contains(&(collector, family)) {
            self.in_dump.push((collector, family));
            let links =
                self.conversations.iter().filter(|earlier| earlier.dump).map(|earlier| &earlier.session.links[0]);
            links
                .filter(|link| link.receiver.address == collector)
                .for_each(|link| routes.supersede(link.flow, family));
        }
    }

    pub fn expire(&mut self, judge: &mut Judge) {
        if std::mem::take(&mut self.holding) {
            for conversation in &mut self.conversations {
                if conversation.deadline.is_some_and(|deadline| deadline <= judge.now) {
                    conversation.stop_waiting(judge);
                }
                self.holding |= conversation.deadline.is_some();
            }
        }
    }

    pub fn flush(&mut self, judge: &mut Judge) {
        self.conversations.iter_mut().for_each(|conversation| conversation.flush(judge));
    }
}

impl Engine {
    /// A recorded message. Returns false if the record is shorter than the message that it claims to hold.
    #[inline]
    pub fn recorded_message(
        &mut self,
        peering: &Peering,
        side: usize,
        encoding: Encoding,
        bytes: &[u8],
        time: Time,
    ) -> bool {
        let Some(head) = bytes.first_chunk::<HEADER_LEN>() else { return false };
        let Some(conversation) = self.recorded.find(&mut self.judge, peering, time) else { return true };
        let Some((length, _)) = header::parse(head) else {
            conversation.bad_header(&mut self.judge, side, head, time);
            return true;
        };
        let Some(bytes) = bytes.get(..length as usize) else { return false };
        conversation.receive(&mut self.judge, Message { side, bytes, time, encoding: Some(encoding) });
        self.recorded.holding |= conversation.deadline.is_some();
        if self.judge.routes.is_some() {
            self.judge.cross_check(self.judge.now, false);
        }
        true
    }

    /// The session came up or went down.
    pub fn recorded_state(&mut self, peering: &Peering, established: bool, time: Time) {
        let Some(conversation) = self.recorded.find(&mut self.judge, peering, time) else { return };
        if !established {
            return conversation.end(&mut self.judge, 1);
        }
        if conversation.tallies[0].messages.update != 0 || matches!(conversation.phase, Phase::Ended { .. }) {
            conversation.restart(&mut self.judge, time);
        }
        conversation.whole[0] = true;
        conversation.establish();
    }

    /// Another table dump begins.
    pub fn new_dump(&mut self) {
        self.recorded.in_dump.clear();
    }

    /// One entry of a table dump. `nlri` is its prefix in wire form.
    #[inline]
    pub fn rib_entry(
        &mut self,
        peering: &Peering,
        encoding: Encoding,
        (family, nlri): (Family, &[u8]),
        attributes: &[u8],
        time: Time,
    ) {
        let judge = &mut self.judge;
        judge.ledger.totals.rib_entries += 1;
        if let Some(routes) = judge.routes.as_mut().filter(|_| family.has_prefixes()) {
            self.recorded.supersede(routes, peering.addresses[1], family);
        }
        let Some(conversation) = self.recorded.find(judge, peering, time) else { return };
        if !conversation.dump || conversation.phase != Phase::Established {
            judge.ledger.totals.sessions += u64::from(conversation.messages() == 0 && !conversation.dump);
            (conversation.dump, conversation.whole[0]) = (true, true);
            conversation.establish();
        }
        let update = Update::stored(attributes, family, nlri);
        conversation.session.observe(&update, Some(encoding.width), &judge.config);
        let message = Message { side: 0, bytes: &[], time, encoding: Some(encoding) };
        conversation.judge_update(judge, message, &update, WidthReading::Stated(encoding.width), true);
    }

    /// Part of a file was unreadable, so no table from it can be called complete.
    pub fn recorded_loss(&mut self) {
        self.recorded.conversations.iter_mut().for_each(|conversation| conversation.missed(&mut self.judge, 0));
    }
}
