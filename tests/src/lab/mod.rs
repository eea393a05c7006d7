//! Network namespaces, real routing daemons and the real sensor. Nothing here touches the host's own network.

mod browser;
mod container;
mod daemons;
mod guest;
mod kubernetes;
mod net;
mod process;
mod receiver;
mod rpki;
mod rpm;
mod sensor;

pub use browser::*;
pub use container::*;
pub use daemons::*;
pub use guest::*;
pub use kubernetes::*;
pub use net::*;
pub use process::*;
pub use receiver::*;
pub use rpki::*;
pub use rpm::*;
pub use sensor::*;
