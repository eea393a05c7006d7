//! One POST. No failure's text holds the URL, a header or a proxy's password.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bgp_inspect_wire::time::Time;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use ureq::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION, USER_AGENT};
use ureq::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Uri};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Error, Proxy, ProxyProtocol};

use crate::settings::HttpTarget;
use crate::{Failure, TIMEOUT, lines, proxy};

const MAX_RETRY_AFTER: Duration = Duration::from_hours(1);
const MAX_HEAD: usize = 64 << 10;

pub struct Post {
    /// Without its user and password.
    uri: Uri,
    headers: HeaderMap,
    proxy: Option<Proxy>,
}

fn basic(credentials: &[u8]) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(credentials))
}

impl Post {
    /// Reads the secrets and the environment. `path` is added to a URL that lacks it.
    pub fn prepare(target: &HttpTarget, path: &str) -> anyhow::Result<Self> {
        let invalid =
            || anyhow::anyhow!("its URL is not valid: in a password, write / ? # and @ as %2F %3F %23 and %40");
        let given: Uri = target.url.reveal()?.parse().map_err(|_| invalid())?;
        let scheme = given.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https")).ok_or_else(invalid)?;
        let authority = given.authority().ok_or_else(invalid)?.as_str();
        let (user, host) = authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        if given.port_u16().is_none() && given.host() != Some(host) {
            return Err(invalid());
        }
        let base = if given.path().contains(path) {
            given.path().to_owned()
        } else {
            format!("{}{path}", given.path().trim_end_matches('/'))
        };
        let query = given.query().map_or(String::new(), |query| format!("?{query}"));
        let uri: Uri = format!("{scheme}://{host}{base}{query}").parse().map_err(|_| invalid())?;

        let mut fields = vec![
            (CONTENT_TYPE, "application/json".to_owned()),
            (USER_AGENT, concat!("bgp-inspect/", env!("CARGO_PKG_VERSION")).to_owned()),
        ];
        if let Some(user) = user {
            let separator = if user.contains(':') { "" } else { ":" };
            fields
                .push((AUTHORIZATION, basic(&percent_decode_str(&format!("{user}{separator}")).collect::<Vec<u8>>())));
        }
        if let Some(token) = &target.bearer_token {
            fields.push((AUTHORIZATION, format!("Bearer {}", token.reveal()?)));
        }
        for (name, value) in &target.headers {
            fields.push((HeaderName::try_from(name)?, value.reveal()?));
        }
        let mut headers = HeaderMap::new();
        for (name, value) in fields {
            headers.insert(name, HeaderValue::try_from(value)?);
        }
        let proxy = proxy::choose(&uri, |name| std::env::var(name).ok()).map_err(anyhow::Error::msg)?;
        Ok(Self { uri, headers, proxy })
    }

    /// Returns the answer's status, in words.
    pub fn send(self, body: &Value) -> Result<String, Failure> {
        let through =
            self.proxy.as_ref().map_or(String::new(), |proxy| format!(", through the proxy {}", proxy.host()));
        let answer = match self.proxy.clone().filter(|proxy| proxy.protocol() == ProxyProtocol::Http) {
            Some(proxy) if self.uri.scheme_str() == Some("http") => {
                self.forward(&proxy, &body.to_string()).map_err(|error| error.to_string())
            }
            _ => self.connect(body.to_string()),
        };
        let (status, asked) = answer.map_err(|reason| Failure::passing(format!("{reason}{through}")))?;
        let words = format!("HTTP {status}{through}");
        match status.as_u16() {
            200..300 => Ok(words),
            408 | 429 | 500.. => Err(Failure { reason: words, retry: Some(asked.unwrap_or_default()) }),
            300..400 => Err(Failure { reason: format!("{words}: set `url` to where it redirects"), retry: None }),
            _ => Err(Failure { reason: words, retry: None }),
        }
    }

    /// It trusts the system's certificates, and follows no redirect, which would turn the POST into a GET.
    fn connect(self, body: String) -> Result<(StatusCode, Option<Duration>), String> {
        let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier);
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but aws-lc takes minutes to build")]
        let provider = rustls::crypto::ring::default_provider();
        let tls = tls.unversioned_rustls_crypto_provider(Arc::new(provider));
        let config = Agent::config_builder().tls_config(tls.build()).timeout_global(Some(TIMEOUT)).max_redirects(0);
        let agent: Agent = config.http_status_as_error(false).proxy(self.proxy).build().into();
        let request =
            self.headers.iter().fold(agent.post(&self.uri), |request, (name, value)| request.header(name, value));
        let response = request.send(body).map_err(|error| match error {
            // These two repeat the URL.
            Error::BadUri(_) | Error::Http(_) => "its URL is not valid".to_owned(),
            other => other.to_string().replace(&self.uri.to_string(), "its URL"),
        })?;
        Ok((response.status(), response.headers().get("retry-after").and_then(|value| retry_after(value.as_bytes()))))
    }

    /// Gives a proxy the request with its whole URL (RFC 9112 §3.2.2). ureq would ask for a tunnel, which proxies
    /// allow only to port 443.
    fn forward(mut self, proxy: &Proxy, body: &str) -> anyhow::Result<(StatusCode, Option<Duration>)> {
        let host = self.uri.authority().map_or("", |authority| authority.as_str());
        self.headers.entry(HOST).or_insert(host.try_into()?);
        if let Some(user) = proxy.username() {
            let credentials = format!("{user}:{}", proxy.password().unwrap_or_default());
            self.headers.insert(PROXY_AUTHORIZATION, basic(credentials.as_bytes()).try_into()?);
        }
        let mut request = format!("POST {} HTTP/1.1\r\n", self.uri).into_bytes();
        for (name, value) in &self.headers {
            request.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        write!(request, "connection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len())?;
        let began = Instant::now();
        let mut stream = lines::dial(&format!("{}:{}", proxy.host(), proxy.port()))?;
        // A proxy that refuses may answer and close before it has read the body.
        let sent = stream.write_all(&request);
        let mut answer = Vec::new();
        let mut buffer = [0; 4096];
        while answer.len() < MAX_HEAD && began.elapsed() < TIMEOUT {
            let mut fields = [httparse::EMPTY_HEADER; 128];
            let mut head = httparse::Response::new(&mut fields);
            match (head.parse(&answer)?, head.code) {
                (httparse::Status::Complete(length), Some(100..200)) => drop(answer.drain(..length)),
                (httparse::Status::Complete(_), Some(code)) => {
                    let asked = head.headers.iter().find(|field| field.name.eq_ignore_ascii_case("retry-after"));
                    return Ok((StatusCode::from_u16(code)?, asked.and_then(|field| retry_after(field.value))));
                }
                _ => match stream.read(&mut buffer)? {
                    0 => break,
                    count => answer.extend(&buffer[..count]),
                },
            }
        }
        sent?;
        anyhow::bail!("no answer came")
    }
}

/// Retry-After is a number of seconds or a date (RFC 9110 §10.2.3).
fn retry_after(value: &[u8]) -> Option<Duration> {
    let value = str::from_utf8(value).ok()?;
    let date = || Some(Time(jiff::fmt::rfc2822::parse(value).ok()?.timestamp().as_microsecond()) - Time::now());
    value.trim().parse().ok().map(Duration::from_secs).or_else(date).map(|wait| wait.min(MAX_RETRY_AFTER))
}
