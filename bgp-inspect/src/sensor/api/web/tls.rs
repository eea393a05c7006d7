//! TLS for the page and its API.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::{Context, Result};
use bgp_inspect_sinks::tls::{identity, provider};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::server::TlsStream;

use crate::config::SensorSettings;

/// The first byte of a TLS connection (RFC 8446 §5.1).
const HANDSHAKE: u8 = 22;
const NOT_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Type: text/plain\r\n\r\nthis port speaks TLS: use https://\n";

/// The certificate and its key, which are read again when either file has changed.
#[derive(Debug)]
struct Renewable {
    files: [PathBuf; 2],
    current: Mutex<([Option<SystemTime>; 2], Arc<CertifiedKey>)>,
}

fn modified(files: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    files.each_ref().map(|path| path.metadata().and_then(|file| file.modified()).ok())
}

impl ResolvesServerCert for Renewable {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (known, key) = &mut *self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let now = modified(&self.files);
        if std::mem::replace(known, now) != now {
            match identity(&self.files[0], &self.files[1]) {
                Ok(renewed) => *key = Arc::new(renewed),
                Err(error) => log::warn!("the page keeps its earlier certificate: {error}"),
            }
        }
        Some(Arc::clone(key))
    }
}

/// `None` if no certificate is set.
pub fn acceptor(settings: &SensorSettings) -> Result<Option<TlsAcceptor>> {
    let Some(files) = settings.web_cert_file.clone().zip(settings.web_key_file.clone()).map(<[PathBuf; 2]>::from)
    else {
        return Ok(None);
    };
    let known = modified(&files);
    let key = identity(&files[0], &files[1]).context("cannot serve the page over TLS")?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Renewable { files, current: Mutex::new((known, Arc::new(key))) }));
    Ok(Some(Arc::new(config).into()))
}

/// A client that speaks plain HTTP is told so in plain HTTP.
pub async fn accept(acceptor: &TlsAcceptor, mut stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first != [HANDSHAKE] {
        // Closing with the request unread would reset the connection, and lose the answer.
        let _ = stream.read(&mut vec![0; super::MAX_HEAD]).await?;
        stream.write_all(NOT_TLS).await?;
        return Err(io::ErrorKind::InvalidData.into());
    }
    acceptor.accept(stream).await
}
