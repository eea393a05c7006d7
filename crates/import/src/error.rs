//! Why a router's configuration cannot be imported.

pub type Result<T> = std::result::Result<T, Error>;

/// Why nothing was imported. Each text says what to give instead, and quotes no secret.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The text is of a system, or in a form, that is not read.
    #[error("{0}")]
    Unsupported(String),
    /// The text is cut short, contradicts itself, or holds more than one router.
    #[error("{0}")]
    Malformed(String),
    /// The text lacks the BGP settings.
    #[error("{0}")]
    NoBgp(String),
    #[error("--members needs the confederation's identifier: add --asn")]
    MembersWithoutAsn,
}

impl Error {
    pub(crate) fn second_router(line: usize, sign: &str) -> Self {
        Self::Malformed(format!("line {line} {sign}: import one configuration at a time"))
    }
}
