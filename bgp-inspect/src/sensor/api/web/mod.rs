//! The HTTP server: /metrics and /healthz, and with `--web` the page and its API. It has a thread of its own.

mod api;
mod guard;
mod response;
pub mod tls;

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use api::Api;
use bgp_inspect_output::control::Error;
use bgp_inspect_output::page;
use guard::Guard;
use hyper::body::Bytes;
use hyper::header::{self, HeaderName};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use response::{HttpRequest, HttpResponse, respond, with_header};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::questions::Questions;
use super::servers::{CLIENT_TIME, serve};
use crate::config::Config;
use crate::sensor::agent::Sensor;

const HEAD_TIME: Duration = Duration::from_secs(2);
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
const MAX_HEAD: usize = 16 << 10;
/// The threads that work on answers. The API may take only some, so that it cannot hold up /metrics.
const WORKERS: usize = api::WORKERS + 2;
const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// `None` if the request is for something else.
async fn monitoring(request: &HttpRequest, questions: &Questions) -> Option<HttpResponse> {
    let answer = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            let questions = questions.clone();
            let page = tokio::task::spawn_blocking(move || questions.metrics()).await;
            page.unwrap_or(Err(Error::Stopping)).map(|page| (StatusCode::OK, page))
        }
        (&Method::GET | &Method::HEAD, "/healthz" | "/health") => {
            questions.call(Sensor::health).await.map(|problems| {
                if problems.is_empty() {
                    (StatusCode::OK, "ok\n".to_owned())
                } else {
                    (StatusCode::SERVICE_UNAVAILABLE, problems.join("\n") + "\n")
                }
            })
        }
        _ => return None,
    };
    let (status, body) =
        answer.unwrap_or_else(|_| (StatusCode::SERVICE_UNAVAILABLE, "the sensor is stopping\n".to_owned()));
    Some(respond(status, METRICS_TYPE, body))
}

struct Website {
    guard: Guard,
    api: Api,
    page: Bytes,
}

/// What one port serves.
struct Port {
    questions: Questions,
    /// Whether this is the port of `--metrics`, which asks for no token.
    open_metrics: bool,
    site: Option<Website>,
    tls: Option<TlsAcceptor>,
}

impl Port {
    async fn answer(&self, request: &HttpRequest) -> HttpResponse {
        if self.open_metrics
            && let Some(response) = monitoring(request, &self.questions).await
        {
            return response;
        }
        let Some(site) = &self.site else {
            return respond(StatusCode::NOT_FOUND, METRICS_TYPE, "bgp-inspect serves GET /metrics and GET /healthz\n");
        };
        let response = if let Some(refusal) = site.guard.refusal(request) {
            refusal
        } else if let Some(response) = monitoring(request, &self.questions).await {
            response
        } else if request.uri().path() == "/" {
            respond(StatusCode::OK, "text/html; charset=utf-8", site.page.clone())
        } else {
            site.api.answer(request.uri()).await
        };
        let headers = [
            (header::CONTENT_SECURITY_POLICY, &*format!("{}; frame-ancestors 'none'", page::policy(true))),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::CACHE_CONTROL, "no-store"),
            (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
        ];
        headers.into_iter().fold(response, |response, (name, value)| with_header(response, name, value))
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let service = service_fn(|request| async move { Ok::<_, Infallible>(self.answer(&request).await) });
        let mut settings = http1::Builder::new();
        settings.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD);
        settings.keep_alive(false).half_close(true).title_case_headers(true);
        let connection = settings.serve_connection(TokioIo::new(stream), service);
        timeout(CLIENT_TIME, connection).await?.map_err(io::Error::other)
    }

    async fn run(self, listener: tokio::net::TcpListener) {
        let port = Arc::new(self);
        let client = |stream| {
            let port = Arc::clone(&port);
            async move {
                match &port.tls {
                    Some(acceptor) => {
                        port.converse(timeout(HANDSHAKE_TIME, tls::accept(acceptor, stream)).await??).await
                    }
                    None => port.converse(stream).await,
                }
            }
        };
        serve(async || Ok(listener.accept().await?.0), client).await;
    }
}

/// The ports are bound, and the token and the certificate are read, before privileges are given up.
pub struct HttpPorts {
    metrics: Option<TcpListener>,
    web: Option<(TcpListener, Guard)>,
    tls: Option<TlsAcceptor>,
    config: Config,
}

fn bind(address: SocketAddr, what: &str, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    listener.with_context(|| format!("cannot serve {what} on {address}: choose another with {flag}"))
}

impl HttpPorts {
    pub fn bind(config: &Config) -> Result<Self> {
        let metrics = config.sensor.metrics;
        let web = config.sensor.web;
        if web.is_none() && (config.sensor.web_cert_file.is_some() || config.sensor.web_token_file.is_some()) {
            log::warn!("`web` is not set, so its token and its certificate are not used: `metrics` has neither");
        }
        let metrics =
            metrics.filter(|_| metrics != web).map(|address| bind(address, "metrics", "--metrics")).transpose()?;
        let web = web
            .map(|address| anyhow::Ok((bind(address, "the page", "--web")?, Guard::new(address, &config.sensor)?)))
            .transpose()?;
        Ok(Self { metrics, web, tls: tls::acceptor(&config.sensor)?, config: config.clone() })
    }

    pub fn start(self, questions: &Questions) -> Result<()> {
        let Self { metrics, web, tls, config } = self;
        let mut ports: Vec<_> = metrics
            .map(|listener| {
                (listener, Port { questions: questions.clone(), open_metrics: true, site: None, tls: None })
            })
            .into_iter()
            .collect();
        if let Some((listener, guard)) = web {
            let address = listener.local_addr()?;
            log::info!("the page is at {}://{address}/", if tls.is_some() { "https" } else { "http" });
            if tls.is_none() && !address.ip().to_canonical().is_loopback() {
                log::warn!("the page's token crosses the network in the clear: add --web-cert-file and --web-key-file");
            }
            let site =
                Website { guard, api: Api::new(questions.clone(), &config)?, page: page::halves(true).concat().into() };
            let open_metrics = config.sensor.metrics == config.sensor.web;
            ports.push((listener, Port { questions: questions.clone(), open_metrics, site: Some(site), tls }));
        }
        if ports.is_empty() {
            return Ok(());
        }
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(WORKERS).build()?;
        let context = runtime.enter();
        let adopt = |(listener, port): (TcpListener, Port)| Ok((tokio::net::TcpListener::from_std(listener)?, port));
        let ports = ports.into_iter().map(adopt).collect::<Result<Vec<_>>>()?;
        drop(context);
        std::thread::Builder::new().name("http".to_owned()).spawn(move || {
            bgp_inspect_linux::privileges::yield_priority();
            let tasks = tokio::task::LocalSet::new();
            for (listener, port) in ports {
                tasks.spawn_local(port.run(listener));
            }
            runtime.block_on(tasks);
        })?;
        Ok(())
    }
}
