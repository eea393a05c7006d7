//! A session's facts, in the form that survives a restart.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bgp_inspect_capture::{Clocks, Zone};
use bgp_inspect_wire::header::HEADER_LEN;
use bgp_inspect_wire::{Open, Side, Sides, Time, Update, header};
use serde::{Deserialize, Serialize};

use super::event::{EndCause, SessionEvent, SessionId};
use super::facts::{Direction, InferenceEvidence};
use super::monitored::Monitored;
use super::peers::Peers;
use super::speaker::{Reported, Speaker};
use super::state::{Observer, Session, SessionState};
use crate::records::Source;
use crate::settings::Settings;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedSpeaker {
    pub address: IpAddr,
    pub port: u16,
    /// Empty if the OPEN was not seen.
    #[serde(with = "hex")]
    pub open: Vec<u8>,
    pub reported: Reported,
}

/// What was seen of a session. The rest is derived again, under the settings of the day.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedFacts {
    pub speakers: Sides<SavedSpeaker>,
    pub zone: Zone,
    pub inferred_external: bool,
    #[serde(rename = "witnesses")]
    pub inference_evidence: Vec<InferenceEvidence>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub monitored: Option<Arc<Monitored>>,
}

impl SavedFacts {
    pub fn of(direction: &Direction) -> Self {
        let save = |speaker: &Speaker| SavedSpeaker {
            address: speaker.address,
            port: speaker.port,
            open: speaker.open.as_ref().map(|open| open.bytes.to_vec()).unwrap_or_default(),
            reported: speaker.reported,
        };
        Self {
            speakers: Sides::from_fn(|side| save(direction.speaker(side))),
            zone: direction.zone.clone(),
            inferred_external: direction.inferred_external,
            inference_evidence: direction.inference_evidence.to_vec(),
            monitored: direction.monitored.clone(),
        }
    }

    pub fn addresses(&self) -> Sides<SocketAddr> {
        Sides::from_fn(|side| SocketAddr::new(self.speakers[side].address, self.speakers[side].port))
    }

    /// The direction in which `side` sends.
    pub fn direction(&self, side: Side, settings: &Settings) -> Direction {
        let mut facts = Direction::new(self.addresses(), self.zone.clone());
        facts.inferred_external = self.inferred_external;
        facts.inference_evidence = self.inference_evidence.as_slice().into();
        facts.monitored.clone_from(&self.monitored);
        for side in Side::BOTH {
            let speaker = facts.speaker_mut(side);
            speaker.open = Open::parse(&self.speakers[side].open).map(Arc::new);
            speaker.reported = self.speakers[side].reported;
        }
        if side == facts.side { facts } else { facts.reversed() }.resolved(settings)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedSession {
    pub facts: SavedFacts,
    pub first: Time,
    /// When the session was last seen, if it had fallen silent.
    pub silent_since: Option<Time>,
    /// The session has ended, and is stored for its stale routes.
    pub ended: Option<EndCause>,
    /// The session has sent no UPDATE, so it has yet to take over an earlier one's stale routes.
    #[serde(default)]
    pub awaits_routes: bool,
}

impl Session {
    pub fn save(&self, clocks: Clocks) -> SavedSession {
        SavedSession {
            facts: SavedFacts::of(self.facts()),
            first: self.first,
            silent_since: (self.state == SessionState::Silent).then(|| clocks.to_time(self.active)),
            ended: if let SessionState::Ended { cause, .. } = self.state { Some(cause) } else { None },
            awaits_routes: !self.routing,
        }
    }

    /// Learns again what the stored evidence taught.
    fn replay_evidence(&mut self, inference_evidence: &[InferenceEvidence], settings: &Settings) {
        for InferenceEvidence { side, message } in inference_evidence {
            let Some((head, body)) = message.split_at_checked(HEADER_LEN) else { continue };
            if head[HEADER_LEN - 1] == header::CAPABILITY {
                self.revise(*side, message, settings);
                continue;
            }
            let direction = &self.directions[*side];
            let update = Update::parse(body);
            self.inference.observe(direction, &update);
            for block in update.blocks().iter_mut().flatten() {
                self.inference.read_block(direction, block, None, |_| true);
            }
        }
        self.learn(settings, |_| {});
    }
}

impl Peers {
    /// Learns what an UPDATE from before the input showed, without judging it.
    pub fn learn_from_earlier(&mut self, id: SessionId, side: Side, message: Vec<u8>, observer: &mut impl Observer) {
        let is_update = message.get(HEADER_LEN - 1) == Some(&header::UPDATE);
        let evidence = [InferenceEvidence { side, message }];
        let Some(session) = self.sessions.get_mut(id).filter(|_| is_update) else { return };
        session.replay_evidence(&evidence, &self.settings);
        session.learn_from(side, &evidence[0].message, false, &self.settings);
        self.publish(id, observer);
    }

    /// Takes up a session from before a restart. It is silent until its connection shows itself,
    /// unless programs have `watched` it all along.
    pub fn restore(
        &mut self,
        serial: u64,
        saved: &SavedSession,
        whole: Sides<bool>,
        watched: bool,
        clocks: Clocks,
        observer: &mut impl Observer,
    ) -> SessionId {
        self.serial = self.serial.max(serial);
        let id = self.insert(serial, saved.facts.direction(Side::First, &self.settings), saved.first);
        let session = &mut self.sessions[id];
        if saved.facts.inferred_external {
            session.inference.assume_external();
        }
        session.replay_evidence(&saved.facts.inference_evidence, &self.settings);
        session.restored = true;
        if session.directions.iter().any(|direction| direction.sender.open_source() == Source::Bmp) {
            session.inference.doubt_add_path();
        }
        session.routing = !saved.awaits_routes;
        session.whole = if saved.ended.is_none() && saved.facts.monitored.is_none() { whole } else { Sides::default() };
        session.queue.gave_up_on_open = true;
        session.state = if watched && saved.facts.monitored.is_none() && saved.silent_since.is_none() {
            SessionState::Established
        } else {
            SessionState::Silent
        };
        session.last = saved.silent_since.unwrap_or(clocks.time).min(clocks.time);
        session.active = clocks.to_monotonic(session.last);
        self.enter_peering(id, observer);
        observer.handle(&self.sessions[id], SessionEvent::Facts);
        if let Some(cause) = saved.ended {
            self.sessions[id].state = SessionState::Ended { cause, grace: clocks.now };
            self.peerings.leave(&self.sessions[id], true);
        }
        id
    }
}
