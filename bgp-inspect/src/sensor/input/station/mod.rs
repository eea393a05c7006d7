//! The BMP station. A thread of its own accepts routers and cuts their streams into whole messages.
//!
//! Each connection waits its turn in one short queue, and is not read while it waits. So a router that is quicker than
//! the engine is held back by TCP, and nothing is dropped.

mod links;
mod reader;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use links::{Dismissal, Dismissals, StationLinks};
pub use links::{FeedNews, Reins};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use crate::config::StationSettings;

/// The runs of messages that may wait for the engine.
const QUEUE: usize = 16;
const LISTEN_QUEUE: u32 = 1024;

struct Accepted {
    source: IpAddr,
    /// Whether the connection has sent a whole message.
    proven: Arc<AtomicBool>,
    task: JoinHandle<()>,
}

pub struct Station {
    pub news: mpsc::Receiver<FeedNews>,
    pub settings: watch::Sender<StationSettings>,
    pub dismissals: Arc<Dismissals>,
}

/// Binding comes before privileges are given up, as the port may need them.
pub fn listen(address: SocketAddr) -> Result<std::net::TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_QUEUE)?.into_std()
    };
    bind().with_context(|| format!("cannot take BMP on {address}: choose another address or port with --bmp"))
}

impl Station {
    pub fn start(listener: std::net::TcpListener, settings: StationSettings) -> Result<Self> {
        let address = listener.local_addr()?;
        log::info!("listening for BMP on {address}");
        if settings.allow.is_empty() && !address.ip().is_loopback() {
            log::warn!("anyone who can reach {address} may send BMP: name your routers with --bmp-allow");
        }
        let (sender, news) = mpsc::channel(QUEUE);
        let settings = watch::Sender::new(settings);
        let dismissals = Arc::default();
        let links = StationLinks { news: sender, settings: settings.subscribe(), dismissals: Arc::clone(&dismissals) };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener)?
        };
        std::thread::Builder::new().name("bmp".to_owned()).spawn(move || runtime.block_on(serve(listener, links)))?;
        Ok(Self { news, settings, dismissals })
    }
}

/// Makes room for a connection, at the cost of the oldest one that has said nothing. One source may have half the places.
fn admit(open: &mut Vec<Accepted>, source: IpAddr, links: &StationLinks) -> bool {
    let settings = links.settings.borrow();
    if !settings.allows(source) {
        links.dismissals.note(Dismissal::NotAllowed, source, "it is not in `bmp-allow`");
        return false;
    }
    open.retain(|accepted| !accepted.task.is_finished());
    let is_greedy =
        open.iter().filter(|accepted| accepted.source == source).count() >= settings.connections.div_ceil(2);
    if !is_greedy && open.len() < settings.connections {
        return true;
    }
    let may_go = |accepted: &Accepted| !accepted.proven.load(Relaxed) && (!is_greedy || accepted.source == source);
    let Some(silent) = open.iter().position(may_go).map(|place| open.remove(place)) else {
        let full = if is_greedy { "it has half of all the connections that are allowed" } else { "there are too many" };
        links.dismissals.note(Dismissal::TooMany, source, &format!("{full}: raise `bmp-connections`"));
        return false;
    };
    silent.task.abort();
    links.dismissals.note(Dismissal::TooMany, silent.source, "it has sent no message, and another needs its place");
    true
}

async fn serve(listener: TcpListener, links: StationLinks) {
    let mut open = Vec::new();
    for connection in 0_u64.. {
        let Ok((stream, from)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let source = from.ip().to_canonical();
        let proven = Arc::<AtomicBool>::default();
        if admit(&mut open, source, &links) {
            let task = tokio::spawn(reader::read(stream, connection, source, Arc::clone(&proven), links.clone()));
            open.push(Accepted { source, proven, task });
        }
        // A connection gets to show that it has a message before the next can take its place.
        tokio::task::yield_now().await;
    }
}
