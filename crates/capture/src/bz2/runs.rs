//! The outermost coding, in which four equal bytes are followed by a count of more.

/// How many bytes are searched for a run at once.
const WINDOW: usize = 32;

/// Where the first four equal bytes begin, if they do in the window.
#[inline]
fn first_run(bytes: &[u8; WINDOW + 4]) -> Option<usize> {
    let starts: [u8; WINDOW] = std::array::from_fn(|at| {
        let same = (bytes[at] ^ bytes[at + 1]) | (bytes[at] ^ bytes[at + 2]) | (bytes[at] ^ bytes[at + 3]) == 0;
        u8::from(same)
    });
    let [low, high] = [0, 1].map(|half| u128::from_le_bytes(starts.as_chunks().0[half]));
    let zeroes = if low == 0 { 128 + high.trailing_zeros() } else { low.trailing_zeros() };
    (low | high != 0).then_some(zeroes as usize / 8)
}

/// Replaces `plain` with about `limit` bytes from the start of `coded`, and returns what is left of that.
pub fn expand<'a>(mut coded: &'a [u8], plain: &mut Vec<u8>, limit: usize) -> &'a [u8] {
    plain.clear();
    while plain.len() < limit && !coded.is_empty() {
        if let Some(window) = coded.first_chunk() {
            // Copies of a fixed size, cut back afterwards, need no call.
            let (start, run) = (plain.len(), first_run(window));
            plain.extend_from_slice(window);
            let Some(run) = run else {
                plain.truncate(start + WINDOW);
                coded = &coded[WINDOW..];
                continue;
            };
            plain.truncate(start + run + 4);
            let end = plain.len() + usize::from(window[run + 4]);
            while plain.len() < end {
                plain.extend_from_slice(&[window[run]; 16]);
            }
            plain.truncate(end);
            coded = &coded[run + 5..];
        } else if let [a, b, c, d, more, rest @ ..] = coded
            && [a, a, a] == [b, c, d]
        {
            plain.resize(plain.len() + 4 + usize::from(*more), *a);
            coded = rest;
        } else {
            plain.push(coded[0]);
            coded = &coded[1..];
        }
    }
    coded
}
