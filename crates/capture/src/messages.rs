//! Whole BGP messages, for a caller that needs nothing else of a timeline.

use std::net::IpAddr;

use bgp_inspect_wire::{Time, mrt};

use crate::clock::Monotonic;
use crate::error::Error;
use crate::record::Record;
use crate::tcp::{self, Connections, Endpoints, Item, Listener, TcpEvent, Timeouts};
use crate::timeline::{Progress, Timeline};

const MAX_CONNECTIONS: usize = 65_536;

/// A BGP message, and who sent it to whom.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub time: Time,
    pub src: IpAddr,
    pub dst: IpAddr,
    /// From the marker on.
    pub bytes: &'a [u8],
}

struct Messages<F>(F);

impl<F: FnMut(Message<'_>)> Listener for Messages<F> {
    fn handle(&mut self, endpoints: &Endpoints, event: TcpEvent<'_>) {
        if let TcpEvent::Stream(side, Item::Message { bytes, .. }, time) = event {
            let ends = tcp::addresses(&endpoints.key);
            self.0(Message { time, src: ends[side].ip(), dst: ends[side.other()].ip(), bytes });
        }
    }
}

impl Timeline {
    /// Reads to the end, and yields the BGP messages of TCP connections, of hex and of MRT's BGP4MP records.
    /// Gaps, table dumps and BMP are passed over: [`Self::step`] and [`Connections`] give those too.
    pub fn for_each_message(&mut self, each: impl FnMut(Message<'_>)) -> Result<(), Error> {
        let mut connections = Connections::new(Timeouts::FILE, MAX_CONNECTIONS);
        let mut messages = Messages(each);
        let mut latest = Time::default();
        let mut read = |record: Record<'_>| match record {
            Record::Clock(time) => {
                latest = latest.max(time);
                connections.set_clock(Monotonic::from_recorded(latest));
                connections.run_timers(&mut messages);
            }
            Record::Segment(segment) => connections.push(segment, &mut messages),
            Record::Mrt { time, record: &mrt::Record::Message { header, sender, bytes, .. }, .. } => {
                messages.0(Message {
                    time,
                    src: header.addresses[sender],
                    dst: header.addresses[sender.other()],
                    bytes,
                });
            }
            _ => {}
        };
        while self.step(&mut read)? != Progress::Done {}
        connections.flush(false, &mut messages);
        Ok(())
    }
}
