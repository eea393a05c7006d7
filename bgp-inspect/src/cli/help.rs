//! Every command takes every common flag, and its help shows only those that affect it.

use clap::{Arg, Command, CommandFactory};

use super::args::Cli;

/// The flags that say who we are, and how to read a capture.
const OF_FILES: &str = "config asn members member_as port bmp_port";

/// The ids of the common flags that affect a command.
fn affecting(command: &str) -> [&'static str; 2] {
    match command {
        "run" => ["config asn members member_as port socket", "format min_severity routes vrps"],
        "scan" => [OF_FILES, "format min_severity routes vrps"],
        "show" => [OF_FILES, "socket format min_severity routes vrps"],
        "report" => [OF_FILES, "socket min_severity routes vrps"],
        "impact" | "routes" => [OF_FILES, "socket format vrps"],
        "events" | "sessions" | "table" | "diff" | "trace" => [OF_FILES, "socket format"],
        "doctor" => ["config asn members member_as port socket", "format"],
        "alerts" => ["config socket", "format min_severity"],
        "top" | "reload" => ["config socket", ""],
        "rules" | "explain" | "detach" => ["config", "format"],
        "config" | "check" => ["config asn members member_as", "format"],
        "import" => ["asn members", ""],
        _ => ["config socket", "format"],
    }
}

/// A command's own copy of a flag takes the place of the one that it would inherit.
fn with_flags(command: Command, common: &[Arg]) -> Command {
    let shown = affecting(command.get_name()).join(" ");
    let copies = common.iter().map(|flag| flag.clone().hide(!shown.split(' ').any(|id| flag.get_id() == id)));
    command.args(copies).mut_subcommands(|inner| with_flags(inner, common))
}

pub fn command() -> Command {
    let root = Cli::command();
    let common: Vec<Arg> = root.get_arguments().filter(|flag| flag.is_global_set()).cloned().collect();
    root.mut_subcommands(|command| with_flags(command, &common))
}
