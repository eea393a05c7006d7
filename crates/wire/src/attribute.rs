//! Path attributes: their codes, and the form that each known one must have.

use bytes::BufMut;

use crate::Reader;

pub const ORIGIN: u8 = 1;
pub const AS_PATH: u8 = 2;
pub const NEXT_HOP: u8 = 3;
pub const MED: u8 = 4;
pub const LOCAL_PREF: u8 = 5;
pub const ATOMIC_AGGREGATE: u8 = 6;
pub const AGGREGATOR: u8 = 7;
pub const COMMUNITIES: u8 = 8;
pub const ORIGINATOR_ID: u8 = 9;
pub const CLUSTER_LIST: u8 = 10;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
pub const EXTENDED_COMMUNITIES: u8 = 16;
pub const AS4_PATH: u8 = 17;
pub const AS4_AGGREGATOR: u8 = 18;
pub const PMSI_TUNNEL: u8 = 22;
pub const TUNNEL_ENCAPSULATION: u8 = 23;
pub const IPV6_EXTENDED_COMMUNITIES: u8 = 25;
pub const AIGP: u8 = 26;
pub const BGP_LS: u8 = 29;
pub const LARGE_COMMUNITY: u8 = 32;
pub const BGPSEC_PATH: u8 = 33;
pub const OTC: u8 = 35;
pub const BFD_DISCRIMINATOR: u8 = 38;
pub const PREFIX_SID: u8 = 40;
pub const ATTR_SET: u8 = 128;

/// A bit for each attribute that routes on the Internet commonly have, and that its length says nearly all about.
pub const EVERYDAY: u64 =
    0x7fe | 1 << MP_REACH | 1 << MP_UNREACH | 1 << EXTENDED_COMMUNITIES | 1 << LARGE_COMMUNITY | 1 << OTC;

pub(crate) const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
pub const PARTIAL: u8 = 0x20;
pub(crate) const EXTENDED_LENGTH: u8 = 0x10;

#[derive(Clone, Copy, Debug)]
pub enum Length {
    Any,
    Exactly(u8),
    /// One or more items of this size.
    Items(u8),
    AtLeast(u8),
}

