//! Why a sink cannot be set up. No error's text holds a secret.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A secret's file cannot be read, or does not hold what it should.
    #[error("{0}")]
    Secret(String),
    /// Names the sink that another error is about.
    #[error("the sink {name}")]
    Sink { name: String, source: Box<Self> },
    #[error("cannot write the sink {}", path.display())]
    Unwritable { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Thread(io::Error),
}
