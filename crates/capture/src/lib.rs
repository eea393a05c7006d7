//! Reads BGP and BMP from files, and puts TCP back together.
//!
//! A file may be pcap, pcapng, MRT, raw BMP or hex, and may be compressed with gzip, bzip2, xz or zstd. Each is
//! recognised by its content. A [`Timeline`] reads any number of files in order of time, in bounded memory.
//!
//! ```
//! use bgp_inspect_capture::{Coverage, Ports, Timeline};
//! # use bgp_inspect_testkit::{Tcp, keepalive, pcap, update};
//! # let sent = [update("64496 64497").bytes(), keepalive()];
//! # let mut packets = Tcp::new("192.0.2.1:40000", "192.0.2.2:179").stream(0, &sent.concat(), || 10);
//! # packets.swap(1, 2);
//! # let file = pcap(&packets);
//!
//! // `file` is a pcap of two messages in ten-byte segments, out of order. `Timeline::new` takes paths instead.
//! let mut timeline = Timeline::from_bytes(file, Ports::default())?;
//! let mut messages = Vec::new();
//! timeline.for_each_message(|message| {
//!     assert_eq!(message.src.to_string(), "192.0.2.1");
//!     messages.push(message.bytes.to_vec());
//! })?;
//! assert_eq!(messages, sent);
//! assert_eq!(timeline.account().coverage, Coverage::Adequate);
//! # Ok::<(), bgp_inspect_capture::Error>(())
//! ```
//!
//! [`bgp_inspect_wire`] decodes the messages. For more than messages, [`Timeline::step`] yields every [`Record`], and
//! [`tcp::Connections`] reassembles segments from any source and accounts for what is missing.
//!
//! This crate is a part of bgp-inspect. It is not published, and promises no stable API.

mod ahead;
mod background;
mod bmp;
mod bz2;
mod clock;
mod compression;
mod error;
mod file;
mod frames;
mod hexdump;
mod input;
mod link;
mod local;
mod messages;
mod mrt;
mod pcap;
mod pool;
mod record;
pub mod recording;
pub mod tcp;
mod text;
pub mod text_file;
mod timeline;
mod unread;
mod zone;

pub use background::Background;
pub use clock::{Clocks, Monotonic};
pub use compression::open_decompressed;
pub use error::{EncodingError, Error};
pub use local::{LocalRouter, OwnSockets, host_name};
pub use messages::Message;
pub use record::{FeedEvent, FeedNumber, FileId, Record};
pub use timeline::{Account, Coverage, Ports, Progress, Timeline};
pub use zone::{Interface, Zone};
