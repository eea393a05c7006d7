//! Reads BGP and BMP from files, and puts TCP back together.

mod ahead;
mod bmp;
mod bz2;
pub mod clock;
mod compression;
mod file;
mod frames;
mod hexdump;
mod input;
mod link;
mod local;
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
pub mod zone;

pub use local::{LocalRouter, host_name};
pub use record::{FeedEvent, FeedNumber, FileId, Record};
pub use timeline::{Account, Coverage, Ports, Progress, Timeline};
