//! Why a file cannot be read at all. Damage further into a capture is a warning in its [`Account`](crate::Account).

use std::io;
use std::string::FromUtf16Error;

/// Why a file cannot be read. `name` is its path, or words such as "standard input".
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot open {name}")]
    Open { name: String, source: io::Error },
    /// Reading a text file failed.
    #[error("cannot read {name}")]
    Read { name: String, source: io::Error },
    /// Reading or decompressing the start of a capture failed.
    #[error("cannot read {name}: {cause}")]
    Damaged { name: String, cause: io::Error },
    /// The file is empty, cut short, too large, or in no known format.
    #[error("{name} {problem}")]
    Unusable { name: String, problem: String },
    #[error("{name}")]
    Encoding { name: String, source: EncodingError },
}

impl Error {
    pub(crate) fn unusable(name: &str, problem: &str) -> Self {
        Self::Unusable { name: name.to_owned(), problem: problem.to_owned() }
    }
}

/// Why bytes are not text.
#[derive(Debug, thiserror::Error)]
pub enum EncodingError {
    #[error("line {line} is not UTF-8: save the file as UTF-8")]
    Utf8 { line: usize },
    #[error("it looks like UTF-16 but is not valid: save it as UTF-8")]
    Utf16(#[from] FromUtf16Error),
    #[error("it is UTF-32: save it as UTF-8")]
    Utf32,
}

pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
