//! `cargo xtask bench`: measures the sensor beside its peers, and checks every verdict on the way.

mod bmp;
mod burst;
mod chart;
mod files;
mod fleet;
mod growth;
mod kernel;
mod live;
mod restart;
mod rpki;
mod shapes;
mod table;
mod tables;
mod window;

use std::process::ExitCode;

use bgp_inspect_tests::lab::{is_root, target_dir};
use table::Table;

/// A measurement and the target that it is held to, for the chart.
pub struct Score {
    pub name: &'static str,
    pub text: String,
    /// How many times better than its target it is. Below 1 it misses.
    pub margin: f64,
}

impl Score {
    pub fn at_most(name: &'static str, result: f64, unit: &str, target: f64) -> Self {
        Self { name, text: format!("{result:.2}{unit}; target {target}"), margin: target / result }
    }

    pub fn at_least(name: &'static str, result: f64, unit: &str, target: f64) -> Self {
        Self { name, text: format!("{result:.1}{unit}; target {target}"), margin: result / target }
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Prints one row of the results.
pub fn row(what: &str, result: &str, beside: &str) {
    println!("| {what} | {result} | {beside} |");
}

type Part = fn(&Table) -> Vec<Score>;

const PARTS: [(&str, Part); 15] = [
    ("bird", tables::beside_bird),
    ("shapes", shapes::run),
    ("routes", tables::memory),
    ("rpki", rpki::run),
    ("window", window::run),
    ("kernel", kernel::run),
    ("files", files::run),
    ("faulty", burst::faulty),
    ("burst", burst::run),
    ("live", live::run),
    ("restart", restart::run),
    ("bmp", bmp::run),
    ("export", fleet::export),
    ("fleet", fleet::station),
    ("growth", |_| growth::run()),
];

fn run() -> Result<(), String> {
    let (mut arguments, mut asked, mut table) = (std::env::args().skip(1), Vec::new(), None);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--table" => table = Some(Table::read(arguments.next().ok_or("--table needs a BMP file")?.as_ref())?),
            "--vrps" => _ = rpki::VRPS.set(arguments.next().ok_or("--vrps needs a JSON file")?.into()),
            "--bench" => {}
            name if PARTS.iter().any(|(part, _)| *part == name) => asked.push(argument),
            name => {
                return Err(format!("there is no part `{name}`: choose from {}", PARTS.map(|part| part.0).join(", ")));
            }
        }
    }
    let table = table.unwrap_or_else(|| Table::generate(900_000));
    println!("The table has {} UPDATEs in {} bytes.\n", table.count(), table.bytes().len());
    println!("| What | Result | Beside |\n| --- | --- | --- |");
    let mut scores = Vec::new();
    for (name, part) in
        PARTS.into_iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|asked| asked == name))
    {
        if !is_root() && !matches!(name, "files" | "shapes" | "routes") {
            return Err(format!("the part `{name}` needs root"));
        }
        scores.extend(part(&table));
    }
    let path = target_dir().join("performance.svg");
    std::fs::write(&path, chart::draw(&scores)).map_err(|error| format!("{}: {error}", path.display()))?;
    println!("\nThe chart is in {}", path.display());
    Ok(())
}

fn main() -> ExitCode {
    run().map_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
