//! Where the engine's messages are kept: the history in memory, and the recording on the disk.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bgp_inspect_capture::Monotonic;
use bgp_inspect_engine::engine::log::MessageBlock;
use bgp_inspect_linux::clocks;

use super::history::MessageHistory;
use super::recorder::{LAG, Recorder, Recording};
use crate::config::Config;

pub struct Messages {
    pub history: MessageHistory,
    pub recorder: Option<Recorder>,
    next_recording: Monotonic,
}

impl Messages {
    pub fn start(config: &Config) -> Result<Self> {
        let record = |directory: &Path| {
            Recorder::start(directory, config.sensor.record_size)
                .with_context(|| format!("cannot record in {}", directory.display()))
        };
        Ok(Self {
            history: MessageHistory::new(config.sensor.history_size),
            recorder: config.sensor.record.as_deref().map(record).transpose()?,
            next_recording: clocks().now,
        })
    }

    pub fn recording(&self) -> Option<Recording> {
        self.recorder.as_ref().map(|recorder| recorder.recording.clone())
    }

    /// How long the sensor may sleep. The kernel does not wake it for a KEEPALIVE, which a recording must have too.
    pub fn patience(&self) -> Duration {
        if self.recorder.is_some() { LAG } else { Duration::MAX }
    }

    /// Whether the latest messages are wanted now, although their block is not full.
    pub fn take_due(&mut self) -> bool {
        let is_due = self.recorder.is_some() && clocks().now >= self.next_recording;
        if is_due {
            self.next_recording = clocks().now + LAG;
        }
        self.history.has_followers() || is_due
    }

    pub fn keep(&mut self, block: Arc<MessageBlock>) {
        if let Some(recorder) = &self.recorder {
            recorder.offer(&block);
        }
        self.history.push(block);
    }
}
