//! Applies configuration groups: `groups`, `apply-groups` and `apply-groups-except`.

use std::cmp::Reverse;

use super::tree::{Precedence, WordNode};
use crate::device::Omissions;

/// One name in an `apply-groups` statement.
struct GroupUse {
    path: Vec<String>,
    name: String,
    line: usize,
    order: usize,
}

fn collect(node: &WordNode, path: &mut Vec<String>, uses: &mut Vec<GroupUse>) {
    for (name, named) in node.entries(&["apply-groups"]) {
        uses.push(GroupUse { path: path.clone(), name: name.to_owned(), line: named.line, order: named.order });
    }
    for (word, child) in &node.children {
        path.push(word.clone());
        collect(child, path, uses);
        path.pop();
    }
}

fn wildcard(word: &str) -> Option<&[u8]> {
    Some(word.strip_prefix('<')?.strip_suffix('>')?.as_bytes())
}

/// The length of the pattern's first item, if that matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    let end = pattern.strip_prefix(b"[").and_then(|class| class.iter().position(|end| *end == b']'));
    let Some(end) = end else { return pattern.first().filter(|first| [b'?', byte].contains(first)).map(|_| 1) };
    let class = &pattern[1..=end];
    let (is_negated, mut class) = class.strip_prefix(b"!").map_or((false, class), |rest| (true, rest));
    let mut is_in = false;
    while let [low, b'-', high, rest @ ..] | [low @ high, rest @ ..] = class {
        is_in |= (*low..=*high).contains(&byte);
        class = rest;
    }
    (is_in != is_negated).then_some(end + 2)
}

/// Matches as a shell does: `*`, `?` and `[a-z]`.
fn matches(mut pattern: &[u8], mut name: &[u8]) -> bool {
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let Some((byte, after)) = name.split_first() {
        if let Some(rest) = pattern.strip_prefix(b"*") {
            pattern = rest;
            retry = Some((rest, after));
        } else if let Some(length) = match_one(pattern, *byte) {
            pattern = &pattern[length..];
            name = after;
        } else if let Some(resumed) = retry {
            (pattern, name) = resumed;
            retry = Some((pattern, name.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    pattern.iter().all(|byte| *byte == b'*')
}

/// The children of a group's node that stand for this word.
fn standing_for<'a>(node: &'a WordNode, word: &'a str) -> impl Iterator<Item = &'a WordNode> {
    let patterns = node.children.range("<".to_owned().."=".to_owned());
    let matching = patterns.filter(|(key, _)| wildcard(key).is_some_and(|pattern| matches(pattern, word.as_bytes())));
    node.children.get(word).into_iter().chain(matching.map(|(_, child)| child))
}

fn merge(target: &mut WordNode, source: &WordNode, name: &str, precedence: Precedence) {
    if target.get(&["apply-groups-except", name]).is_some() {
        return;
    }
    for (word, child) in source.children.iter().filter(|(word, _)| *word != "apply-groups") {
        if let Some(pattern) = wildcard(word) {
            let matching = target.children.iter_mut().filter(|(word, _)| matches(pattern, word.as_bytes()));
            matching.for_each(|(_, existing)| merge(existing, child, name, precedence));
        } else {
            // Within a group the first match holds, whereas `WordNode::value` takes the latest.
            let order = usize::MAX - child.order;
            let inherited = || WordNode { line: child.line, order, precedence, ..WordNode::default() };
            let existing = target.children.entry(word.clone()).or_insert_with(inherited);
            existing.precedence = existing.precedence.min(precedence);
            merge(existing, child, name, precedence);
        }
    }
}

/// Whether a group holds only on one routing engine, or one node of a cluster.
fn is_for_one_engine(name: &str) -> bool {
    let stem = name.trim_end_matches(|character: char| character.is_ascii_digit());
    name.starts_with("${") || (stem != name && ["re", "node", "member"].contains(&stem))
}

/// Returns whether every group that may bear on BGP was applied.
pub fn apply(root: &mut WordNode, omissions: &mut Omissions) -> bool {
    let groups = root.children.remove("groups").unwrap_or_default();
    let mut uses = Vec::new();
    let mut nested = Vec::new();
    let mut is_whole = true;
    collect(root, &mut Vec::new(), &mut uses);
    // The innermost statement wins, and within one the first name.
    uses.sort_by_key(|applied| (Reverse(applied.path.len()), applied.order));
    let mut usable = Vec::new();
    let mut inspected = std::collections::BTreeSet::new();
    for applied in uses.iter().filter(|applied| applied.name != "junos-defaults") {
        let group = groups.get(&[&applied.name]);
        let reason = match group {
            _ if is_for_one_engine(&applied.name) => "holds on only one routing engine or node",
            None => "the input does not define",
            Some(group) if group.get(&["when"]).is_some() => "holds only on a condition",
            Some(group) => {
                if inspected.insert(&applied.name) {
                    collect(group, &mut Vec::new(), &mut nested);
                }
                usable.push((applied, group));
                continue;
            }
        };
        omissions.add(applied.line, format_args!("the configuration group {}, which {reason}", applied.name));
        let may_set_bgp = group.map_or(!is_for_one_engine(&applied.name), |group| group.get(&["protocols"]).is_some());
        is_whole &= !(may_set_bgp && applied.path.first().is_none_or(|top| top == "protocols"));
    }
    for applied in nested {
        let reason = "which another group applies: `| display inheritance` prints what it adds";
        omissions.add(applied.line, format_args!("the configuration group {}, {reason}", applied.name));
        is_whole &= applied.path.first().is_some_and(|top| top != "protocols");
    }
    // Twice, so that a wildcard also matches what a later group brings.
    for _ in 0..2 {
        for (precedence, (applied, group)) in (1..).zip(&usable) {
            let sources = applied.path.iter().fold(vec![*group], |nodes, word| {
                nodes.into_iter().flat_map(|node| standing_for(node, word)).collect()
            });
            if let Some(target) = root.get_mut(&applied.path) {
                for source in sources {
                    merge(target, source, &applied.name, precedence);
                }
            }
        }
    }
    is_whole
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn wildcards_match_as_in_a_shell() {
        for (pattern, yes, no) in [
            ("*-v?", "rr-v-v6", "rr-v"),
            ("ge-0/0/[0-3]", "ge-0/0/2", "ge-0/0/4"),
            ("[!ab]*x", "cxx", "axx"),
            ("a*b*", "ab", "a"),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern}");
        }
    }
}
