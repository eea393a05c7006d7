//! What one of our sensors says in the strings of a Peer Up (RFC 7854 §4.10). People read them, and so does our station.

/// Each pair is what the router received, and then what it sent. These sentences are a format: never reword them.
const UNSEEN_OPENS: [&str; 2] = ["the received OPEN was not seen", "the sent OPEN was not seen"];
const INCOMPLETE: [&str; 2] = ["received routes may be missing", "sent routes may be missing"];

/// What a sensor does not know of a session. Each pair is about what the router received, and then what it sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caveats {
    /// The OPEN in the Peer Up only stands in for the true one.
    pub unseen_opens: [bool; 2],
    /// The table is not whole, until an End-of-RIB says that it is.
    pub incomplete: [bool; 2],
}

impl Caveats {
    pub(super) fn read<'a>(strings: &(impl Iterator<Item = &'a [u8]> + Clone)) -> Self {
        let is_said = |sentence: &str| strings.clone().any(|string| string == sentence.as_bytes());
        Self { unseen_opens: UNSEEN_OPENS.map(is_said), incomplete: INCOMPLETE.map(is_said) }
    }

    pub(super) fn sentences(self) -> impl Iterator<Item = &'static str> {
        let all = UNSEEN_OPENS.into_iter().zip(self.unseen_opens).chain(INCOMPLETE.into_iter().zip(self.incomplete));
        all.filter_map(|(sentence, holds)| holds.then_some(sentence))
    }
}