impl Length {
    const fn allows(self, length: u32) -> bool {
        match self {
            Self::Any => true,
            Self::Exactly(size) => length == size as u32,
            Self::Items(size) => length != 0 && length.is_multiple_of(size as u32),
            Self::AtLeast(size) => length >= size as u32,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Form {
    pub name: &'static str,
    /// The Optional and Transitive bits.
    pub flags: u8,
    pub length: Length,
}

const fn form_of(code: u8) -> Option<Form> {
    use Length::{Any, AtLeast, Exactly, Items};
    const WELL_KNOWN: u8 = TRANSITIVE;
    const BOTH: u8 = OPTIONAL | TRANSITIVE;
    let (name, flags, length) = match code {
        ORIGIN => ("ORIGIN", WELL_KNOWN, Exactly(1)),
        AS_PATH => ("AS_PATH", WELL_KNOWN, Any),
        NEXT_HOP => ("NEXT_HOP", WELL_KNOWN, Exactly(4)),
        MED => ("MULTI_EXIT_DISC", OPTIONAL, Exactly(4)),
        LOCAL_PREF => ("LOCAL_PREF", WELL_KNOWN, Exactly(4)),
        ATOMIC_AGGREGATE => ("ATOMIC_AGGREGATE", WELL_KNOWN, Exactly(0)),
        // AGGREGATOR's length depends on the session.
        AGGREGATOR => ("AGGREGATOR", BOTH, Any),
        COMMUNITIES => ("COMMUNITIES", BOTH, Items(4)),
        ORIGINATOR_ID => ("ORIGINATOR_ID", OPTIONAL, Exactly(4)),
        CLUSTER_LIST => ("CLUSTER_LIST", OPTIONAL, Items(4)),
        MP_REACH => ("MP_REACH_NLRI", OPTIONAL, AtLeast(5)),
        MP_UNREACH => ("MP_UNREACH_NLRI", OPTIONAL, AtLeast(3)),
        EXTENDED_COMMUNITIES => ("EXTENDED_COMMUNITIES", BOTH, Items(8)),
        AS4_PATH => ("AS4_PATH", BOTH, AtLeast(6)),
        AS4_AGGREGATOR => ("AS4_AGGREGATOR", BOTH, Exactly(8)),
        PMSI_TUNNEL => ("PMSI_TUNNEL", BOTH, AtLeast(5)),
        TUNNEL_ENCAPSULATION => ("TUNNEL_ENCAPSULATION", BOTH, Any),
        24 => ("TRAFFIC_ENGINEERING", OPTIONAL, Any),
        IPV6_EXTENDED_COMMUNITIES => ("IPV6_EXTENDED_COMMUNITIES", BOTH, Items(20)),
        AIGP => ("AIGP", OPTIONAL, Any),
        BGP_LS => ("BGP_LS", OPTIONAL, Any),
        LARGE_COMMUNITY => ("LARGE_COMMUNITY", BOTH, Items(12)),
        BGPSEC_PATH => ("BGPsec_PATH", OPTIONAL, Any),
        OTC => ("OTC", BOTH, Exactly(4)),
        BFD_DISCRIMINATOR => ("BFD_DISCRIMINATOR", BOTH, Any),
        PREFIX_SID => ("PREFIX_SID", BOTH, Any),
        ATTR_SET => ("ATTR_SET", BOTH, AtLeast(4)),
        _ => return None,
    };
    Some(Form { name, flags, length })
}

static FORMS: [Option<Form>; 256] = {
    let mut forms = [None; 256];
    let mut code = 0;
    while code < forms.len() {
        forms[code] = form_of(code as u8);
        code += 1;
    }
    forms
};

/// For each known type, its flags and a bit for each length under 64 that it allows. This spares the walk its branches.
static USUAL: [(u8, u64); 256] = {
    let mut usual = [(0, 0); 256];
    let mut at = 0;
    while at < 256 * 64 {
        let (code, length) = (at / 64, at % 64);
        if let Some(form) = form_of(code as u8) {
            usual[code] = (form.flags, usual[code].1 | (form.length.allows(length as u32) as u64) << length);
        }
        at += 1;
    }
    usual
};

pub fn name(code: u8) -> String {
    match (FORMS[usize::from(code)], code) {
        (Some(form), _) => form.name.to_owned(),
        (_, 28) => "attribute 28 (the retired entropy label capability)".to_owned(),
        _ => format!("attribute {code}"),
    }
}

/// One path attribute, as it stands in an UPDATE.
#[derive(Clone, Copy, Debug)]
pub struct Attribute<'a> {
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
}

impl<'a> Attribute<'a> {
    #[inline]
    pub fn read(list: &mut Reader<'a>) -> Option<Self> {
        let [flags, code] = list.array()?;
        let value = if flags & EXTENDED_LENGTH == 0 { list.short_block() } else { list.long_block() }?;
        Some(Self { flags, code, value })
    }

    pub fn write(&self, list: &mut Vec<u8>) {
        match u8::try_from(self.value.len()) {
            Ok(length) if self.flags & EXTENDED_LENGTH == 0 => list.extend([self.flags, self.code, length]),
            _ => {
                list.extend([self.flags | EXTENDED_LENGTH, self.code]);
                list.put_u16(self.value.len() as u16);
            }
        }
        list.extend(self.value);
    }

    pub fn header_length(&self) -> usize {
        if self.flags & EXTENDED_LENGTH == 0 { 3 } else { 4 }
    }

    pub fn form(&self) -> Option<&'static Form> {
        FORMS[usize::from(self.code)].as_ref()
    }

    /// Whether the flags suit the type. An unknown type must be optional.
    pub fn flags_fit(&self) -> bool {
        self.form().map_or(self.flags & OPTIONAL != 0, |form| self.flags & (OPTIONAL | TRANSITIVE) == form.flags)
    }

    pub fn length_fits(&self) -> bool {
        self.form().is_none_or(|form| form.length.allows(self.value.len() as u32))
    }

    /// Whether the flags and the length both fit the attribute's type.
    #[inline]
    pub fn is_regular(&self) -> bool {
        let (flags, lengths) = USUAL[usize::from(self.code)];
        let length = self.value.len();
        (length < 64 && lengths >> length & 1 != 0 && self.flags & (OPTIONAL | TRANSITIVE) == flags)
            || self.is_regular_though_unusual()
    }

    #[cold]
    #[inline(never)]
    fn is_regular_though_unusual(self) -> bool {
        self.flags_fit() && self.length_fits()
    }
}
