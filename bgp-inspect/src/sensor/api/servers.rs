//! The control socket, and what it shares with the HTTP server: both limit their clients, and pass questions to the sensor's loop.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bgp_inspect_engine::records::Record;
use bgp_inspect_output::control::{MAX_REQUEST, Request, ShowRequest};
use bgp_inspect_output::text::json_line;
use nix::sys::stat::{Mode, umask};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};

const MAX_CLIENTS: usize = 64;
/// The time that a client has to ask, and in all.
const REQUEST_TIME: Duration = Duration::from_secs(2);
const CLIENT_TIME: Duration = Duration::from_secs(30);

pub enum Question {
    Control(Request, oneshot::Sender<Result<Vec<Record>, String>>),
    /// This question is answered on the stream, for as long as the answer takes.
    Show(Box<ShowRequest>, std::os::unix::net::UnixStream),
    Metrics(oneshot::Sender<String>),
    /// Answered with the ways in which the sensor is blind.
    Health(oneshot::Sender<Vec<String>>),
}

pub type Questions = mpsc::Sender<Question>;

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

pub async fn ask<T>(questions: &Questions, question: impl FnOnce(oneshot::Sender<T>) -> Question) -> io::Result<T> {
    let (reply, answer) = oneshot::channel();
    questions.send(question(reply)).await.map_err(|_| ErrorKind::BrokenPipe)?;
    answer.await.map_err(io::Error::other)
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
                let work = timeout(CLIENT_TIME, client(stream));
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

async fn control_client(mut stream: UnixStream, questions: Questions) -> io::Result<()> {
    let answer = match Request::parse(&read_request(&mut stream).await?) {
        Ok(Request::Show(request)) => {
            let stream = stream.into_std()?;
            stream.set_nonblocking(false)?;
            return questions.send(Question::Show(request, stream)).await.map_err(|_| ErrorKind::BrokenPipe.into());
        }
        Ok(request) => ask(&questions, |reply| Question::Control(request, reply)).await?,
        Err(error) => Err(error.to_string()),
    };
    let (records, last) =
        answer.map_or_else(|message| (Vec::new(), Record::Error { message }), |records| (records, Record::End));
    let mut lines = Vec::new();
    for record in records.into_iter().chain([last]) {
        json_line(&mut lines, &record)?;
        if lines.len() >= 64 << 10 {
            stream.write_all(&std::mem::take(&mut lines)).await?;
        }
    }
    stream.write_all(&lines).await
}
