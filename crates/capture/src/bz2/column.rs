//! The last column of a block's sorted rotations, and the way back from it to the text (Burrows–Wheeler).

/// The most that a block holds, at level 9.
pub const MAX_ROWS: usize = 900_000;
/// A power of two, so that a mask stands in for a bounds check.
const CAPACITY: usize = MAX_ROWS.next_power_of_two();
/// Rows are written this many at a time, whatever a run's length, as a branch on that would be mispredicted.
const STRIDE: usize = 8;
/// Each step of a walk misses the cache, so this many walks go on at once and their waits overlap.
const LANES: usize = 16;
/// One row in this many begins a walk, which goes on until it meets another such row.
const SPACING: usize = 1024;

/// What one walk spelt.
#[derive(Clone, Copy, Default)]
struct Stretch {
    lane: usize,
    first_step: usize,
    steps: usize,
    /// The stretch that comes before this one in the text.
    before: usize,
}

/// Kept from block to block, since fresh pages cost as much as the work on them.
pub struct Column {
    /// Each row's byte, and above it how many earlier rows have the same.
    rows: Box<[u32; CAPACITY]>,
    /// What every lane read at each step.
    steps: Vec<[u8; LANES]>,
}

/// Fills a column from its move-to-front coding.
pub struct ColumnWriter<'a> {
    column: &'a mut Column,
    length: usize,
    counts: [u32; 256],
    recent: [u8; 256],
    /// The place of the next digit in a run's length.
    digit: u32,
}

/// For each place in a word, the bytes up to it.
const UP_TO: [u128; 16] = {
    let (mut masks, mut place) = ([0; 16], 0);
    while place < 16 {
        masks[place] = u128::MAX >> (120 - 8 * place);
        place += 1;
    }
    masks
};

/// Shifts whole words, as most moves are too short to repay a call of `memmove`.
#[inline]
fn move_to_front(recent: &mut [u8; 256], place: u8) -> u8 {
    let place = usize::from(place);
    let (byte, words) = (recent[place], recent.as_chunks_mut::<16>().0);
    let mut carry = u128::from(byte);
    for word in &mut words[..place / 16] {
        let old = u128::from_le_bytes(*word);
        *word = (old << 8 | carry).to_le_bytes();
        carry = old >> 120;
    }
    let (old, mask) = (u128::from_le_bytes(words[place / 16]), UP_TO[place % 16]);
    words[place / 16] = (old & !mask | (old << 8 | carry) & mask).to_le_bytes();
    byte
}

impl Column {
    pub fn new() -> Self {
        let rows = vec![0; CAPACITY].try_into().expect("the length is the array's");
        Self { rows, steps: Vec::new() }
    }

    /// `alphabet` begins with the bytes that the block uses, in order.
    pub fn writer(&mut self, alphabet: [u8; 256]) -> ColumnWriter<'_> {
        ColumnWriter { column: self, length: 0, counts: [0; 256], recent: alphabet, digit: 0 }
    }
}

impl ColumnWriter<'_> {
    /// Symbols 0 and 1 are digits of a run of the latest byte, and the others are places in the list, plus one.
    /// Fails if the block grows too long.
    #[inline]
    pub fn extend(&mut self, symbols: &[u16]) -> Option<()> {
        let (mut length, mut digit, rows) = (self.length, self.digit, &mut *self.column.rows);
        for &symbol in symbols {
            // A digit moves the front to the front, so both kinds take one path and there is no branch to mispredict.
            let in_run = u32::from(symbol < 2).wrapping_neg();
            let count = 1 << ((digit + u32::from(symbol)) & in_run);
            digit = (digit + 1) & in_run;
            let byte = move_to_front(&mut self.recent, symbol.saturating_sub(1) as u8);
            let earlier = &mut self.counts[usize::from(byte)];
            let (mut row, end) = (*earlier << 8 | u32::from(byte), length + count);
            if end > MAX_ROWS {
                return None;
            }
            *earlier += count as u32;
            while length < end {
                *rows[length..].first_chunk_mut::<STRIDE>()? = std::array::from_fn(|index| row + ((index as u32) << 8));
                row += (STRIDE as u32) << 8;
                length += STRIDE;
            }
            length = end;
        }
        (self.length, self.digit) = (length, digit);
        Some(())
    }

    /// The text whose own rotation is in the row `origin`.
    pub fn invert(self, origin: usize, text: &mut Vec<u8>) -> Option<()> {
        if origin >= self.length {
            return None;
        }
        text.resize(self.length, 0);
        let (stretches, mut rest) = (walk(self.column, &self.counts, self.length, origin), &mut text[..]);
        // A text that repeats itself exactly comes round to the origin more than once.
        let mut stretch = stretches[origin / SPACING];
        while !rest.is_empty() {
            let (before, part) = rest.split_at_mut(rest.len().saturating_sub(stretch.steps));
            for (byte, step) in part.iter_mut().rev().zip(&self.column.steps[stretch.first_step..]) {
                *byte = step[stretch.lane % LANES];
            }
            (rest, stretch) = (before, stretches[stretch.before]);
        }
        Some(())
    }
}

/// Spells the text backwards, in stretches. Whatever the input, each row leads to a different one, so every walk ends.
fn walk(column: &mut Column, counts: &[u32; 256], length: usize, origin: usize) -> Vec<Stretch> {
    let mut total = 0;
    let firsts = counts.map(|count| {
        total += count;
        total - count
    });
    let (Column { rows, steps }, phase) = (column, origin % SPACING);
    let mut stretches = vec![Stretch::default(); (length - phase).div_ceil(SPACING)];
    let (mut unstarted, mut unfinished) = (0..stretches.len(), stretches.len());
    let mut walking: [Option<usize>; LANES] = std::array::from_fn(|_| unstarted.next());
    // A lane with nothing to do walks on unheeded, which costs less than asking at each step.
    let mut places = walking.map(|index| index.unwrap_or(0) * SPACING + phase);
    let mut began = [0; LANES];
    steps.clear();
    while unfinished != 0 {
        steps.push([0; LANES]);
        let taken = steps.len();
        let step = &mut steps[taken - 1];
        for lane in 0..LANES {
            let row = rows[places[lane] % CAPACITY];
            step[lane] = row as u8;
            let place = (firsts[usize::from(row as u8)] + (row >> 8)) as usize;
            places[lane] = place;
            if place % SPACING == phase
                && let Some(index) = walking[lane]
            {
                std::hint::cold_path();
                let first_step = std::mem::replace(&mut began[lane], taken);
                stretches[index] = Stretch { lane, first_step, steps: taken - first_step, before: place / SPACING };
                unfinished -= 1;
                walking[lane] = unstarted.next();
                places[lane] = walking[lane].unwrap_or(0) * SPACING + phase;
            }
        }
    }
    stretches
}
