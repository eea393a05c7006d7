//! The manual: its links, its examples and its commands.

mod generated;
mod transcripts;

use std::path::PathBuf;

use crate::prelude::*;

fn page(name: &str) -> String {
    fs::read_to_string(workspace().join("docs").join(name)).unwrap()
}

fn pages() -> Vec<(PathBuf, String)> {
    let found = run(Command::new("find").current_dir(workspace()).args(["README.md", "docs", "-name", "*.md"]));
    found
        .lines()
        .map(|name| workspace().join(name))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

/// The fenced blocks of one language.
fn blocks<'a>(text: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    text.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

fn prose(text: &str) -> String {
    text.split("```").step_by(2).collect()
}

fn anchors(text: &str) -> Vec<String> {
    let anchor = |title: &str| {
        title
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "")
    };
    prose(text).lines().filter(|line| line.starts_with('#')).map(|line| anchor(line.trim_start_matches('#'))).collect()
}

#[test]
fn every_link_leads_somewhere_and_the_contents_lead_to_every_page() {
    let (contents, mut broken) = (page("README.md"), Vec::new());
    for (path, text) in pages() {
        for link in prose(&text).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_anchor = || anchors(&fs::read_to_string(&target).unwrap()).iter().any(|name| name == anchor);
            if !(target.exists() && (anchor.is_empty() || has_anchor())) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
        if let Ok(name) = path.strip_prefix(workspace().join("docs")) {
            assert!(name.ends_with("README.md") || contents.contains(&format!("({})", name.display())), "{path:?}");
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn the_rfc_page_names_only_rules_that_exist() {
    let (rules, page) = (inspect("rules --format json", &[]).records("rule"), page("reference/rfc-coverage.md"));
    let named: Vec<&str> = page
        .lines()
        .filter(|line| line.starts_with("| §"))
        .flat_map(|line| line.split('`').skip(1).step_by(2))
        .collect();
    assert!(named.len() > 30);
    for name in named.iter().filter(|name| name.contains('-') && !name.starts_with(['[', '-'])) {
        assert!(rules.iter().any(|rule| rule["rule"] == *name), "{name}");
    }
}

#[test]
fn every_example_of_the_configuration_is_valid() {
    let sample = fs::read_to_string(workspace().join("packaging/config.toml")).unwrap();
    let uncommented = sample.lines().filter_map(|line| line.strip_prefix('#')).filter(|line| !line.starts_with(' '));
    let mut examples = vec![uncommented.collect::<Vec<_>>().join("\n"), sample];
    examples.extend(pages().iter().flat_map(|(_, text)| blocks(text, "toml")).map(str::to_owned));
    assert!(examples.len() > 8);
    for example in examples {
        let outcome = inspect("config check 0", &[example.as_bytes()]);
        assert_eq!(outcome.code, 0, "{example}\n{}", outcome.log);
    }
}

/// An `sh` block needs what the lab lacks, such as systemd or a cluster. The tests of the packages cover those parts.
#[test]
fn the_commands_that_the_lab_cannot_run_have_valid_arguments() {
    let text: String = pages().iter().flat_map(|(_, text)| blocks(text, "sh")).collect();
    let text = text.replace("\\\n", " ");
    let commands = text.lines().flat_map(|line| line.split(['>', '#']).next().unwrap().split(" | "));
    let arguments: Vec<&str> =
        commands.filter_map(|command| command.trim_start_matches("sudo ").strip_prefix("bgp-inspect ")).collect();
    assert!(arguments.len() > 20);
    for arguments in arguments {
        let outcome = inspect(&format!("{arguments} --help"), &[]);
        assert_eq!(outcome.code, 0, "{arguments}\n{}", outcome.log);
    }
}

#[test]
fn the_configuration_page_has_every_key() {
    let text: String =
        ["configuration", "sinks", "alerting", "limits"].map(|name| page(&format!("reference/{name}.md"))).concat();
    for table in ["", "[[router]]", "[[neighbor]]", "[[silence]]", "[alerts]", "[counts]", "[limits]"] {
        let complaint = inspect("config check 0", &[format!("{table}\nqqqqqqqqqqqq = 1").as_bytes()]).log;
        let keys: Vec<&str> =
            complaint.rsplit_once("the keys here are ").expect(&complaint).1.trim().split(", ").collect();
        assert!(keys.len() > 2, "{complaint}");
        for key in keys.iter().map(|key| key.trim_matches('`')) {
            let forms = [format!("`{key}`"), format!("[{key}]"), format!("\n{key} = ")];
            assert!(forms.iter().any(|form| text.contains(form)), "{table} {key}");
        }
    }
}
