//! Text files as people save them: in any usual encoding, and with any line ending.

use std::io::Read;
use std::path::Path;

use crate::error::{EncodingError, Error};

const MAX_SIZE: u64 = 16 << 20;

/// Reads a text file, or standard input for `-`.
pub fn read_text(path: &Path) -> Result<String, Error> {
    decode(&read_bytes(path)?).map_err(|source| Error::Encoding { name: path.display().to_string(), source })
}

/// Reads what a router prints. A line that is not UTF-8 is in some legacy code page, and is read as Latin-1.
pub fn read_router_text(path: &Path) -> Result<String, Error> {
    let bytes = read_bytes(path)?;
    let line = |line: &[u8]| {
        str::from_utf8(line).map_or_else(|_| line.iter().copied().map(char::from).collect(), str::to_owned)
    };
    let converted = || decode(bytes.split_inclusive(|byte| *byte == b'\n').map(line).collect::<String>().as_bytes());
    decode(&bytes)
        .or_else(|error| if bytes.contains(&0) { Err(error) } else { converted() })
        .map_err(|source| Error::Encoding { name: path.display().to_string(), source })
}

fn read_bytes(path: &Path) -> Result<Vec<u8>, Error> {
    let name = || path.display().to_string();
    let file: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path).map_err(|source| Error::Open { name: name(), source })?)
    };
    let mut bytes = Vec::new();
    file.take(MAX_SIZE + 1).read_to_end(&mut bytes).map_err(|source| Error::Read { name: name(), source })?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(Error::unusable(&name(), "is over 16 MiB, so it is no configuration"));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and any kind of line ending.
pub fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(EncodingError::Utf32),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
            EncodingError::Utf8 { line }
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
