//! `cargo xtask bench`: measures the sensor beside its peers, and checks every verdict on the way.

mod chart;
mod files;
mod growth;
mod kernel;
mod live;

use bgp_inspect_tests::lab::{is_root, target_dir};

/// A measurement and the target that it is held to, for the chart.
pub struct Score {
    pub name: &'static str,
    pub text: String,
    /// How many times better than its target it is. Below 1 it misses.
    pub margin: f64,
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Prints one row of the results.
pub fn row(what: &str, result: &str, beside: &str) {
    println!("| {what} | {result} | {beside} |");
}

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let parts = [
        ("kernel", kernel::run as fn() -> Vec<Score>),
        ("files", files::run),
        ("live", live::run),
        ("routes", files::routes),
        ("growth", growth::run),
    ];
    assert!(
        asked.iter().all(|name| parts.iter().any(|(part, _)| part == name)),
        "the parts are kernel, files, live, routes and growth"
    );
    println!("| What | Result | Beside |\n| --- | --- | --- |");
    let mut scores = Vec::new();
    for (name, part) in
        parts.into_iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|asked| asked == name))
    {
        assert!(is_root() || matches!(name, "files" | "routes"), "the part `{name}` needs root");
        scores.extend(part());
    }
    let path = target_dir().join("performance.svg");
    std::fs::write(&path, chart::draw(&scores)).expect("to write the chart");
    println!("\nThe chart is in {}", path.display());
}
