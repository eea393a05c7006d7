//! Text files as people save them: in any usual encoding, and with any line ending.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

const MAX_SIZE: u64 = 16 << 20;

/// Reads a text file, or standard input for `-`.
pub fn read_text(path: &Path) -> Result<String> {
    decode(&read_bytes(path)?).with_context(|| path.display().to_string())
}

/// The same for what a router prints. A line that is not UTF-8 is in some legacy code page, and is read as Latin-1.
pub fn read_router_text(path: &Path) -> Result<String> {
    let bytes = read_bytes(path)?;
    let line = |line: &[u8]| {
        str::from_utf8(line).map_or_else(|_| line.iter().copied().map(char::from).collect(), str::to_owned)
    };
    let converted = || decode(bytes.split_inclusive(|byte| *byte == b'\n').map(line).collect::<String>().as_bytes());
    decode(&bytes)
        .or_else(|error| if bytes.contains(&0) { Err(error) } else { converted() })
        .with_context(|| path.display().to_string())
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path).with_context(|| format!("cannot open {}", path.display()))?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_SIZE + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_SIZE, "{} is over 16 MiB, so it is no configuration", path.display());
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and any kind of line ending.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).context("it looks like UTF-16 but is not valid: save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32: save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8: save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
