//! Every field of a message, as JSON values that the text output shows too. What is unknown or malformed is given in hex.

pub mod attributes;
mod capabilities;
mod changes;
pub mod communities;
mod tunnels;
mod value;

use serde_json::{Value, json};

pub use self::changes::changes;
use self::value::fields;
pub use self::value::{Fields, words};
use crate::capability::Revision;
use crate::header::HEADER_LEN;
use crate::nlri::Family;
use crate::notification::Notification;
use crate::open::{Open, Parameter, read_parameters};
use crate::text::raw;
use crate::{Reader, header};

fn open(message: &[u8]) -> Option<Value> {
    let open = Open::parse(message)?;
    let mut offered = Vec::new();
    let mut others = Vec::new();
    let parameters = message.get(HEADER_LEN + 9..)?;
    read_parameters(&mut Reader(parameters), |parameter| match parameter {
        Parameter::Capability(code, value) => offered.push(capabilities::describe(code, value)),
        Parameter::Other(kind, value) => others.push(json!({"type": kind, "data": raw(value)})),
    });
    let mut value = json!({
        "version": open.version, "asn": open.asn, "my_as": open.two_octet_asn(), "hold_time": open.hold_time,
        "bgp_id": open.id, "capabilities": offered,
    });
    if !others.is_empty() {
        value["parameters"] = others.into();
    }
    if open.broken {
        value["malformed"] = raw(parameters).into();
    }
    Some(value)
}

fn notification(message: &[u8]) -> Option<Value> {
    let found = Notification::parse(message)?;
    let mut value = json!({"code": found.code, "subcode": found.subcode, "hard_reset": found.hard_reset, "error": found.to_string()});
    if !found.data.is_empty() {
        value["data"] = raw(found.data).into();
    }
    Some(value)
}

fn refresh(body: &[u8]) -> Option<Value> {
    let [high, low, subtype, safi, ref rest @ ..] = *body else { return None };
    let name = ["request", "begin", "end"].get(usize::from(subtype)).map_or(json!(subtype), |name| json!(name));
    let mut value =
        json!({"families": [Family { afi: u16::from_be_bytes([high, low]), safi }.to_string()], "subtype": name});
    if !rest.is_empty() {
        value["orf"] = raw(rest).into();
    }
    Some(value)
}

fn revisions(message: &[u8]) -> Option<Value> {
    let revisions = Some(Revision::parse(message)).filter(|revisions| !revisions.is_empty())?;
    let those = |advertise: bool| -> Vec<Value> {
        let those = revisions.iter().filter(|revision| revision.advertise == advertise);
        those.map(|revision| capabilities::describe(revision.code, revision.value)).collect()
    };
    Some(json!({"capabilities": those(true), "removed": those(false)}))
}

/// The fields of a message that is no UPDATE.
pub fn other(message: &[u8]) -> Fields {
    let body = message.get(HEADER_LEN..).unwrap_or_default();
    let value = match message.first_chunk().and_then(header::parse) {
        Some((_, header::OPEN)) => open(message),
        Some((_, header::NOTIFICATION)) => notification(message),
        Some((_, header::KEEPALIVE)) => Some(json!({})),
        Some((_, header::ROUTE_REFRESH | header::OLD_ROUTE_REFRESH)) => refresh(body),
        Some((_, header::CAPABILITY)) => revisions(message),
        _ => Some(json!({"data": raw(message)})),
    };
    fields(value.unwrap_or_else(|| json!({"data": raw(body)})))
}
