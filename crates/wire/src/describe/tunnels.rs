//! The attributes that say how to forward: PMSI Tunnel, Tunnel Encapsulation and Prefix-SID.

use serde_json::{Value, json};

use super::communities::{self, tunnel_name};
use super::value::number;
use crate::text::{Colons, address, raw};
use crate::tlv::TlvForm;

fn unknown(kind: u16, value: &[u8]) -> Value {
    json!({"type": kind, "data": raw(value)})
}

/// RFC 6514 §5. With VXLAN the label's field is a VNI (RFC 8365 §5.1.3).
pub fn pmsi(value: &[u8]) -> Option<Value> {
    const TYPES: [&str; 8] =
        ["none", "rsvp-te-p2mp", "mldp-p2mp", "pim-ssm", "pim-sm", "bidir-pim", "ingress-replication", "mldp-mp2mp"];
    let [flags, kind, a, b, c, ref identifier @ ..] = *value else { return None };
    let field = number(&[a, b, c]);
    let name = TYPES.get(usize::from(kind)).map_or(json!(kind), |name| json!(name));
    let (source, group) = identifier.split_at(identifier.len() / 2);
    let identifier = match (kind, address(identifier), address(source).zip(address(group))) {
        (6, Some(endpoint), _) => endpoint.to_string(),
        (3..=5, _, Some((source, group))) => format!("{source} {group}"),
        _ => raw(identifier),
    };
    Some(json!({"tunnel_type": name, "flags": flags, "label": field >> 4, "vni": field, "identifier": identifier}))
}

fn tunnel_detail(tunnel: u16, kind: u16, value: &[u8]) -> Option<Value> {
    Some(match (kind, value) {
        (1, [flags, a, b, c, mac @ .., _, _]) if matches!(tunnel, 8 | 9) && mac.len() == 6 => {
            json!({"flags": flags, "vni": number(&[*a, *b, *c]), "mac": Colons(mac).to_string()})
        }
        (1, [_, _, _, _]) if matches!(tunnel, 2 | 11) => json!({"gre_key": number(value)}),
        (2, [_, _]) => json!({"protocol": raw(value)}),
        (4, _) if value.len() == 8 => {
            json!({"color": communities::extended(value).next()?.trim_start_matches("color:")})
        }
        (6, [_, _, _, _, _, _, endpoint @ ..]) => json!({"endpoint": address(endpoint)?}),
        (7, [field]) => json!({"ds_field": field}),
        (8, [_, _]) => json!({"udp_port": number(value)}),
        (12, [_, _, preference @ ..]) if preference.len() == 4 => json!({"preference": number(preference)}),
        _ => return None,
    })
}

/// RFC 9012 §2 and §3.
pub fn encapsulation(value: &[u8]) -> Option<Value> {
    let tunnel = |(tunnel, value): (u16, &[u8])| {
        let detail =
            |(kind, value): (u16, &[u8])| tunnel_detail(tunnel, kind, value).unwrap_or_else(|| unknown(kind, value));
        let details: Vec<Value> = TlvForm::TunnelDetail.items(value)?.map(detail).collect();
        Some(json!({"tunnel_type": tunnel_name(tunnel), "sub_tlvs": details}))
    };
    TlvForm::Wide.items(value)?.map(tunnel).collect()
}

/// RFC 9252 §3.1.
fn srv6_sid(kind: u16, value: &[u8]) -> Option<Value> {
    let (&[_, ref sid @ .., flags, high, low, _], rest) = value.split_first_chunk::<21>().filter(|_| kind == 1)?;
    let detail = |(kind, value): (u16, &[u8])| match (kind, value) {
        (1, [block, node, function, argument, length, offset]) => json!({
            "block": block, "node": node, "function": function, "argument": argument,
            "transposition_length": length, "transposition_offset": offset,
        }),
        _ => unknown(kind, value),
    };
    let structure: Vec<Value> = TlvForm::PrefixSid.items(rest)?.map(detail).collect();
    Some(json!({"sid": address(sid)?, "flags": flags, "behavior": number(&[high, low]), "structure": structure}))
}

fn sid_item(kind: u16, value: &[u8]) -> Option<Value> {
    Some(match (kind, value) {
        (1, [_, _, _, index @ ..]) if index.len() == 4 => json!({"label_index": number(index)}),
        (3, [_, _, ranges @ ..]) if ranges.len() % 6 == 0 => {
            let range = |range: &[u8]| json!({"base": number(&range[..3]), "range": number(&range[3..])});
            json!({"srgb": ranges.chunks(6).map(range).collect::<Value>()})
        }
        (5 | 6, [_, rest @ ..]) => {
            let sid = |(kind, value): (u16, &[u8])| srv6_sid(kind, value).unwrap_or_else(|| unknown(kind, value));
            let name = if kind == 5 { "srv6_l3_service" } else { "srv6_l2_service" };
            json!({name: TlvForm::PrefixSid.items(rest)?.map(sid).collect::<Value>()})
        }
        _ => return None,
    })
}

/// RFC 8669 §3.
pub fn prefix_sid(value: &[u8]) -> Option<Value> {
    Some(
        TlvForm::PrefixSid
            .items(value)?
            .map(|(kind, value)| sid_item(kind, value).unwrap_or_else(|| unknown(kind, value)))
            .collect(),
    )
}
