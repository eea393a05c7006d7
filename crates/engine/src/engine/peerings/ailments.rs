//! What is wrong with a peering although it is established: data that cannot pass, and a second speaker at one address.

use std::net::IpAddr;
use std::time::Duration;

use bgp_inspect_capture::tcp::Symptom;
use bgp_inspect_wire::words::grouped;
use bgp_inspect_wire::{Side, Time};

use super::Peerings;
use super::changes::change;
use super::silence::LONGEST_USUAL_HOLD_TIME;
use crate::records::{Cause, ChangeKind, PeeringChange, PeeringState};
use crate::session::Session;

/// Fewer rejected connections than this may be collisions.
const REJECTIONS: u64 = 3;
/// A daemon that tries to connect does so more often than this.
const LONGEST_PAUSE: Duration = Duration::from_mins(10);

/// Why one direction's data does not pass.
#[derive(Clone, Debug)]
pub(super) struct Blockage {
    side: Side,
    pub text: String,
    /// Once that makes the peering stalled, since when, and the change that says so.
    pub stall: Option<(Time, u64)>,
}

/// The connections that were turned away while the peering had its session.
#[derive(Clone, Debug)]
pub(super) struct Rival {
    address: IpAddr,
    rejections: u64,
    last: Time,
    /// The session has been heard from that address since the first, so its speaker has not merely restarted.
    is_outlived: bool,
    change: Option<u64>,
}

impl Rival {
    pub fn hear(&mut self, address: IpAddr) {
        self.is_outlived |= address == self.address;
    }
}

pub(super) fn hold_time(session: &Session) -> Duration {
    let seconds = session.offered_hold_time().filter(|seconds| *seconds != 0);
    Duration::from_secs(seconds.unwrap_or(LONGEST_USUAL_HOLD_TIME).into())
}

fn black_hole([src, dst]: [IpAddr; 2], size: u32, sendings: u32, passed: u32) -> String {
    let before = match passed {
        0 => String::new(),
        _ if passed >= size => ", and that size passed earlier".to_owned(),
        _ => format!(", the largest of {} bytes", grouped(passed.into())),
    };
    format!(
        "{src} has sent {dst} one segment of {} bytes {sendings} times with no acknowledgement, while small ones pass{before}. That is an MTU black hole: compare the MTUs along the path, let ICMP through, or lower the TCP MSS",
        grouped(size.into())
    )
}

impl Peerings {
    pub fn note_symptom(&mut self, session: &Session, side: Side, symptom: Symptom, time: Time) {
        let key = self.lives.get(session.id).and_then(|life| life.holds.as_ref());
        let Some(peering) = key.and_then(|key| self.records.all.get_mut(key)) else { return };
        let direction = &session.directions[side];
        let [src, dst] = [direction.sender.address, direction.receiver.address];
        let (cause, text, is_stalled) = match symptom {
            _ if peering.blockage.as_ref().is_some_and(|other| other.side != side) => return,
            Symptom::BlackHole { size, sendings, passed } => {
                (Cause::Mtu, black_hole([src, dst], size, sendings, passed), true)
            }
            Symptom::ClosedWindow(lasted) => {
                let text = format!(
                    "{dst} has kept its TCP window at zero for {} s, so it has stopped reading, and nothing from {src} reaches it (RFC 9687): check the load on its daemon, or reset the session",
                    lasted.as_secs()
                );
                (Cause::Window, text, lasted > hold_time(session))
            }
            Symptom::Relief | Symptom::SentWith(_) => {
                if peering.blockage.take().is_some_and(|blockage| blockage.stall.is_some()) {
                    let message = format!("data from {src} reaches {dst} again");
                    self.changes.add(change(direction, ChangeKind::Up, None, message, time), false);
                }
                return;
            }
        };
        let mut stall = peering.blockage.take().and_then(|blockage| blockage.stall);
        if let Some(told) = stall.and_then(|(_, id)| self.changes.amend(id, false)) {
            told.message.clone_from(&text);
        } else if is_stalled {
            let stalled = change(direction, ChangeKind::Stalled, Some(cause), text.clone(), time);
            stall = Some((time, self.changes.add(stalled, false)));
        }
        if stall.is_some() {
            peering.last_error = Some(text.clone());
            peering.last_cause = Some(cause);
        }
        peering.blockage = Some(Blockage { side, text, stall });
    }

    /// A connection has ended before it was established, as `end` says, while another holds its peering up.
    pub(super) fn note_rejection(&mut self, session: &Session, end: &PeeringChange) {
        let key = session.facts().peering().undirected();
        let Some(peering) = self.records.all.get_mut(&key).filter(|peering| peering.state == PeeringState::Up) else {
            return;
        };
        let direction = &session.directions[session.connecting_side()];
        let address = direction.sender.address;
        peering.rival.take_if(|rival| end.time - rival.last > LONGEST_PAUSE);
        let rival = peering.rival.get_or_insert(Rival {
            address,
            rejections: 0,
            last: end.time,
            is_outlived: false,
            change: None,
        });
        rival.rejections += 1;
        rival.last = end.time;
        if rival.rejections < REJECTIONS || !rival.is_outlived {
            return;
        }
        let (attempts, last) = (Some(rival.rejections), Some(end.time));
        if let Some(told) = rival.change.and_then(|id| self.changes.amend(id, rival.rejections.is_power_of_two())) {
            (told.attempts, told.last) = (attempts, last);
            return;
        }
        let closes = format!("{} closes each connection", end.ends.src);
        let message = format!(
            "{address} connects again and again while its session is alive, and {}. That is no collision: look for a second daemon at that address",
            if end.cause == Some(Cause::Notification) { &end.message } else { &closes }
        );
        let failing = change(direction, ChangeKind::Failing, Some(Cause::SecondSpeaker), message.clone(), end.time);
        rival.change = Some(self.changes.add(PeeringChange { attempts, last, ..failing }, false));
        peering.last_error = Some(message);
        peering.last_cause = Some(Cause::SecondSpeaker);
        self.records.unsaved.note(&key);
    }
}
