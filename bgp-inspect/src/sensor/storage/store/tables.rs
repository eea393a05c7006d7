//! The file that holds the clean routes from a stop to the next start. It is removed before the state file next changes.
//!
//! After a header come the tables, each as its length, its CRC-32, and [`CleanRoutes`] in the postcard format.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Result, ensure};
use bgp_inspect_engine::rib::CleanRoutes;

const NAME: &str = "tables.bin";
/// The number is the format's version. A change to any type that is stored here needs a new one.
const HEADER: &[u8] = b"bgp-inspect tables 1\n";

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_be_bytes()
}

pub fn write(directory: &Path, tables: impl Iterator<Item = CleanRoutes>) -> Result<()> {
    let mut tables = tables.peekable();
    if tables.peek().is_none() {
        return Ok(());
    }
    let path = directory.join(NAME);
    let draft = path.with_added_extension("draft");
    let fill = || {
        let mut file =
            BufWriter::new(File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?);
        file.write_all(HEADER)?;
        for table in tables {
            let bytes = postcard::to_stdvec(&table)?;
            file.write_all(&(bytes.len() as u64).to_be_bytes())?;
            file.write_all(&checksum(&bytes))?;
            file.write_all(&bytes)?;
        }
        file.into_inner()?.sync_all()?;
        anyhow::Ok(fs::rename(&draft, &path)?)
    };
    fill().inspect_err(|_| _ = fs::remove_file(&draft))
}

fn next_table(file: &mut impl io::BufRead) -> Result<Option<CleanRoutes>> {
    if file.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut length = [0; 8];
    let mut expected = [0; 4];
    let mut bytes = Vec::new();
    file.read_exact(&mut length)?;
    file.read_exact(&mut expected)?;
    file.take(u64::from_be_bytes(length)).read_to_end(&mut bytes)?;
    ensure!(checksum(&bytes) == expected, "it is damaged");
    Ok(Some(postcard::from_bytes(&bytes)?))
}

/// The tables up to the first that cannot be read.
pub fn read(directory: &Path) -> impl Iterator<Item = CleanRoutes> + use<> {
    let path = directory.join(NAME);
    let opened = File::open(&path).map(BufReader::new);
    let is_absent = opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
    let warn = move |error: &anyhow::Error| {
        log::warn!(
            "cannot read all of {} ({error}), so route tables are incomplete until they are sent again",
            path.display()
        );
    };
    let begin = |mut file: BufReader<File>| {
        let mut header = [0; HEADER.len()];
        file.read_exact(&mut header)?;
        ensure!(header == HEADER, "it is damaged, or from a newer bgp-inspect");
        Ok(file)
    };
    let mut file = (!is_absent).then(|| opened.map_err(Into::into).and_then(begin).inspect_err(&warn).ok()).flatten();
    std::iter::from_fn(move || next_table(file.as_mut()?).inspect_err(&warn).ok()?).fuse()
}

/// The removal reaches the disk before this returns, so that old routes never meet a newer state.
pub fn remove(directory: &Path) -> io::Result<()> {
    match fs::remove_file(directory.join(NAME)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| File::open(directory)?.sync_all()),
    }
}
