//! Hands the engine's messages to the history, the recording, and those who ask to see them.

use std::os::unix::net::UnixStream;
use std::sync::Arc;

use bgp_inspect_engine::records::Record;
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_linux::clocks;
use bgp_inspect_output::control::ShowRequest;

use super::Sensor;
use crate::sensor::api::viewer;
use crate::sensor::api::viewer::{MAX_VIEWERS, Viewer};
use crate::sensor::storage::recorder::LAG;

impl Sensor {
    /// With `all`, the latest do not wait for their block to fill.
    pub(super) fn pass_messages(&mut self, all: bool) {
        let is_due = self.recorder.is_some() && clocks().now >= self.next_recording;
        if is_due {
            self.next_recording = clocks().now + LAG;
        }
        for block in self.engine.take_messages(all || is_due || self.history.has_followers()) {
            self.recorder.iter().for_each(|recorder| recorder.offer(&block));
            self.history.push(block);
        }
    }

    pub(super) fn show(&mut self, request: ShowRequest, stream: UnixStream) {
        if Arc::strong_count(&self.viewers) > MAX_VIEWERS {
            let message = format!("{MAX_VIEWERS} others are being shown messages: end one of them");
            // The line fits in the socket's empty buffer, so this does not wait.
            let _ = viewer::send(&stream, &Record::Error { message });
            return;
        }
        let settings = self.engine.settings();
        let viewer = Viewer {
            settings: Settings {
                min_severity: request.min_severity.unwrap_or(settings.min_severity),
                ..settings.clone()
            },
            blocks: self.history.blocks(),
            history: self.history.summary(),
            recording: self.recorder.as_ref().map(|recorder| recorder.recording.clone()),
            feed: request.follow.then(|| self.history.follow()),
            request,
            stream,
        };
        let place = Arc::clone(&self.viewers);
        // Without a thread the stream closes, which the client reports.
        let _ = std::thread::Builder::new().name("show".to_owned()).spawn(move || {
            viewer.run();
            drop(place);
        });
    }
}
