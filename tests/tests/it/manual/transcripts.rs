//! Types the `console` blocks of the tutorial and the guides into the lab, and compares what comes back.
//!
//! A prompt names the machine. `…` stands for any words, and a time or an age for any other. A command that shows
//! no output must succeed. One that shows output is tried again until it prints that.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::process::Child;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};

use crate::prelude::*;

const DONE: &str = "-- exit code ";

struct Lab {
    folder: tempfile::TempDir,
    shells: BTreeMap<String, Child>,
}

impl Lab {
    /// The calling thread gets a /run of its own, so that labs can run side by side.
    fn up() -> Self {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        run(Command::new("mount").args(["--make-rprivate", "/"]));
        run(Command::new("mount").args(["-t", "tmpfs", "tmpfs", "/run"]));
        let lab = Self { folder: folder(), shells: BTreeMap::new() };
        symlink(binary(), lab.folder.path().join("bgp-inspect")).unwrap();
        for name in ["bird", "birdc"] {
            symlink(find_tool(name).expect("BIRD"), lab.folder.path().join(name)).unwrap();
        }
        run(lab.script().arg("up"));
        lab
    }

    fn script(&self) -> Command {
        let mut command = Command::new(workspace().join("packaging/lab.sh"));
        let path = format!("{}:{}:/usr/sbin", self.folder.path().display(), std::env::var("PATH").unwrap());
        command.env("PATH", path).env("LAB", self.folder.path().join("lab"));
        command.env("LD_LIBRARY_PATH", std::env::join_paths(library_folders(&unpacked())).unwrap());
        command
    }

    fn enter(&mut self, machine: &str, command: &str) -> (bool, String) {
        let mut script = self.script();
        let start = || {
            script
                .args(["on", machine])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap()
        };
        let shell = self.shells.entry(machine.to_owned()).or_insert_with(start);
        writeln!(shell.stdin.as_ref().unwrap(), "{{ {command}\n}} </dev/null 2>&1; echo \"{DONE}$?\"").unwrap();
        let mut output = String::new();
        for line in BufReader::new(shell.stdout.as_mut().unwrap()).lines().map(Result::unwrap) {
            match line.split_once(DONE) {
                Some((rest, code)) => return (code == "0", output + rest),
                None => output += &(line + "\n"),
            }
        }
        panic!("the shell ended at `{command}`");
    }

    fn follow(&mut self, name: &str) {
        let page = super::page(name);
        let steps: Vec<Step<'_>> = super::blocks(&page, "console").flat_map(steps).collect();
        assert!(steps.len() > 1, "{name} has nothing to type");
        for Step { machine, command, shown } in steps {
            let deadline = Instant::now() + Duration::from_secs(90);
            loop {
                let (succeeded, output) = self.enter(machine, &command);
                if if shown.is_empty() { succeeded } else { fits(&words(&shown), &words(&output)) } {
                    break;
                }
                assert!(!shown.is_empty() && Instant::now() < deadline, "{name}: `{command}` printed:\n{output}");
                std::thread::sleep(Duration::from_millis(200));
            }
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ = self.script().arg("down").status();
        self.shells.values_mut().for_each(|shell| drop(shell.wait()));
    }
}

struct Step<'a> {
    machine: &'a str,
    command: String,
    shown: String,
}

fn steps(block: &str) -> Vec<Step<'_>> {
    let mut steps: Vec<Step<'_>> = Vec::new();
    for line in block.lines() {
        let prompt =
            line.split_once("# ").filter(|(machine, _)| ["edge", "transit1", "transit2", "monitor"].contains(machine));
        match (prompt, steps.last_mut()) {
            (_, Some(step)) if step.command.contains("<<EOF") && !step.command.ends_with("\nEOF") => {
                step.command.extend(["\n", line]);
            }
            (Some((machine, command)), _) => {
                steps.push(Step { machine, command: command.to_owned(), shown: String::new() });
            }
            (None, step) => step.expect("a prompt first").shown.extend([line, "\n"]),
        }
    }
    steps
}

fn words(text: &str) -> Vec<&str> {
    let is_time = |word: &str| word.starts_with("20") && word.trim_end_matches([',', ':']).ends_with('Z');
    let is_age = |word: &str| {
        word.strip_suffix('s').is_some_and(|rest| rest.trim_start_matches('>').replace('m', "").parse::<u32>().is_ok())
    };
    text.split_whitespace().map(|word| if is_time(word) || is_age(word) { "TIME" } else { word }).collect()
}

fn fits(shown: &[&str], printed: &[&str]) -> bool {
    match shown.split_first() {
        None => printed.is_empty(),
        Some((&"…", rest)) => (0..=printed.len()).any(|skipped| fits(rest, &printed[skipped..])),
        Some((word, rest)) => printed.first() == Some(word) && fits(rest, &printed[1..]),
    }
}

fn on_own_thread(test: impl FnOnce() + Send) {
    std::thread::scope(|scope| drop(scope.spawn(test)));
}

/// Follows the pages in turn, in one new lab.
fn follow(pages: &[&str]) {
    needs_root!();
    on_own_thread(|| {
        let mut lab = Lab::up();
        for name in pages {
            lab.follow(name);
        }
    });
}

const TUTORIAL: &str = "start/tutorial.md";

#[test]
fn the_tutorial_and_a_change_window() {
    follow(&[TUTORIAL, "guides/change-window.md"]);
}

#[test]
fn the_tutorial_and_rpki() {
    follow(&[TUTORIAL, "guides/leaks.md"]);
}

#[test]
fn the_tutorial_and_paging() {
    follow(&[TUTORIAL, "guides/paging.md"]);
}

#[test]
fn the_tutorial_and_troubleshooting() {
    follow(&[TUTORIAL, "guides/troubleshooting.md"]);
}

#[test]
fn the_lab_starts_again_after_a_reboot_and_leaves_nothing() {
    needs_root!();
    on_own_thread(|| {
        let lab = Lab::up();
        let reboot =
            "for name in $(ls /run/netns); do ip netns pids $name | xargs -r kill; ip netns delete $name; done";
        run(Command::new("sh").args(["-c", reboot]));
        for command in ["up", "down", "down"] {
            run(lab.script().arg(command));
        }
        assert!(!lab.folder.path().join("lab").exists() && fs::read_dir("/run/netns").unwrap().count() == 0);
    });
}

#[test]
fn day_one() {
    follow(&["start/day-one.md"]);
}

#[test]
fn a_span_port() {
    follow(&["guides/span-port.md"]);
}

#[test]
fn bmp() {
    follow(&["guides/bmp.md"]);
}

#[test]
fn a_fleet() {
    follow(&["guides/fleet.md"]);
}
