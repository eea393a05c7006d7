//! Who is talking: sessions, the peerings that they belong to, and routers. Rules and alerts are unknown here.

mod bmp;
mod border;
mod boundary;
mod connections;
mod delivery;
mod event;
mod facts;
mod hold;
mod inference;
mod lifecycle;
mod local;
mod monitored;
mod mrt;
mod peering;
mod peers;
mod restart;
mod routers;
mod saved;
mod speaker;
mod state;

pub use bgp_inspect_ebpf::session::Kind;
pub use bmp::{FeedId, Monitors};
pub use event::{Arrival, EndCause, Message, ReadUpdate, Reading, Retention, SessionEvent, SessionId};
pub use facts::{Direction, PeeringDirection};
pub use monitored::{Depth, DownReason, Monitored, NEIGHBOUR, REPORTER};
pub use mrt::{Collectors, MrtFile};
pub use peers::Peers;
pub use routers::{Router, RouterId, Routers};
pub use saved::{SavedFacts, SavedSession, SavedSpeaker};
pub use speaker::{Reported, Speaker};
pub use state::{Observer, Session, SessionState};
