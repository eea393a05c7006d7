//! Compares two versions of a table. A prefix has a set of paths, whatever their ids and order.

use std::rc::Rc;

use bgp_inspect_engine::records::{Difference, Path, Table, View};
use bgp_inspect_engine::rib::Listing;
use bgp_inspect_wire::describe::changes;
use bgp_inspect_wire::{AttributeSet, Prefix, Route};
use foldhash::HashMap;

type Listed = (Route, u32);

/// How one prefix differs.
pub struct Change<'a> {
    pub difference: Difference,
    pub prefix: Prefix,
    /// Before and after. Of several paths, one that differs.
    paths: [Option<(Route, &'a AttributeSet)>; 2],
    /// For a prefix that has changed, how.
    pub what: Rc<str>,
}

impl Change<'_> {
    pub fn paths(&self) -> [Option<Path>; 2] {
        self.paths.map(|path| path.map(|(route, attributes)| Path::of(route, attributes)))
    }
}

/// One direction of a peering, at two times. A version that is missing has no routes.
pub struct Comparison {
    pub versions: [Option<Listing>; 2],
}

/// Puts each pair of attributes into words once.
struct Wording<'a> {
    attributes: [&'a [AttributeSet]; 2],
    known: HashMap<[u32; 2], Option<Rc<str>>>,
}

impl Wording<'_> {
    /// `None` if the two mean the same.
    fn of(&mut self, before: &Listed, after: &Listed) -> Option<Rc<str>> {
        let [old, new] = [&self.attributes[0][before.1 as usize], &self.attributes[1][after.1 as usize]];
        if old.encoding.carrier == new.encoding.carrier
            && old.encoding.width.width() == new.encoding.width.width()
            && old.has_same_list(&new.borrowed())
        {
            return None;
        }
        let describe =
            || Some(changes(old, new)).filter(|phrases| !phrases.is_empty()).map(|phrases| phrases.join(", ").into());
        self.known.entry([before.1, after.1]).or_insert_with(describe).clone()
    }

    /// For a prefix that both versions have: what differs, and a path of each.
    fn of_paths(&mut self, before: &[Listed], after: &[Listed]) -> Option<(Rc<str>, [Listed; 2])> {
        if let ([old], [new]) = (before, after) {
            return Some((self.of(old, new)?, [*old, *new]));
        }
        let lost = before.iter().find(|old| after.iter().all(|new| self.of(old, new).is_some()));
        let gained = after.iter().find(|new| before.iter().all(|old| self.of(old, new).is_some()));
        let what = match (lost, gained) {
            (Some(old), Some(new)) => self.of(old, new)?,
            (Some(_), None) => "lost a path".into(),
            (None, Some(_)) => "gained a path".into(),
            (None, None) => return None,
        };
        Some((what, [*lost.unwrap_or(&before[0]), *gained.unwrap_or(&after[0])]))
    }
}

impl Comparison {
    pub fn new(mut versions: [Option<Listing>; 2]) -> Self {
        let sort =
            |version: &mut Option<Listing>| version.iter_mut().for_each(|listing| listing.routes.sort_unstable());
        let [before, after] = &mut versions;
        match before {
            Some(listing) if listing.routes.len() > 10_000 => std::thread::scope(|scope| {
                scope.spawn(|| sort(before));
                sort(after);
            }),
            _ => [before, after].into_iter().for_each(sort),
        }
        Self { versions }
    }

    /// The later version that there is.
    pub fn table(&self) -> Option<&Table> {
        self.versions.iter().flatten().map(|listing| &listing.table).next_back()
    }

    /// Why a change could be missed or made up.
    pub fn doubts(&self) -> Vec<String> {
        let tables = self.versions.each_ref().map(|version| Some(&version.as_ref()?.table));
        let incomplete = ["before", "after"]
            .into_iter()
            .zip(tables)
            .filter_map(|(when, table)| Some(format!("the table {when} is incomplete, as {}", table?.doubt.as_ref()?)));
        let is_imported = tables.map(|table| Some(table?.ends.view == Some(View::AdjRibInPostPolicy)));
        let is_unlike = is_imported[0].zip(is_imported[1]).is_some_and(|(before, after)| before != after);
        incomplete.chain(is_unlike.then(|| "only one of the tables is from after import policy".to_owned())).collect()
    }

    /// In order of prefix. A prefix that an incomplete table lacks is not known to be lost or gained, and is left out.
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        let versions = self.versions.each_ref().map(Option::as_ref);
        let attributes = versions.map(|version| version.map_or(&[][..], |listing| &listing.attributes));
        let is_complete = versions.map(|version| version.is_none_or(|listing| listing.table.complete));
        let [mut before, mut after] = versions.map(|version| {
            version.map_or(&[][..], |listing| &listing.routes).chunk_by(|a, b| a.0.prefix == b.0.prefix).peekable()
        });
        let mut wording = Wording { attributes, known: HashMap::default() };
        let nothing: Rc<str> = "".into();
        let next = move || {
            let prefix = before.peek().into_iter().chain(after.peek()).map(|paths| paths[0].0.prefix).min()?;
            let [old, new] = [&mut before, &mut after].map(|rest| rest.next_if(|paths| paths[0].0.prefix == prefix));
            let found = match (old, new) {
                (Some(old), Some(new)) => {
                    wording.of_paths(old, new).map(|(what, paths)| (Difference::Changed, what, paths.map(Some)))
                }
                (Some(old), None) => {
                    is_complete[1].then(|| (Difference::Lost, Rc::clone(&nothing), [Some(old[0]), None]))
                }
                (None, new) => {
                    is_complete[0].then(|| (Difference::Gained, Rc::clone(&nothing), [None, new.map(|new| new[0])]))
                }
            };
            Some(found.map(|(difference, what, paths)| {
                let paths =
                    [0, 1].map(|when| paths[when].map(|(route, place)| (route, &attributes[when][place as usize])));
                Change { difference, prefix, paths, what }
            }))
        };
        std::iter::from_fn(next).flatten()
    }
}

/// Pairs the tables of two lists that are in the order of their keys.
pub fn pair<E>(
    before: impl Iterator<Item = Result<Listing, E>>,
    after: impl Iterator<Item = Result<Listing, E>>,
) -> impl Iterator<Item = Result<[Option<Listing>; 2], E>> {
    let mut before = before.peekable();
    let mut after = after.peekable();
    // An error comes before any table.
    let key = |next: &Result<Listing, E>| next.as_ref().ok().map(|listing| listing.table.key());
    std::iter::from_fn(move || {
        let first = before.peek().map(key).into_iter().chain(after.peek().map(key)).min()?;
        let old = before.next_if(|next| key(next) == first).transpose();
        let new = after.next_if(|next| key(next) == first).transpose();
        Some(old.and_then(|old| Ok([old, new?])))
    })
}
