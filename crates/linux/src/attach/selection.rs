//! Which links a list of interfaces stands for.

use std::collections::BTreeSet;

use glob::Pattern;

use crate::error::{Result, Step, refuse};
use crate::netlink::host::{Host, Link};

enum Selector {
    Any,
    Pattern(Pattern),
    Name(String),
}

pub struct Selection {
    selectors: Vec<Selector>,
    span: bool,
}

/// The links that a selection stands for on a host.
#[derive(Default)]
pub struct Selected {
    pub links: BTreeSet<u32>,
    /// The selected links that were asked for by name.
    pub named: BTreeSet<u32>,
    /// The selected links that only `any` has brought in.
    pub incidental: BTreeSet<u32>,
    /// The names that no link has, and the patterns that match none.
    pub missing: Vec<String>,
    pub unmatched: Vec<String>,
}

impl Selection {
    pub fn new(interfaces: &[String], span: bool) -> Result<Self> {
        if interfaces.is_empty() {
            refuse!(
                "no interface was given: use `-i any`, name one with -i IFACE, or set `interfaces` in the file; or take BMP with --bmp ADDR:PORT"
            );
        }
        let parse = |text: &String| {
            Ok(if text == "any" {
                Selector::Any
            } else if text.contains(['*', '?', '[']) {
                let step = format!("`{text}` is not a pattern: write one such as 'swp*' or 'eth[0-3]'");
                Selector::Pattern(Pattern::new(text).step(&step)?)
            } else {
                Selector::Name(text.clone())
            })
        };
        Ok(Self { selectors: interfaces.iter().map(parse).collect::<Result<_>>()?, span })
    }

    /// Under `any` a frame is seen once: on a bond, on a bridge's port, and beneath its VLANs and VRF.
    fn is_of_any(&self, link: &Link, host: &Host) -> bool {
        link.carries_ip()
            && !(link.is_vrf() || matches!(&*link.kind, "bridge" | "ifb"))
            && !host.master(link).is_some_and(Link::is_bond)
            && link.parent.is_none()
            && !(self.span && link.is_loopback())
    }

    pub fn apply(&self, host: &Host) -> Selected {
        let mut selected = Selected::default();
        for selector in &self.selectors {
            let (text, found): (&str, Vec<&Link>) = match selector {
                Selector::Name(name) => {
                    match host.named(name) {
                        Some(link) => _ = selected.named.insert(link.index),
                        None => selected.missing.push(name.clone()),
                    }
                    continue;
                }
                Selector::Any => ("any", host.links.values().filter(|link| self.is_of_any(link, host)).collect()),
                Selector::Pattern(pattern) => {
                    let matches = |link: &&Link| pattern.matches(&link.name);
                    let is_seen_below = |link: &Link| {
                        link.parent.and_then(|parent| host.links.get(&parent)).is_some_and(|parent| matches(&parent))
                    };
                    (
                        pattern.as_str(),
                        host.links.values().filter(matches).filter(|link| !is_seen_below(link)).collect(),
                    )
                }
            };
            selected.unmatched.extend(found.is_empty().then(|| text.to_owned()));
            let links = if matches!(selector, Selector::Any) { &mut selected.incidental } else { &mut selected.links };
            links.extend(found.iter().map(|link| link.index));
        }
        selected.links.extend(&selected.named);
        selected.incidental.retain(|index| selected.links.insert(*index));
        selected
    }
}
