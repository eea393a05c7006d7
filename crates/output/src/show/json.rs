//! A message as a JSON record.

use std::collections::BTreeSet;

use bgp_inspect_engine::engine::log::Shape;
use bgp_inspect_engine::records::{Ends, MessageKind, MessageRecord, MessageTag};
use bgp_inspect_wire::attribute::AS4_PATH;
use bgp_inspect_wire::describe::{Fields, attributes};
use bgp_inspect_wire::text::raw;
use bgp_inspect_wire::{Block, HEADER_LEN, Route, Update, describe};
use serde_json::{Value, json};

use super::view::{Marked, MessageView};

fn name((route, own): (Route, Block<'_>)) -> String {
    own.keyed().next().map_or_else(|| route.prefix.net().to_string(), |keyed| keyed.to_string())
}

/// What a route has besides its prefix.
fn particulars((route, own): (Route, Block<'_>), view: &MessageView<'_>) -> Value {
    let mut value = json!({"route": name((route, own)), "withdrawn": own.withdrawn});
    if let Some(rd) = route.prefix.distinguisher() {
        value["route_distinguisher"] = rd.into();
    }
    if own.labels(route).next().is_some() {
        value["labels"] = own.labels(route).collect();
    }
    if own.add_path {
        value["path_id"] = route.path_id.into();
    }
    if let Some(validity) = view.validity(route, own) {
        value["rpki"] = validity.name().into();
    }
    value
}

fn update_fields(update: &Update<'_>, view: &MessageView<'_>) -> Fields {
    let listed = |withdrawn: bool| -> Value {
        let names = view.runs().filter(|block| block.withdrawn == withdrawn).flat_map(|block| {
            let unread = Some(block.unread()).filter(|unread| !unread.is_empty());
            block.singles().map(name).chain(unread.map(raw))
        });
        names.collect()
    };
    let end_of_rib = update.end_of_rib().filter(|_| view.kind == MessageKind::Update);
    let families: BTreeSet<_> = view.runs().map(|block| block.family).chain(end_of_rib).collect();
    let mut described = attributes::describe(update, view.logged.reading.width.width());
    if !update.has(AS4_PATH) {
        described.shift_remove("as_path");
    }
    let mut fields = Fields::new();
    let mut add = |name: &str, value: Value| _ = fields.insert(name.to_owned(), value);
    add("families", families.iter().map(ToString::to_string).collect());
    add("announced", listed(false));
    add("withdrawn", listed(true));
    add("as_path", view.path.map(|path| path.to_string()).into());
    add("attributes", described.into());
    let is_validated =
        |block: Block<'_>| block.routes().next().is_some_and(|route| view.validity(route, block).is_some());
    if view
        .runs()
        .any(|block| block.add_path || (block.family.has_prefixes() && block.family.safi > 2) || is_validated(block))
    {
        add("routes", view.runs().flat_map(Block::singles).map(|single| particulars(single, view)).collect());
    }
    if let Some(validity) = view.path_validity() {
        add("aspa", validity.name().into());
    }
    if end_of_rib.is_some() {
        add("end_of_rib", true.into());
    }
    if update.overrun.is_some() && update.list().is_empty() {
        add("data", raw(&view.logged.bytes[HEADER_LEN..]).into());
    }
    fields
}

pub fn record(view: &MessageView<'_>, findings: &[Marked], hex: bool) -> MessageRecord {
    let mut fields =
        view.update.map_or_else(|| describe::other(view.logged.bytes), |update| update_fields(update, view));
    if view.logged.shape == Shape::Again {
        fields.insert("again".to_owned(), true.into());
    }
    if hex {
        let marks = findings.iter().flat_map(|Marked { finding, marks }| {
            marks.iter().map(|mark| json!({"rule": finding.rule, "offset": mark.start, "length": mark.len()}))
        });
        fields.insert("hex".to_owned(), hex::encode(view.logged.bytes).into());
        fields.insert("marks".to_owned(), marks.collect());
    }
    let findings = findings.iter().map(|found| found.finding.rule.to_string()).collect();
    MessageRecord {
        tag: MessageTag::Message,
        time: view.logged.time,
        ends: Ends::of_message(view.logged.direction, view.logged.bytes),
        kind: view.kind,
        fields,
        findings,
    }
}
