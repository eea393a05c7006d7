//! The way in for MRT.

use bgp_inspect_wire::mrt::Record;
use bgp_inspect_wire::time::Time;

use super::Engine;
use crate::session::MrtFile;

impl Engine {
    #[inline]
    pub fn mrt(&mut self, file: &mut MrtFile, record: Record<'_>, time: Time) {
        self.set_time(time);
        self.collectors.record(file, record, time, &mut self.transport.peers, &mut self.transport.pipeline);
        while let Some(released) = self.collectors.take_released() {
            self.transport.detach(released);
        }
        self.relieve();
    }

    /// A part of a file could not be read.
    pub fn mrt_loss(&mut self, file: &MrtFile, time: Time) {
        self.set_time(time);
        self.collectors.loss(file, &mut self.transport.peers, &mut self.transport.pipeline);
    }
}
