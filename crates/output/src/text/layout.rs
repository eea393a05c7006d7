//! What the blocks of text share.

use std::io::{self, Write};

/// One indented line of a block.
pub fn field(out: &mut impl Write, name: &str, value: impl std::fmt::Display) -> io::Result<()> {
    writeln!(out, "  {name:<9} {value}")
}
