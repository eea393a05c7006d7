//! A Junos configuration as a tree with a node for each word, which is the same for the brace and the `set` form.

use std::collections::BTreeMap;

use crate::device::Omissions;

/// Nothing that is read lies deeper, and the walks over the tree are recursive.
pub const MAX_DEPTH: usize = 24;

/// Which of two values holds: the lower. The configuration's own have 0, and those from its groups more.
pub type Precedence = usize;

#[derive(Default)]
pub struct WordNode {
    pub line: usize,
    /// When the node was last set, in words from the start.
    pub order: usize,
    pub precedence: Precedence,
    /// The line that made the node inactive.
    pub inactive: Option<usize>,
    pub children: BTreeMap<String, WordNode>,
}

/// Words that may stand where a value or a name does.
fn is_option(word: &str) -> bool {
    let of_an_as = ["loops", "private", "alias", "no-prepend-global-as", "asdot-notation", "independent-domain"];
    of_an_as.contains(&word) || word == "members"
}

impl WordNode {
    pub fn get(&self, path: &[&str]) -> Option<&Self> {
        path.iter().try_fold(self, |node, word| node.children.get(*word))
    }

    pub fn get_mut(&mut self, path: &[impl AsRef<str>]) -> Option<&mut Self> {
        path.iter().try_fold(self, |node, word| node.children.get_mut(word.as_ref()))
    }

    pub fn insert(&mut self, path: &[&str], line: usize, order: usize) -> &mut Self {
        path.iter().take(MAX_DEPTH).fold(self, |node, word| {
            let child = node.children.entry((*word).to_owned()).or_insert_with(|| Self { line, ..Self::default() });
            child.order = order;
            child
        })
    }

    pub fn remove(&mut self, path: &[&str]) {
        if let Some((last, above)) = path.split_last()
            && let Some(parent) = self.get_mut(above)
        {
            parent.children.remove(*last);
        }
    }

    /// The names or values under a path.
    pub fn entries<'a>(&'a self, path: &[&str]) -> impl Iterator<Item = (&'a str, &'a Self)> + use<'a> {
        let children = self.get(path).into_iter().flat_map(|node| &node.children);
        children.map(|(word, node)| (&**word, node)).filter(|(word, _)| !word.starts_with("apply-"))
    }

    /// The value of a statement that has one, and its line.
    pub fn value(&self, path: &[&str]) -> Option<(&str, usize)> {
        let is_as = matches!(path.last(), Some(&("local-as" | "autonomous-system" | "confederation")));
        let values = self.entries(path).filter(|(word, _)| !(is_as && is_option(word)));
        let (word, node) = values.min_by_key(|(_, node)| (node.precedence, std::cmp::Reverse(node.order)))?;
        Some((word, node.line))
    }

    /// Takes out what is inactive, and lists what of it would have counted. `above` is the word that leads here.
    pub fn prune(&mut self, above: &str, omissions: &mut Omissions) {
        let named = ["neighbor", "group", "groups", "allow", "address", "unit", "interfaces", "apply-groups"];
        let plain = [
            "protocols",
            "bgp",
            "routing-options",
            "autonomous-system",
            "confederation",
            "members",
            "router-id",
            "type",
            "peer-as",
            "local-as",
            "local-address",
            "cluster",
            "route-server-client",
            "dynamic-neighbor",
        ];
        self.children.retain(|word, child| {
            let Some(line) = child.inactive else {
                child.prune(word, omissions);
                return true;
            };
            let holds_settings = ["protocols", "bgp", "routing-options"].contains(&above);
            if named.contains(&above) {
                omissions.add(line, format_args!("`{above} {word}`, which is inactive"));
            } else if named.contains(&&**word) || plain.contains(&&**word) {
                omissions.add(line, format_args!("`{word}`, which is inactive"));
            } else if plain.contains(&above) && !holds_settings {
                omissions.add(line, format_args!("`{above}`, which is inactive"));
            }
            false
        });
    }
}
