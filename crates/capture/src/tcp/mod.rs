//! TCP: from segments in any order to whole messages, and an account of what was missed. It knows no BGP state.
//!
//! Push each [`Segment`] into [`Connections`], which tells a [`Listener`] what the segment completed.

mod checkpoint;
mod connection;
mod copies;
mod framer;
mod listener;
mod segment;
mod stream;
mod symptoms;
mod table;
mod timeouts;
pub use checkpoint::{Checkpoint, Checkpoints, Framing, MAX_ADVANCE, MAX_REPLAY, continues};
pub(crate) use framer::{Frame, Framer};
pub use listener::{ConnectionId, Endpoints, Listener, OneWay, SessionProgress, TcpEvent};
pub use segment::{Segment, addresses, needs_interface};
pub(crate) use stream::Stream;
pub use stream::{Item, Position};
pub use symptoms::{Symptom, Ttl};
pub(crate) use table::MAX_BUFFERED;
pub use table::{Connections, Overflows};
pub use timeouts::Timeouts;
