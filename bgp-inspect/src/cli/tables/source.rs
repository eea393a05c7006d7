//! Where tables come from.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bgp_inspect_capture::open_decompressed;
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_output::control::Socket;
use bgp_inspect_output::tables::{self, TableFilter, snapshot};

use crate::cli::query;
use crate::config::Config;

/// Some tables, in the order of their keys.
pub struct Source<'a> {
    pub listings: Box<dyn Iterator<Item = Result<Listing>> + 'a>,
    /// What a snapshot was narrowed by when it was written.
    pub filters: Vec<TableFilter>,
    /// The files were damaged or had no BGP, as a warning has said.
    pub is_poor: bool,
    pub is_truncated: bool,
}

/// `None` if the file is no snapshot. What is wrong with it is then for the other readers to say.
fn open_snapshot(path: &Path) -> Option<impl Read + use<>> {
    let mut file = open_decompressed(path.is_file().then_some(path)?).ok()?;
    let mut head = Vec::new();
    file.by_ref().take(snapshot::HEAD).read_to_end(&mut head).ok()?;
    snapshot::is_snapshot(&head).then(|| io::Cursor::new(head).chain(file))
}

impl<'a> Source<'a> {
    fn of_snapshot(bytes: impl Read + 'a, name: Option<&Path>, filter: TableFilter) -> Result<Self> {
        let name = name.map_or(String::new(), |name| format!("{}: ", name.display()));
        let explain = move |error: snapshot::Error| anyhow::anyhow!("{name}{error}");
        let reader = snapshot::Reader::new(bytes).map_err(&explain)?;
        let filters = reader.contents.filters.clone();
        let listings =
            reader.filter_map(move |read| read.map(|listing| filter.apply(listing)).map_err(&explain).transpose());
        Ok(Self { listings: Box::new(listings), filters, is_poor: false, is_truncated: false })
    }

    /// Without files, the running sensor is asked.
    pub fn open(config: &'a Config, files: &[PathBuf], filter: TableFilter) -> Result<Self> {
        if files.is_empty() {
            let source =
                Self::of_snapshot(Socket(&config.sensor.socket).snapshot(filter)?, None, TableFilter::default())?;
            return Ok(Self { filters: Vec::new(), ..source });
        }
        if let Some((path, bytes)) = files.iter().find_map(|path| Some((path, open_snapshot(path)?))) {
            ensure!(files.len() == 1, "{} is a snapshot, and is no part of a timeline: name it alone", path.display());
            return Self::of_snapshot(bytes, Some(path), filter);
        }
        let read = query::read_tables(config.clone(), files, false)?;
        let listings = Box::new(tables::listings(read.engine.tables()?, filter).map(Ok));
        let is_poor = read.exit_code() != 0;
        let is_truncated = read.summary.truncated;
        std::mem::forget(read.engine);
        Ok(Self { listings, filters: Vec::new(), is_poor, is_truncated })
    }
}
