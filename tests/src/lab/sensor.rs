//! The real sensor, in a namespace.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub use bgp_inspect_testkit::CONFEDERATION;
use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Namespace, Process, binary, folder, run, wait_for, wait_until};

pub fn json_lines(text: &str) -> Vec<Value> {
    // The last line may be half written.
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str(line).expect("a JSON line"))
        .collect()
}

pub fn of_type(records: &[Value], kind: &str) -> Vec<Value> {
    records.iter().filter(|record| present(&record["type"]) == kind).cloned().collect()
}

/// A field that must be there. A missing one reads as null, which differs from any value and equals another missing one.
#[track_caller]
pub fn present(field: &Value) -> &Value {
    assert!(!field.is_null(), "a field is missing");
    field
}

/// A counter's value. A comparison with a field that is missing would pass, so this fails instead.
#[track_caller]
pub fn count(field: &Value) -> u64 {
    field.as_u64().expect("a counter")
}

/// The strings in a JSON list.
#[track_caller]
pub fn strings(list: &Value) -> Vec<String> {
    serde_json::from_value(list.clone()).expect("a list of strings")
}

pub struct Sensor {
    pub process: Process,
    program: PathBuf,
}

impl Sensor {
    /// Runs it with JSON output and waits until it answers. `arguments` are split at spaces.
    pub fn start(namespace: &Namespace, arguments: &str, settings: &str) -> Self {
        Self::launch(namespace, binary(), &format!("{arguments} --format json"), settings, None)
    }

    pub fn launch(
        namespace: &Namespace,
        program: &Path,
        arguments: &str,
        settings: &str,
        stdout: Option<Stdio>,
    ) -> Self {
        let folder = folder();
        fs::write(folder.path().join("config.toml"), settings).expect("a configuration file");
        let mut command = namespace.command(Command::new(program));
        command
            .current_dir(folder.path())
            .args(["run", "--config", "config.toml", "--socket", "control"])
            .args(arguments.split_whitespace());
        let mut sensor = Self { process: Process::start(&mut command, folder, stdout), program: program.to_owned() };
        wait_until("the sensor to answer", || {
            assert!(sensor.process.child.try_wait().expect("a child").is_none(), "the sensor exited");
            sensor.command("stats").output().is_ok_and(|output| output.status.success())
        });
        sensor
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments.split_whitespace()).arg("--socket").arg(self.process.path("control"));
        command
    }

    pub fn text(&self, arguments: &str) -> String {
        run(&mut self.command(arguments))
    }

    pub fn ask(&self, arguments: &str) -> Vec<Value> {
        json_lines(&self.text(&format!("{arguments} --format json")))
    }

    pub fn stats(&self) -> Value {
        self.ask("stats").remove(0)
    }

    /// The counters, once the agent has read this many UPDATEs.
    pub fn stats_after(&self, updates: u64) -> Value {
        wait_for("the agent to read every UPDATE", || {
            Some(self.stats())
                .filter(|stats| stats["messages"]["update"].as_u64() >= Some(updates) && stats["held"] == 0)
        })
    }

    pub fn findings(&self) -> Vec<Value> {
        of_type(&json_lines(&self.process.read("out")), "finding")
    }

    /// Waits for the first finding of a rule.
    #[track_caller]
    pub fn finding(&self, rule: &str) -> Value {
        wait_for(rule, || self.findings().into_iter().find(|finding| finding["rule"] == rule))
    }

    /// The firing alert for a rule, if there is one. The rule must exist, or its silence would prove nothing.
    pub fn alert(&self, rule: &str) -> Option<Value> {
        run(Command::new(&self.program).args(["explain", rule]));
        self.ask("alerts").into_iter().find(|alert| present(&alert["rule"]) == rule)
    }

    /// Waits for it.
    #[track_caller]
    pub fn firing(&self, rule: &str) -> Value {
        wait_for(rule, || self.alert(rule))
    }

    #[track_caller]
    pub fn wait_resolved(&self, rule: &str) {
        wait_until(&format!("{rule} to resolve"), || self.alert(rule).is_none());
    }

    /// The alerts about the sensor itself that have fired so far.
    pub fn blind_spots(&self) -> Vec<Value> {
        let is_blind = |alert: &Value| alert["rule"].as_str().expect("a rule").starts_with("blind-");
        self.ask("alerts --all").into_iter().filter(is_blind).collect()
    }

    /// The interfaces that it is attached to.
    pub fn watched(&self) -> Vec<String> {
        let stats = self.stats();
        let attached =
            stats["sensor"]["interfaces"].as_array().into_iter().flatten().filter(|link| link["hook"].is_string());
        attached.filter_map(|link| link["name"].as_str()).map(str::to_owned).collect()
    }

    /// Replaces the configuration file, and waits until the sensor has taken or refused it.
    pub fn reload(&self, settings: &str) {
        let reloads = || ["reloaded", "reload failed"].map(|words| self.process.log().matches(words).count());
        let before = reloads();
        fs::write(self.process.path("config.toml"), settings).expect("a configuration file");
        self.process.signal(Signal::SIGHUP);
        wait_until("the reload", || reloads() != before);
    }

    pub fn stop(&mut self) {
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success());
    }
}
