//! The error of reading what people type.

/// Text that is not the value that was asked for. Each variant holds the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("`{0}` is not an AS number: write one from 1 to 4294967295, such as 64500, AS64500 or 1.10")]
    Asn(String),
    #[error("`{0}` is not an address or prefix: write one such as 192.0.2.1 or 2001:db8::/64")]
    Network(String),
    #[error("`{0}` is not a cluster id: write one such as \"192.0.2.1\"")]
    ClusterId(String),
    #[error("`{0}` is not a time: write 2027-01-31 or 2027-01-31T18:00:00Z")]
    Time(String),
}
