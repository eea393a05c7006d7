//! Joins the [`Exporter`] to the pipeline, and hands out what it makes.

use std::sync::Arc;

use super::Engine;
use super::pipeline::Pipeline;
use super::sessions::Sessions;
use crate::export::{Exporter, Piece};
use crate::rib::{Purges, Tables};
use crate::session::{ReadUpdate, Session};
use crate::settings::Settings;

impl Pipeline {
    /// Lets the exporter work, if there is one. It first hears of the routes that have been purged.
    #[inline]
    pub fn export<T>(&mut self, work: impl FnOnce(&mut Exporter, &Tables, &Settings) -> T) -> Option<T> {
        let exporter = self.exporter.as_mut()?;
        for purge in self.rib.purges().take() {
            exporter.pass_purge(&purge, self.rib.tables());
        }
        Some(work(exporter, self.rib.tables(), &self.policy.settings))
    }

    #[inline(never)]
    pub fn inspect_and_export(&mut self, session: &Session, read: &ReadUpdate<'_>) {
        self.export(|exporter, tables, settings| exporter.expect_update(session, tables, settings));
        self.inspect_update(session, read);
        self.export(|exporter, tables, _| exporter.pass_update(session, read, tables));
    }
}

impl Engine {
    /// From now on the wire is turned into BMP, which must be [taken](Self::take_export). `name` is the sensor's.
    pub fn start_export(&mut self, name: &str) {
        let Sessions { peers, pipeline, .. } = &mut self.sessions;
        pipeline.exporter = Some(Box::new(Exporter::new(name.into(), !pipeline.policy.settings.span)));
        *pipeline.rib.purges() = Purges(Some(Vec::new()));
        let mut sessions: Vec<&Session> = peers.sessions().collect();
        sessions.sort_unstable_by_key(|session| session.serial);
        for session in sessions {
            pipeline.export(|exporter, tables, settings| exporter.adopt(session, tables, settings));
        }
    }

    pub fn stop_export(&mut self) {
        self.sessions.pipeline.exporter = None;
        *self.sessions.pipeline.rib.purges() = Purges(None);
    }

    pub fn exporter(&self) -> Option<&Exporter> {
        self.sessions.pipeline.exporter.as_deref()
    }

    /// Each feed's name, and what the feed has gained since the last call.
    pub fn take_export(&mut self) -> Vec<(Arc<str>, Vec<Piece>)> {
        self.sessions.pipeline.export(|exporter, tables, _| exporter.take(tables)).unwrap_or_default()
    }

    /// All that a station needs which joins a feed right after [`Self::take_export`].
    pub fn export_greeting(&mut self, feed: &str) -> Vec<Piece> {
        let Sessions { peers, pipeline, .. } = &mut self.sessions;
        pipeline.export(|exporter, tables, _| exporter.greeting(feed, |id| peers.get(id), tables)).unwrap_or_default()
    }
}
