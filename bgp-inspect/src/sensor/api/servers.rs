//! The control socket, and what it shares with the HTTP server: both limit their clients.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_engine::records::Record;
use bgp_inspect_linux::privileges;
use bgp_inspect_output::control::{Ask, Error, MAX_REQUEST, READER_TIME, Request};
use bgp_inspect_output::text::json_line;
use nix::sys::stat::{Mode, umask};
use nix::unistd::geteuid;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::questions::Questions;

const MAX_CLIENTS: usize = 64;
/// The time that a client has to ask.
const REQUEST_TIME: Duration = Duration::from_secs(2);
/// The time that an HTTP client has in all, and that a client of the socket has for any part of a short answer.
pub const CLIENT_TIME: Duration = Duration::from_secs(30);
/// The long answers that may be on their way. Each can keep a snapshot alive, and they must leave room for short ones.
const MAX_READERS: usize = 16;
static READERS: Semaphore = Semaphore::const_new(MAX_READERS);

/// The right to a control socket's path. Dropping it removes the socket.
pub struct Claim {
    path: PathBuf,
    _lock: File,
}

impl Claim {
    /// The lock ends with the process, so a socket that a killed sensor left behind is no obstacle.
    pub fn take(path: &Path) -> Result<Self> {
        let name = path.display();
        let context = || format!("cannot create the control socket {name}: choose another with --socket");
        path.parent().map_or(Ok(()), fs::create_dir_all).with_context(context)?;
        let mut options = File::options();
        options.create(true).append(true).mode(0o600).custom_flags(nix::libc::O_NOFOLLOW);
        let lock = options.open(path.with_added_extension("lock")).with_context(context)?;
        ensure!(
            lock.try_lock().is_ok(),
            "another sensor is already running on {name}: stop it, or give this one its own --socket"
        );
        match fs::symlink_metadata(path) {
            Ok(found) if found.file_type().is_socket() => fs::remove_file(path).with_context(context)?,
            Ok(_) => bail!("{name} exists and is not a socket: choose another with --socket"),
            Err(_) => {}
        }
        Ok(Self { path: path.to_owned(), _lock: lock })
    }

    /// The socket is closed to other users from its first moment. There must be no other thread yet.
    pub fn listen(&self) -> Result<UnixListener> {
        let before = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(&self.path);
        umask(before);
        listener.with_context(|| format!("cannot listen on {}: choose another with --socket", self.path.display()))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Reads a line, within limits of size and time.
async fn read_request(stream: impl AsyncRead + Unpin) -> io::Result<Vec<u8>> {
    let mut reader = BufReader::new(stream.take(MAX_REQUEST));
    let mut request = Vec::new();
    let read = reader.read_until(b'\n', &mut request);
    timeout(REQUEST_TIME, read).await??;
    Ok(request)
}

/// Serves each client in its own task. Further ones wait in the listen queue.
pub async fn serve<S, F>(accept: impl AsyncFn() -> io::Result<S>, client: impl Fn(S) -> F)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        match accept().await {
            Ok(stream) => {
                let work = client(stream);
                tokio::spawn(async move {
                    // A client that is slow or gone loses only its own answer.
                    let _ = work.await;
                    drop(place);
                });
            }
            // Out of descriptors, most likely.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

pub async fn control(listener: UnixListener, questions: Questions) {
    serve(async || Ok(listener.accept().await?.0), |stream| control_client(stream, questions.clone())).await;
}

/// Answers on a thread of its own, so that neither a large answer nor a slow reader holds up inspection.
async fn control_client(mut stream: UnixStream, questions: Questions) -> io::Result<()> {
    let request = Request::parse(&read_request(&mut stream).await?);
    // The socket's owner may have opened it to others, for reading.
    let may_signal = stream.peer_cred().is_ok_and(|peer| [0, geteuid().as_raw()].contains(&peer.uid()));
    let request = request.and_then(|request| {
        Some(request).filter(|request| may_signal || !request.changes_the_sensor()).ok_or(Error::NotAllowed)
    });
    let stream = stream.into_std()?;
    stream.set_nonblocking(false)?;
    if let Ok(Request::Show(request)) = request {
        return questions.call(|sensor| sensor.show(*request, stream)).await.map_err(io::Error::other);
    }
    let (done, finished) = oneshot::channel();
    std::thread::Builder::new().name("answer".to_owned()).spawn(move || {
        privileges::yield_priority();
        done.send(answer(request, &stream, &questions))
    })?;
    finished.await.map_err(io::Error::other)?
}

fn answer(
    request: Result<Request, Error>,
    stream: &std::os::unix::net::UnixStream,
    sensor: &Questions,
) -> io::Result<()> {
    let is_long = matches!(
        request,
        Ok(Request::Impact
            | Request::RpkiTotals
            | Request::Violations { .. }
            | Request::Sessions { .. }
            | Request::Snapshot(_))
    );
    let place = is_long.then(|| READERS.try_acquire());
    let request = if matches!(place, Some(Err(_))) { Err(Error::Crowded(MAX_READERS)) } else { request };
    stream.set_write_timeout(Some(if is_long { READER_TIME } else { CLIENT_TIME }))?;
    let mut out = BufWriter::with_capacity(64 << 10, stream);
    let mut written = Ok(());
    let mut write = |record: Record| {
        written = json_line(&mut out, &record);
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let last = match request.and_then(|request| sensor.each(&request, &mut write)) {
        Ok(()) => Record::End,
        Err(error) => Record::Error { message: error.to_string() },
    };
    let written = written.and_then(|()| json_line(&mut out, &last)).and_then(|()| out.flush());
    // Dropping the writer would wait for the reader once more.
    let _ = out.into_parts();
    written
}
