//! The directory that `--record` fills. Each file is named for its first message, so a period needs only a few.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use bgp_inspect_wire::Time;

/// The 1 is the version of this layout. The files themselves are plain MRT in gzip.
const PREFIX: &str = "bgp1-";
const SUFFIX: &str = ".mrt.gz";
/// How much later than its time a message may be written, as it waited for a retransmission or an OPEN.
pub const DISORDER: Duration = Duration::from_secs(10);

pub fn file_name(first: Time) -> String {
    format!("{PREFIX}{}{SUFFIX}", first.to_string().replace(['-', ':'], ""))
}

/// The time in the name of a recording's file. `None` for any other file.
pub fn first_time(path: &Path) -> Option<Time> {
    path.file_name()?.to_str()?.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)?.parse().ok()
}

/// The recording's files, the oldest first.
pub fn files(directory: &Path) -> io::Result<Vec<(Time, PathBuf)>> {
    let ours = |entry: fs::DirEntry| Some((first_time(&entry.path())?, entry.path()));
    let mut files: Vec<_> = fs::read_dir(directory)?.flatten().filter_map(ours).collect();
    files.sort();
    Ok(files)
}

/// The files that can hold messages of a period. A file that has just been made is still empty, and is left out.
pub fn covering(files: &[(Time, PathBuf)], since: Option<Time>, until: Option<Time>) -> Vec<PathBuf> {
    let start =
        files.partition_point(|(first, _)| since.is_some_and(|since| *first + DISORDER <= since)).saturating_sub(1);
    let end = files.partition_point(|(first, _)| until.is_none_or(|until| *first <= until + DISORDER));
    let paths = files.get(start..end).unwrap_or_default().iter().map(|(_, path)| path.clone());
    paths.filter(|path| path.metadata().is_ok_and(|metadata| metadata.len() != 0)).collect()
}
