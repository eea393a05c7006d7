//! The way in for recorded sessions.

use super::Engine;
use super::pipeline::Pipeline;
use crate::peers::{Collectors, Peers};
use crate::time::Time;

impl Engine {
    /// Lets an MRT record of this time be told to the collectors.
    #[inline]
    pub fn recorded<T>(&mut self, time: Time, tell: impl FnOnce(&mut Collectors, &mut Peers, &mut Pipeline) -> T) -> T {
        self.set_time(time);
        let told = tell(&mut self.collectors, &mut self.transport.peers, &mut self.transport.pipeline);
        while let Some(released) = self.collectors.take_released() {
            self.transport.detach(released);
        }
        self.relieve();
        told
    }
}
