//! Path attributes.

use std::net::Ipv4Addr;

use serde_json::{Value, json};

use super::value::{Fields, number};
use super::{communities, tunnels};
use crate::attribute::Attribute;
use crate::path::{AsPath, Width};
use crate::text::{address, raw};
use crate::tlv::TlvForm;
use crate::update::Update;
use crate::{Asn, AttributeSet, Reader, Route, attribute as code};

/// The attributes inside an ATTR_SET (RFC 6368 §5). One that is nested again is left in hex.
fn attribute_set(value: &[u8]) -> Option<Value> {
    let mut rest = Reader(value);
    let mut inner = Fields::new();
    let origin = rest.u32()?;
    while !rest.is_empty() {
        let found = Attribute::read(&mut rest)?;
        let decoded = (found.code != code::ATTR_SET).then(|| decode(&found, Width::Four)).flatten();
        add(&mut inner, &found, decoded);
    }
    Some(json!({"origin_as": origin, "attributes": inner}))
}

/// An attribute's name as a field, and its value, unless it is unknown or malformed.
pub fn decode(found: &Attribute<'_>, width: Width) -> Option<(&'static str, Value)> {
    let value = Some(found.value).filter(|_| found.length_fits())?;
    let path = |width| AsPath::parse(value, width).ok().map(|path| path.to_string().into());
    let aggregator = || {
        let (asn, id) = value.split_last_chunk::<4>().filter(|(asn, _)| matches!(asn.len(), 2 | 4))?;
        Some(json!({"asn": Asn::from_wire(asn), "id": Ipv4Addr::from(*id)}))
    };
    Some(match found.code {
        code::ORIGIN => ("origin", json!(["igp", "egp", "incomplete"].get(usize::from(value[0]))?)),
        code::AS_PATH => ("as_path", path(width)?),
        code::NEXT_HOP => ("next_hop", json!(address(value)?)),
        code::MED => ("med", number(value).into()),
        code::LOCAL_PREF => ("local_pref", number(value).into()),
        code::ATOMIC_AGGREGATE => ("atomic_aggregate", true.into()),
        code::AGGREGATOR => ("aggregator", aggregator()?),
        code::COMMUNITIES => ("communities", communities::plain(value).collect()),
        code::ORIGINATOR_ID => ("originator_id", json!(address(value)?)),
        code::CLUSTER_LIST => ("cluster_list", value.chunks(4).map(|id| json!(address(id))).collect()),
        code::EXTENDED_COMMUNITIES => ("extended_communities", communities::extended(value).collect()),
        code::AS4_PATH => ("as4_path", path(Width::Four)?),
        code::AS4_AGGREGATOR => ("as4_aggregator", aggregator()?),
        code::PMSI_TUNNEL => ("pmsi_tunnel", tunnels::pmsi(value)?),
        code::TUNNEL_ENCAPSULATION => ("tunnel_encapsulation", tunnels::encapsulation(value)?),
        code::IPV6_EXTENDED_COMMUNITIES => ("ipv6_extended_communities", communities::extended_ipv6(value).collect()),
        code::AIGP => match *TlvForm::Aigp.items(value)?.collect::<Vec<_>>() {
            [(1, metric)] if metric.len() == 8 => ("aigp", number(metric).into()),
            _ => return None,
        },
        code::LARGE_COMMUNITY => ("large_communities", communities::large(value).collect()),
        code::OTC => ("otc", number(value).into()),
        code::PREFIX_SID => ("prefix_sid", tunnels::prefix_sid(value)?),
        code::ATTR_SET => ("attr_set", attribute_set(value)?),
        _ => return None,
    })
}

fn add_undecoded(fields: &mut Fields, item: Value) {
    if let Value::Array(items) = fields.entry("undecoded").or_insert_with(|| json!([])) {
        items.push(item);
    }
}

/// An attribute that is unknown, malformed or a repeat goes into a list, in hex.
fn add(fields: &mut Fields, found: &Attribute<'_>, decoded: Option<(&'static str, Value)>) {
    if let Some((name, value)) = decoded.filter(|(name, _)| !fields.contains_key(*name)) {
        fields.insert(name.to_owned(), value);
        return;
    }
    let name = found.form().map_or("unknown", |form| form.name);
    add_undecoded(
        fields,
        json!({"name": name, "code": found.code, "flags": raw(&[found.flags]), "data": raw(found.value)}),
    );
}

/// The attributes of a route that stands, less its path.
pub fn of_route(attributes: &AttributeSet, route: Route) -> Fields {
    let mut fields = attributes.replay(route, |update, _| describe(update, attributes.encoding.width.width()));
    fields.shift_remove("as_path");
    fields
}

/// All of an UPDATE's attributes, less the routes in them.
pub fn describe(update: &Update<'_>, width: Width) -> Fields {
    let mut fields = Fields::new();
    for (found, repeated) in update.attributes() {
        match found.code {
            code::MP_REACH if !repeated && update.reach.is_some() => {}
            code::MP_UNREACH if !repeated && found.length_fits() => {}
            _ => add(&mut fields, &found, decode(&found, width).filter(|_| !repeated)),
        }
    }
    if let Some(reach) = update.reach.filter(|reach| update.has(code::MP_REACH) && !reach.next_hop.is_empty()) {
        // With classic prefixes as well, each kind has a next hop of its own.
        if let Some(classic) = fields.shift_remove("next_hop") {
            fields.insert(if update.nlri.is_empty() { "unused_next_hop" } else { "next_hop" }.to_owned(), classic);
        }
        let name = if fields.contains_key("next_hop") { "mp_next_hop" } else { "next_hop" };
        fields
            .insert(name.to_owned(), reach.address().map_or_else(|| raw(reach.next_hop), |hop| hop.to_string()).into());
        if let (32 | 48, Some(second)) = (reach.next_hop.len(), reach.next_hop.last_chunk::<16>()) {
            fields.insert("link_local_next_hop".to_owned(), json!(address(second)));
        }
    }
    if let overrun @ [_, ..] = update.overrunning() {
        add_undecoded(&mut fields, json!({"name": "overrun", "data": raw(overrun)}));
    }
    fields
}
