//! Ways in for this project's tests, benchmarks and fuzzers. None of this is a stable interface.

use std::io::sink;
use std::sync::Arc;

use bgp_inspect_capture::tcp::Timeouts;
use bgp_inspect_capture::text_file::decode;
use bgp_inspect_capture::{Progress, Timeline};
use bgp_inspect_engine::engine::{Engine, Event};
use bgp_inspect_engine::records::Record;
use bgp_inspect_engine::replay::Replay;
use bgp_inspect_engine::rules;
use bgp_inspect_engine::settings::Settings;
#[cfg(feature = "live")]
use bgp_inspect_linux::kernel::Kernel;
use bgp_inspect_output::control::{Ask, Request};
use bgp_inspect_output::show::{MessageFilter, Rendering, Shower};
use bgp_inspect_output::tables::diff::Comparison;
use bgp_inspect_output::tables::snapshot::{Contents, Reader, table_bytes};
use bgp_inspect_output::tables::{TableFilter, listings};
use bgp_inspect_output::text::{self, Format, Printer};
use bgp_inspect_rpki::rtr::{Client, Failure, NEWEST_VERSION, Step};
use bgp_inspect_rpki::{Export, Rpki};
use bgp_inspect_wire::Time;
use serde_json::Value;

use crate::config::parse;
#[cfg(feature = "live")]
pub use crate::sensor::kernel_summary;

/// Loads the kernel programs with these settings, attached to nothing.
#[cfg(feature = "live")]
pub fn kernel(settings: &str) -> anyhow::Result<Kernel> {
    let config = parse(settings)?;
    Ok(Kernel::load(&config.tap(), &config.network(), None)?)
}

/// Scans a file in memory and returns the summary. Every result is formatted on the way, and dropped.
/// Panics if a message is shown with a control character, or if a table differs from its snapshot.
pub fn scan(bytes: Vec<u8>, settings: &str) -> anyhow::Result<Value> {
    let config = parse(settings)?;
    let mut replay = Replay::new(Timeline::from_bytes(bytes, config.ports)?);
    let mut engine = Engine::new(config.engine, Timeouts::FILE);
    let mut printer = Printer::new(Format::Text, false, false);
    engine.log_messages();
    while replay.step(&mut engine)? != Progress::Done {}
    engine.finish();
    let blocks = engine.take_messages(true);
    let settings = Arc::new(engine.settings().clone());
    let text = |full: bool| Rendering::Text { verbose: full, hex: full, colour: false };
    for rendering in [text(false), text(true), Rendering::Json { hex: true }, Rendering::Mrt, Rendering::Pcapng] {
        let policy = rules::Policy::new(Arc::clone(&settings), Time::default());
        let mut out = Vec::new();
        let mut shower = Shower::new(MessageFilter::default(), rendering, policy);
        // Only a table dump as pcapng fails.
        let _ = blocks.iter().try_for_each(|block| shower.show(block, &mut out));
        let is_plain = |text: String| !text.chars().any(|character| character.is_control() && character != '\n');
        assert!(matches!(rendering, Rendering::Mrt | Rendering::Pcapng) || String::from_utf8(out).is_ok_and(is_plain));
    }
    let mut records: Vec<Record> = engine.events().filter_map(Event::into_record).collect();
    let impacts = engine.all(&Request::Impact).unwrap_or_default();
    let prefixes = impacts
        .iter()
        .filter_map(|record| if let Record::Impact(impact) = record { Some(impact.prefix) } else { None });
    let requests = [
        Request::Sessions { explain: true },
        Request::Events { after: 0, latest: None },
        Request::Violations { from: None, search: None },
        Request::Alerts { all: false },
    ];
    for request in requests
        .into_iter()
        .chain(prefixes.take(8).flat_map(|prefix| [Request::Routes { prefix }, Request::Trace { prefix }]))
    {
        records.extend(engine.all(&request)?);
    }
    if let Ok(tables) = engine.tables() {
        for listing in listings(tables, TableFilter::default()) {
            let contents = Contents { time: Time::default(), filters: Vec::new(), tables: 1 };
            let bytes = [contents.bytes(), table_bytes(&listing, contents.time)].concat();
            let read = Reader::new(&bytes[..])?.next().transpose().expect("a snapshot can be read");
            assert!(
                Comparison::new([Some(listing.clone()), read]).changes().next().is_none(),
                "a snapshot is its table"
            );
            text::tables::listing(&mut sink(), listing, Format::Text)?;
        }
    }
    records.iter().try_for_each(|record| printer.print(&mut sink(), record))?;
    printer.flush_groups(&mut sink())?;
    Ok(serde_json::to_value(replay.conclude(&engine).0)?)
}

/// Reads bytes as a configuration file, and as a router's configuration. Panics if an import does not parse.
pub fn read_configuration(bytes: &[u8]) {
    let Ok(text) = decode(bytes) else { return };
    let _ = parse(&text);
    if let Ok(imported) = bgp_inspect_import::import(&text, None, &[]) {
        parse(&imported).expect("an import is a valid configuration");
    }
}

/// Answers bytes as a request on the control socket.
pub fn control_request(bytes: &[u8]) {
    let engine = Engine::new(Settings { routes: Some(true), ..Settings::default() }, Timeouts::LIVE);
    if let Ok(request) = Request::parse(bytes) {
        let _ = engine.all(&request);
    }
}

/// Reads bytes as a validator's JSON, and as what an RPKI cache sends, in pieces of a size that the first byte gives.
/// Panics if an Error Report is not as long as it says.
pub fn read_rpki(bytes: &[u8]) {
    let _ = Export::read(bytes);
    let Some((size, bytes)) = bytes.split_first() else { return };
    let mut client = Client::new(NEWEST_VERSION);
    let mut earlier = Rpki::of([None]);
    client.query();
    for piece in bytes.chunks(usize::from(*size) + 1) {
        client.receive(piece);
        while let Some(step) = client.step().transpose() {
            match step {
                Ok(Step::Synced { records, .. }) => {
                    let both = Rpki::of([Some(earlier.records), Some(Arc::clone(&records))]);
                    for (vrp, is_only_new) in both.records.vrps.differences(&records.vrps) {
                        assert!(!is_only_new && both.records.vrps.covering(vrp.prefix).contains(&vrp));
                    }
                    earlier = both;
                    client.query();
                }
                Ok(_) => {}
                Err(Failure::Faulty { report, .. }) => {
                    return assert_eq!(report[4..8], (report.len() as u32).to_be_bytes());
                }
                Err(_) => return,
            }
        }
    }
}
