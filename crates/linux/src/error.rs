//! Why the programs cannot be loaded, attached or read.

use std::fmt::{Display, Write};

type Cause = Box<dyn std::error::Error + Send + Sync>;
pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This machine or the settings rule something out. The text says what, and most often what to change.
    #[error("{0}")]
    Refused(String),
    /// A step failed, for the reason that its source gives.
    #[error("{step}")]
    Failed { step: String, source: Cause },
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The loader or a system call failed where no setting is to blame.
    #[error(transparent)]
    System(Cause),
}

impl Error {
    pub(crate) fn system(cause: impl Into<Cause>) -> Self {
        Self::System(cause.into())
    }

    /// The error and all its sources, on one line.
    pub(crate) fn in_full(&self) -> String {
        let mut text = self.to_string();
        for cause in std::iter::successors(std::error::Error::source(self), |cause| cause.source()) {
            let _ = write!(text, ": {cause}");
        }
        text
    }
}

impl From<aya::maps::MapError> for Error {
    fn from(error: aya::maps::MapError) -> Self {
        Self::system(error)
    }
}

/// Names the step that failed.
pub trait Step<T> {
    fn step(self, step: impl Display) -> Result<T>;
}

impl<T, E: Into<Cause>> Step<T> for Result<T, E> {
    fn step(self, step: impl Display) -> Result<T> {
        self.map_err(|cause| Error::Failed { step: step.to_string(), source: cause.into() })
    }
}

/// Returns [`Error::Refused`] with a formatted text.
macro_rules! refuse {
    ($($text:tt)*) => { return Err($crate::error::Error::Refused(format!($($text)*))) };
}
pub(crate) use refuse;
