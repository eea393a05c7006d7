//! Log lines, on standard error.

use std::io::Write;
use std::sync::RwLock;

use log::{Level, LevelFilter, Log, Metadata, Record};

type Writer = Box<dyn Fn(&[u8]) + Send + Sync>;

static WRITER: RwLock<Option<Writer>> = RwLock::new(None);

struct Logger;

impl Log for Logger {
    /// Libraries are left out: an HTTP client logs URLs, and those hold secrets.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        ["bgp_inspect", "programs"].iter().any(|ours| metadata.target().starts_with(ours))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let level = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        let line = format!("bgp-inspect: {level}{}\n", record.args());
        match WRITER.read().as_deref() {
            Ok(Some(write)) => write(line.as_bytes()),
            // If standard error is closed there is nowhere left to say so.
            _ => _ = std::io::stderr().write_all(line.as_bytes()),
        }
    }

    fn flush(&self) {}
}

pub fn start() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// Sends the lines through a writer, or straight to standard error again.
pub fn redirect(writer: Option<Writer>) {
    if let Ok(mut slot) = WRITER.write() {
        *slot = writer;
    }
}
