//! The facts about a session that both tiers derive, in the same way.

/// The relation between a session's two ends.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    #[default]
    Unknown = 0,
    Internal = 1,
    ConfedExternal = 2,
    External = 3,
}

impl Kind {
    /// Classifies a session from its AS numbers, where 0 stands for one that is not known.
    #[inline(always)]
    pub fn between(a: u32, b: u32, configured: bool, is_member: impl Fn(u32) -> bool) -> Self {
        if a == 0 || b == 0 {
            Self::Unknown
        } else if a == b {
            Self::Internal
        } else if is_member(a) && is_member(b) {
            Self::ConfedExternal
        } else if configured {
            Self::External
        } else {
            Self::Unknown
        }
    }

    /// Reads a kind back from a map.
    #[inline(always)]
    pub fn from_raw(raw: u32) -> Self {
        match raw {
            1 => Self::Internal,
            2 => Self::ConfedExternal,
            3 => Self::External,
            _ => Self::Unknown,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Internal => "internal",
            Self::ConfedExternal => "confed-external",
            Self::External => "external",
        }
    }
}

/// The AS that the configuration gives for one end and the one in its OPEN, or 0.
#[derive(Clone, Copy, Debug)]
pub struct Numbers {
    pub configured: u32,
    pub opened: u32,
}

/// Whether an end shows the confederation's identifier, which a member does to outsiders alone (RFC 5065 §4).
/// Two that both show it may be outside the confederation, and in one AS.
#[inline(always)]
pub fn opens_outward(identifier: u32, own: Numbers, other: Numbers) -> bool {
    identifier != 0
        && own.opened == identifier
        && (other.opened != identifier || (own.configured != 0 && own.configured != identifier))
}

/// What one end of a session is known to be. Zero stands for unknown in both fields.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    pub asn: u32,
    /// The widest AS number that it supports, in octets.
    pub width: u32,
}

impl Offer {
    /// Fills what is unknown here from a weaker source.
    #[inline(always)]
    pub fn or(self, weaker: Self) -> Self {
        Self {
            asn: if self.asn == 0 { weaker.asn } else { self.asn },
            width: if self.width == 0 { weaker.width } else { self.width },
        }
    }
}

/// The width of AS numbers on a session, or 0 if the offers leave it open (RFC 6793 §4.1).
#[inline(always)]
pub fn negotiate(a: u32, b: u32) -> u32 {
    match (a, b) {
        (2, _) | (_, 2) => 2,
        (4, 4) => 4,
        _ => 0,
    }
}

/// The rules that the kernel decides. An index here is also a bit position and a counter index.
pub const RULES: [&str; 4] = ["confed-segment-external", "confed-sequence-missing", "as-set", "as-confed-set"];

/// The bits of [`RULES`] that apply to a kind of session.
#[inline(always)]
pub fn rules_for(kind: Kind) -> u32 {
    match kind {
        Kind::External => 0b1101,
        Kind::ConfedExternal => 0b1110,
        Kind::Internal | Kind::Unknown => 0b1100,
    }
}
