//! Capabilities, by the IANA registry's codes.

use serde_json::{Value, json};

use super::value::{fields, number};
use crate::Reader;
use crate::capability::{Role, name};
use crate::nlri::Family;
use crate::text::raw;
use crate::words::printable;

fn family(afi: &[u8], safi: u8) -> String {
    Family { afi: number(afi) as u16, safi }.to_string()
}

/// A value that is a list of entries of one size.
fn entries<const N: usize>(value: &[u8], describe: impl Fn(&[u8; N]) -> Value) -> Option<Vec<Value>> {
    let (entries, []) = value.as_chunks() else { return None };
    Some(entries.iter().map(describe).collect())
}

fn details(code: u8, value: &[u8]) -> Option<Value> {
    let restarting =
        |entry: &[u8]| json!({"family": family(&entry[..2], entry[2]), "forwarding_preserved": entry[3] & 0x80 != 0});
    Some(match (code, value) {
        (_, []) => json!({}),
        (1, [afi @ .., _, safi]) if afi.len() == 2 => json!({"family": family(afi, *safi)}),
        (5, _) => json!({"families": entries(value, |entry: &[u8; 6]| {
            json!({"family": family(&entry[..2], entry[3]), "next_hop_afi": number(&entry[4..])})
        })?}),
        (7, [first, afi @ ..]) if afi.len() == 2 => {
            json!({"version": first >> 4, "direction": if first & 8 == 0 { "receive" } else { "send" }, "afi": number(afi)})
        }
        (8, _) => {
            json!({"families": entries(value, |entry: &[u8; 4]| json!({"family": family(&entry[..2], entry[2]), "labels": entry[3]}))?})
        }
        (9, [role]) => json!({"role": Role(*role).name(), "value": role}),
        (64, [high, low, rest @ ..]) => json!({
            "restarted": high & 0x80 != 0, "notification": high & 0x40 != 0, "restart_time": number(&[high & 0xf, *low]),
            "families": entries(rest, |entry: &[u8; 4]| restarting(entry))?,
        }),
        (65, [_, _, _, _]) => json!({"asn": number(value)}),
        (69, _) => json!({"families": entries(value, |entry: &[u8; 4]| {
            let mode = ["none", "receive", "send", "both"].get(usize::from(entry[3])).map_or(json!(entry[3]), |mode| json!(mode));
            json!({"family": family(&entry[..2], entry[2]), "mode": mode})
        })?}),
        (71, _) => json!({"families": entries(value, |entry: &[u8; 7]| {
            let mut offer = restarting(entry);
            offer["stale_time"] = number(&entry[4..]).into();
            offer
        })?}),
        (73, _) => {
            let mut rest = Reader(value);
            let mut names = json!({"host": printable(rest.short_block()?)});
            if let domain @ [_, ..] = rest.short_block()? {
                names["domain"] = printable(domain).into();
            }
            rest.is_empty().then_some(names)?
        }
        (75, [length, text @ ..]) if usize::from(*length) == text.len() => json!({"version": printable(text)}),
        (75, _) => json!({"version": printable(value)}),
        (76, _) => {
            json!({"families": entries(value, |entry: &[u8; 5]| json!({"family": family(&entry[..2], entry[2]), "limit": number(&entry[3..])}))?})
        }
        _ => return None,
    })
}

pub fn describe(code: u8, value: &[u8]) -> Value {
    let mut described = fields(json!({"name": name(code), "code": code}));
    described.extend(fields(details(code, value).unwrap_or_else(|| json!({"data": raw(value)}))));
    described.into()
}
