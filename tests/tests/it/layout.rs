//! The shape of the source: no import circle, and one type for each name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::prelude::*;

/// Each file, without its tests.
fn sources(directory: &Path) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match fs::read_to_string(&path) {
        Ok(text) => vec![(path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned())],
        Err(_) => sources(&path),
    };
    paths.filter(|path| !path.ends_with("tests") && !path.ends_with("testing.rs")).flat_map(read).collect()
}

fn word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

#[test]
fn each_module_imports_only_from_those_before_it() {
    let root = workspace().join("bgp-inspect/src");
    let list = fs::read_to_string(root.join("lib.rs")).unwrap();
    let rows = list.lines().filter_map(|line| line.strip_prefix("//! | `")?.split('|').next());
    let order: Vec<&str> = rows.flat_map(|row| row.split("`, `").map(word)).collect();
    let place = |module: &str| {
        order.iter().position(|listed| *listed == module).unwrap_or_else(|| panic!("{module} is not listed"))
    };
    for (path, text) in sources(&root) {
        let module = word(path.strip_prefix(&root).unwrap().to_str().unwrap());
        for used in text.split("crate::").skip(1).map(word).filter(|_| !matches!(module, "lib" | "main" | "internals"))
        {
            assert!(place(used) <= place(module), "{} uses {used}", path.display());
        }
    }
}

#[test]
fn no_two_types_share_a_name() {
    let mut owners: BTreeMap<String, Vec<PathBuf>> = BTreeMap::new();
    for (path, text) in sources(&workspace().join("bgp-inspect/src")) {
        for line in text.lines().map(|line| line.trim_start_matches("pub ").trim_start_matches("pub(super) ")) {
            if let Some(name) =
                ["struct ", "enum ", "trait ", "type "].iter().find_map(|keyword| line.strip_prefix(keyword))
            {
                owners.entry(word(name).to_owned()).or_default().push(path.clone());
            }
        }
    }
    assert!(owners.contains_key("AdjRib"));
    owners.retain(|_, paths| paths.len() > 1);
    assert!(owners.is_empty(), "{owners:#?}");
}
