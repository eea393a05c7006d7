//! rpm's programs, which need to be told where they were unpacked.

use std::process::Command;

use super::{tool, unpacked};

pub fn rpm_tool(name: &str) -> Command {
    let mut command = tool(name);
    if std::path::Path::new(command.get_program()).starts_with(unpacked()) {
        command.env("RPM_CONFIGDIR", unpacked().join("usr/lib/rpm"));
    }
    command
}
