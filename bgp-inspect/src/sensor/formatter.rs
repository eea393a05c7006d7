//! Puts records into words on a thread of its own, and hands them to standard output.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use bgp_inspect_engine::records::Record;
use bgp_inspect_output::text::{Format, Printer, wants_colour};

use super::spool::Spool;

const OUTPUT_BUFFER: usize = 16 << 20;
/// The batches that may wait. Beyond them the engine does, which is safe as this thread never waits for the stream.
const QUEUED: usize = 8;
const BATCH: usize = 1024;

enum Job {
    Print(Vec<Record>),
    FlushGroups,
}

pub struct RecordFormatter {
    pub format: Format,
    pub output: Spool,
    batch: Vec<Record>,
    jobs: SyncSender<Job>,
    thread: JoinHandle<()>,
}

/// `ending` takes the place of each JSON record's last brace.
fn serve(jobs: &Receiver<Job>, mut printer: Printer, ending: &str, output: &Spool) {
    let mut text = Vec::new();
    let flush = |text: &mut Vec<u8>, least: usize| {
        if text.len() >= least {
            output.push(text);
            text.clear();
        }
    };
    // Writing to memory cannot fail.
    for job in jobs {
        match job {
            Job::Print(records) => {
                for record in records {
                    let _ = printer.print(&mut text, &record);
                    if !ending.is_empty() && text.ends_with(b"}\n") {
                        text.splice(text.len() - 2.., ending.bytes());
                    }
                    flush(&mut text, 64 << 10);
                }
            }
            Job::FlushGroups => _ = printer.flush_groups(&mut text),
        }
        flush(&mut text, 1);
    }
}

impl RecordFormatter {
    pub fn start(format: Format, sensor: &str) -> std::io::Result<Self> {
        let output = Spool::start("output", OUTPUT_BUFFER, std::io::stdout())?;
        let (jobs, queue) = sync_channel(QUEUED);
        let printer = Printer::new(format, true, wants_colour());
        let ending = match format {
            Format::Json => format!(",\"sensor\":{}}}\n", serde_json::Value::from(sensor)),
            Format::Text => String::new(),
        };
        let spool = output.clone();
        let thread = std::thread::Builder::new()
            .name("format".to_owned())
            .spawn(move || serve(&queue, printer, &ending, &spool))?;
        Ok(Self { format, output, batch: Vec::new(), jobs, thread })
    }

    pub fn print(&mut self, record: Record) {
        self.batch.push(record);
        if self.batch.len() >= BATCH {
            self.send();
        }
    }

    /// Sends off what [`Self::print`] has gathered.
    pub fn send(&mut self) {
        if !self.batch.is_empty() {
            let _ = self.jobs.send(Job::Print(std::mem::take(&mut self.batch)));
        }
    }

    /// Shows the repeats that have gathered.
    pub fn flush_groups(&mut self) {
        self.send();
        let _ = self.jobs.send(Job::FlushGroups);
    }

    /// Formats all that is left. Returns the output, which may not have been written yet.
    pub fn finish(mut self) -> Spool {
        self.flush_groups();
        drop(self.jobs);
        let _ = self.thread.join();
        self.output
    }
}
