//! Writes a file so that a crash or a full disk leaves the old one whole.

use std::fs::{self, File};
use std::io;
use std::path::Path;

pub fn replace_file(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    // A link keeps pointing at the file.
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let _ = fs::remove_file(&draft);
    let mut file = File::create_new(&draft)?;
    let written = write(&mut file).and_then(|()| file.sync_all()).and_then(|()| fs::rename(&draft, path));
    written.inspect_err(|_| drop(fs::remove_file(&draft)))
}
