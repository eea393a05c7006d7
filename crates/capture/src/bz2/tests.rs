use std::io::Write;

use bzip2::write::BzEncoder;

use super::*;

fn pack(text: &[u8]) -> Vec<u8> {
    let mut encoder = BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

/// Noise, runs of every length, and repeats.
fn sample(seed: u64, length: usize) -> Vec<u8> {
    let (mut random, mut text) = (fastrand::Rng::with_seed(seed), vec![0]);
    while text.len() < length {
        match random.u8(..40) {
            0 => text.extend(vec![random.u8(..); random.usize(..300)]),
            1..5 => text.extend(vec![random.u8(..3); random.usize(..8)]),
            5..15 => {
                let start = random.usize(..text.len());
                text.extend_from_within(start..text.len().min(start + 30));
            }
            _ => text.extend([random.u8(..), random.u8(..4)]),
        }
    }
    text.truncate(length);
    text
}

/// What was read, and the kind of error that ended it.
fn drain(mut reader: impl Read) -> (Vec<u8>, Option<ErrorKind>) {
    let mut text = Vec::new();
    loop {
        match reader.read_to_end(&mut text) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => return (text, result.err().map(|error| error.kind())),
        }
    }
}

/// Guesses must make no difference, and an error must last.
fn unpack(file: &[u8]) -> (Vec<u8>, Option<ErrorKind>) {
    let mut reader = Bzip2Reader::ahead(file);
    let outcome = drain(&mut reader);
    assert_eq!(drain(reader), (Vec::new(), outcome.1));
    assert!(outcome == drain(Bzip2Reader::new(file)));
    outcome
}

fn magics(file: &[u8]) -> Vec<usize> {
    std::iter::successors(next_magic(file, 0), |last| next_magic(file, last + 1)).collect()
}

#[test]
fn short_and_periodic_texts() {
    let runs = (0..10).chain(254..263).map(|length| vec![7; length]);
    let periodic = [b"ab".repeat(3000), b"abc".repeat(1024), vec![251; 255 * 900], sample(1, 1500).repeat(4)];
    for text in runs.chain(periodic).chain((0..60).map(|seed| sample(seed, seed as usize * seed as usize))) {
        assert!(unpack(&pack(&text)) == (text, None));
    }
}

#[test]
fn several_blocks_and_streams() {
    let texts = [sample(1, 600_000), Vec::new(), sample(2, 10), sample(3, 3000)];
    let file = texts.each_ref().map(|text| pack(text)).concat();
    let found = magics(&file);
    assert!(found.len() >= 9 && found.iter().any(|bit| bit % 8 != 0), "{found:?}");
    assert!(unpack(&file) == (texts.concat(), None));

    let (text, error) = unpack(&file[..found[2] / 8 + 100]);
    assert!(text.len() > 200_000 && texts[0].starts_with(&text));
    assert_eq!(error, Some(ErrorKind::UnexpectedEof));
}

#[test]
fn a_magic_number_is_found_at_any_bit() {
    for (magic, bit) in [BLOCK_MAGIC, END_MAGIC].into_iter().flat_map(|magic| (0..=80).map(move |bit| (magic, bit))) {
        let bytes = (u128::from(magic) << (80 - bit)).to_be_bytes();
        let whole = (bit + MAGIC_BITS).div_ceil(8);
        assert_eq!(magics(&bytes[..whole]), [bit]);
        assert_eq!(next_magic(&bytes, bit), Some(bit));
    }
}

#[test]
fn a_cut_anywhere_keeps_the_whole_blocks() {
    let texts = [sample(1, 300), sample(2, 200)];
    let streams = texts.each_ref().map(|text| pack(text));
    let file = streams.concat();
    let found = magics(&file);
    for cut in 1..file.len() {
        let whole = [found[1], found[3]].iter().filter(|end| **end <= cut * 8).count();
        let error = (cut != streams[0].len()).then_some(ErrorKind::UnexpectedEof);
        assert_eq!(unpack(&file[..cut]), (texts[..whole].concat(), error), "cut at {cut}");
    }
}

#[test]
fn damage_anywhere_is_reported_or_harmless() {
    let texts = [sample(1, 300), sample(2, 200)];
    let file = texts.each_ref().map(|text| pack(text)).concat();
    for bit in (0..file.len() * 8).step_by(3) {
        let mut file = file.clone();
        file[bit / 8] ^= 0x80 >> (bit % 8);
        let (text, error) = unpack(&file);
        assert!(texts.concat().starts_with(&text), "bit {bit}");
        assert!(error.is_some() || text == texts.concat(), "bit {bit}");
        assert_eq!(error.is_some(), drain(bzip2::read::MultiBzDecoder::new(&file[..])).1.is_some(), "bit {bit}");
    }
}

#[test]
fn checksums_and_trailing_bytes() {
    let text = sample(1, 500);
    let file = pack(&text);
    let flipped = |index: usize| [&file[..index], &[!file[index]], &file[index + 1..]].concat();
    assert_eq!(unpack(&flipped(10)), (Vec::new(), Some(ErrorKind::InvalidData)));
    assert_eq!(unpack(&flipped(file.len() - 2)), (text.clone(), Some(ErrorKind::InvalidData)));
    assert_eq!(unpack(&[&file[..], b"more"].concat()), (text, Some(ErrorKind::InvalidData)));
}

#[test]
fn a_magic_number_inside_a_block() {
    // A block's header has a bit for each byte that it uses, so these bytes spell the number there.
    for magic in [BLOCK_MAGIC, END_MAGIC] {
        let text = (0..48).filter(|byte| magic >> (47 - byte) & 1 == 1).collect::<Vec<u8>>().repeat(9);
        let file = pack(&text).repeat(3);
        assert_eq!(magics(&file).len(), 9);
        assert_eq!(unpack(&file), (text.repeat(3), None));
    }
}

#[test]
fn a_randomised_block() {
    // The first byte that randomising changes lies beyond a text this short, so only the flag need be set.
    let text = sample(1, 400);
    let mut file = pack(&text);
    file[14] |= 0x80;
    assert_eq!(unpack(&file.repeat(2)), (text.repeat(2), None));
}

#[test]
fn a_bomb_is_spelt_out_in_pieces() {
    let length = 3 * block::PIECE;
    let file = pack(&vec![0; length]).repeat(1000);
    let mut reader = Bzip2Reader::ahead(&file[..]);
    assert!(drain(reader.by_ref().take(length as u64 + 9)) == (vec![0; length + 9], None));
    assert!(reader.block.held() < GUESS_COST && reader.guesses.len() <= *THREADS * 2 + 1);
}

#[test]
fn endless_junk_is_not_hoarded() {
    let mut reader = Bzip2Reader::ahead(b"BZh91AY&SY".chain(io::repeat(0xaa)));
    assert_eq!(drain(&mut reader), (Vec::new(), Some(ErrorKind::InvalidData)));
    assert!(reader.window.len() < 2 * MAX_BLOCK);
}

/// Gives a few bytes at a time and often none. It stays dry after the last.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() || self.1.bool() {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.0.read(&mut buffer[..self.1.usize(1..40)])
    }
}

#[test]
fn a_pipe_yields_all_that_has_come() {
    let text = sample(1, 700);
    let file = pack(&text).repeat(8);
    for seed in 0..10 {
        let reader = Bzip2Reader::ahead(Trickle(&file, fastrand::Rng::with_seed(seed)));
        assert_eq!(drain(reader.take(8 * 700)), (text.repeat(8), None));
    }
}
