//! Drives the real binary: files, the kernel, real routing daemons and real receivers of alerts.

/// Leaves a test that cannot run. It says so, and in CI it fails.
macro_rules! needs_root {
    () => {
        if bgp_inspect_tests::lab::skipped_without_root() {
            return;
        }
    };
}

mod advice;
mod arm64;
mod bmp_files;
mod bmp_routers;
mod burst;
mod chart;
mod commands;
mod coverage;
mod damage;
mod day_one;
mod diagnosis;
mod evidence;
mod export;
mod faults;
mod files;
mod fleet;
mod history;
mod image;
mod incidents;
mod kafka;
mod manual;
mod old_kernel;
mod outages;
mod packages;
mod page;
mod receivers;
mod restarts;
mod routers;
mod rpki;
mod rpm;
mod scanner;
mod service;
mod show;
mod sinks;
mod snapshots;
mod soak;
mod stacks;
mod state;
mod station;
mod systemd;
mod tables;
mod web;
mod window;
mod wire;

/// What every file of tests uses.
mod prelude {
    pub use std::fs;
    pub use std::io::{Read, Write};
    pub use std::process::{Command, Stdio};

    pub use bgp_inspect_testkit::*;
    pub use bgp_inspect_tests::lab::*;
    pub use nix::sys::signal::Signal;
    pub use serde_json::{Value, json};

    pub const LEAK: &str = "confed-segment-external";
    /// The far end of a [`Pair`] is our confederation and the near end an outsider.
    pub const OUTWARD: [u32; 2] = [64500, 64496];

    pub struct Outcome {
        pub code: i32,
        pub out: String,
        pub log: String,
    }

    impl Outcome {
        pub fn of(command: &mut Command) -> Self {
            let output = command.output().unwrap();
            let [out, log] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
            Self { code: output.status.code().expect("an exit, not a signal"), out, log }
        }

        pub fn records(&self, kind: &str) -> Vec<Value> {
            of_type(&json_lines(&self.out), kind)
        }

        pub fn summary(&self) -> Value {
            self.records("summary").remove(0)
        }

        #[track_caller]
        pub fn fails_with(&self, words: &str) {
            assert!(self.code == 2 && self.log.contains(words), "exit {}: {}", self.code, self.log);
        }
    }

    /// Runs the binary in a folder that holds these files, named 0, 1 and so on.
    pub fn inspect(arguments: &str, files: &[&[u8]]) -> Outcome {
        let folder = folder();
        files
            .iter()
            .enumerate()
            .for_each(|(name, bytes)| fs::write(folder.path().join(name.to_string()), bytes).unwrap());
        Outcome::of(Command::new(binary()).current_dir(folder.path()).args(arguments.split_whitespace()))
    }

    /// A folder with a `key` and a `cert` for 127.0.0.1, which is its own authority.
    pub fn certificate() -> tempfile::TempDir {
        let keys = folder();
        let request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        run(tool("openssl").current_dir(&keys).args(request.split(' ')));
        keys
    }

    /// Sends one leaked route from the far end.
    pub fn leak([far, near]: &[std::net::TcpStream; 2]) {
        transfer(far, near, &update("(65002)").bytes());
    }

    pub fn mend([far, near]: &[std::net::TcpStream; 2]) {
        transfer(far, near, &update("64500").bytes());
    }
}
