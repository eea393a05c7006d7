//! OPEN.

use std::net::Ipv4Addr;

use bytes::BufMut;

use crate::capability::{Capabilities, fits};
use crate::nlri::Family;
use crate::{Asn, HEADER_LEN, Reader, Width, header, with_header};

/// An OPEN, with its capabilities.
#[derive(Clone, Debug)]
pub struct Open {
    /// The whole message, kept for evidence and for the state file.
    pub bytes: Box<[u8]>,
    pub version: u8,
    /// From the 4-octet capability, if it is there.
    pub asn: Asn,
    pub hold_time: u16,
    pub id: Ipv4Addr,
    pub capabilities: Capabilities,
    /// Whether the optional parameters fail to add up. Capabilities after the break are unknown.
    pub broken: bool,
    /// The type of a parameter that holds no capabilities, which is the only kind in use (RFC 5492 §4).
    pub unknown_parameter: Option<u8>,
    /// The code and length of a known capability that cannot have that length.
    pub misfit: Option<(u8, usize)>,
}

impl Open {
    /// Takes a whole message, with its header.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let mut body = Reader(message.get(HEADER_LEN..)?);
        let mut open = Self {
            bytes: message.into(),
            version: body.u8()?,
            asn: Asn(body.u16()?.into()),
            hold_time: body.u16()?,
            id: body.array()?.into(),
            capabilities: Capabilities::default(),
            broken: false,
            unknown_parameter: None,
            misfit: None,
        };
        let offer = |parameter: Parameter<'_>| match parameter {
            Parameter::Capability(code, value) => {
                open.capabilities.offer(code, value);
                open.misfit = open.misfit.or(Some((code, value.len())).filter(|_| !fits(code, value.len())));
            }
            Parameter::Other(kind, _) => _ = open.unknown_parameter.get_or_insert(kind),
        };
        open.broken = read_parameters(&mut body, offer).is_none();
        open.asn = open.capabilities.four_octet_as.unwrap_or(open.asn);
        if open.capabilities.families.is_empty() {
            open.capabilities.families.push(Family::IPV4);
        }
        Some(open)
    }

    /// The My Autonomous System field.
    pub fn two_octet_asn(&self) -> Asn {
        Asn::from_wire(&self.bytes[HEADER_LEN + 1..HEADER_LEN + 3])
    }
}

/// An OPEN in the place of one that was not seen. It offers only what it takes to read the session's UPDATEs: the width
/// of AS numbers, and the families that have path ids, each with whether the speaker receives and sends them.
pub fn stand_in_open(asn: Asn, id: Ipv4Addr, width: Width, path_ids: &[(Family, [bool; 2])]) -> Vec<u8> {
    let mut capabilities = Vec::new();
    if width == Width::Four {
        capabilities.put_slice(&[65, 4]);
        capabilities.put_u32(asn.0);
    }
    // Few families have path ids, and more would not fit in the parameter.
    for &(Family { afi, safi }, [receives, sends]) in path_ids.iter().take(20) {
        let [high, low] = afi.to_be_bytes();
        capabilities.put_slice(&[1, 4, high, low, 0, safi]);
        capabilities.put_slice(&[69, 4, high, low, safi, u8::from(receives) | u8::from(sends) << 1]);
    }
    let mut body = vec![4];
    body.put_u16(u16::try_from(asn.0).unwrap_or(Asn::TRANS.0 as u16));
    body.put_u16(0);
    body.put_u32(id.to_bits());
    match capabilities.len() as u8 {
        0 => body.put_u8(0),
        length => body.put_slice(&[length + 2, 2, length]),
    }
    body.put_slice(&capabilities);
    with_header(header::OPEN, &body)
}

pub enum Parameter<'a> {
    Capability(u8, &'a [u8]),
    Other(u8, &'a [u8]),
}

/// Reads from the length of the optional parameters on. `None` says that they do not add up.
pub fn read_parameters<'a>(body: &mut Reader<'a>, mut each: impl FnMut(Parameter<'a>)) -> Option<()> {
    let length = body.u8()?;
    // RFC 9072 §2: the type of the first parameter signals the extended form, whatever the length says.
    let extended = length != 0 && body.0.first() == Some(&255);
    let mut parameters =
        Reader(if extended { body.u8().and_then(|_| body.long_block()) } else { body.take(length.into()) }?);
    while let Some(kind) = parameters.u8() {
        let mut value = Reader(if extended { parameters.long_block() } else { parameters.short_block() }?);
        if kind != 2 {
            each(Parameter::Other(kind, value.0));
        }
        while kind == 2 && !value.is_empty() {
            each(Parameter::Capability(value.u8()?, value.short_block()?));
        }
    }
    body.is_empty().then_some(())
}
