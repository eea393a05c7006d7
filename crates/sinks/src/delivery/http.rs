//! One POST. No failure's text holds the URL, a header or a proxy's password.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bgp_inspect_wire::Time;
use percent_encoding::percent_decode_str;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderName, RETRY_AFTER, USER_AGENT};
use reqwest::{Client, Method, Proxy, Request, Response, Url, redirect};
use serde_json::Value;

use super::failure::{Failure, TIMEOUT};
use super::proxy;
use crate::settings::HttpTarget;
use crate::tls;

const MAX_RETRY_AFTER: Duration = Duration::from_hours(1);
const INVALID_URL: &str = "its URL is not valid: in a password, write / ? # and @ as %2F %3F %23 and %40";

type Result<T, E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

/// Returns the answer's status, in words. `path` is added to a URL that lacks it.
pub fn post(target: &HttpTarget, path: &str, body: &Value) -> Result<String, Failure> {
    let request = request(target, path, body).map_err(|error| Failure::passing(error.to_string()))?;
    let proxy = proxy::choose(request.url(), |name| std::env::var(name).ok()).map_err(Failure::passing)?;
    let through =
        proxy.as_ref().and_then(Url::host).map_or(String::new(), |host| format!(", through the proxy {host}"));
    let response = send(request, proxy).map_err(|error| Failure::passing(describe(&*error) + &through))?;
    let asked = response.headers().get(RETRY_AFTER).and_then(|value| retry_after(value.as_bytes()));
    let words = format!("HTTP {}{through}", response.status());
    match response.status().as_u16() {
        200..300 => Ok(words),
        408 | 429 | 500.. => Err(Failure { reason: words, retry: Some(asked.unwrap_or_default()) }),
        300..400 => Err(Failure { reason: format!("{words}: set `url` to where it redirects"), retry: None }),
        _ => Err(Failure { reason: words, retry: None }),
    }
}

/// Reads the secrets, and moves the URL's user and password into a header.
fn request(target: &HttpTarget, path: &str, body: &Value) -> Result<Request> {
    let url = proxy::parse_url(&target.url.reveal()?);
    let mut url = url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or(INVALID_URL)?;
    if !url.path().contains(path) {
        url.set_path(&format!("{}{path}", url.path().trim_end_matches('/')));
    }
    let mut fields = vec![
        (CONTENT_TYPE, "application/json".to_owned()),
        (USER_AGENT, concat!("bgp-inspect/", env!("CARGO_PKG_VERSION")).to_owned()),
    ];
    if url.authority().contains('@') {
        let credentials = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let credentials: Vec<u8> = percent_decode_str(&credentials).collect();
        fields.push((AUTHORIZATION, format!("Basic {}", BASE64_STANDARD.encode(credentials))));
        url.set_password(None).and(url.set_username("")).map_err(|()| INVALID_URL)?;
    }
    if let Some(token) = &target.bearer_token {
        fields.push((AUTHORIZATION, format!("Bearer {}", token.reveal()?)));
    }
    for (name, value) in &target.headers {
        fields.push((HeaderName::try_from(name)?, value.reveal()?));
    }
    let mut request = Request::new(Method::POST, url);
    for (name, value) in fields {
        request.headers_mut().insert(name, value.try_into()?);
    }
    *request.body_mut() = Some(body.to_string().into());
    Ok(request)
}

/// The client and its runtime last for one request, so an idle sink holds no connection and no certificates.
fn send(request: Request, proxy: Option<Url>) -> Result<Response> {
    let _ = Arc::unwrap_or_clone(tls::provider()).install_default();
    // Following a redirect would turn the POST into a GET.
    let mut client = Client::builder().timeout(TIMEOUT).redirect(redirect::Policy::none()).no_proxy();
    // Plain HTTP must work on a system that has no certificates to load.
    if proxy.iter().chain([request.url()]).all(|url| url.scheme() != "https") {
        client = client.tls_certs_only([]);
    }
    if let Some(proxy) = proxy {
        client = client.proxy(Proxy::all(proxy)?);
    }
    let client = client.build()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let response = runtime.block_on(async { client.execute(request).await });
    // Dropping the runtime would wait for a name look-up that has outlasted the timeout.
    runtime.shutdown_background();
    Ok(response.map_err(reqwest::Error::without_url)?)
}

/// Gives the innermost cause, as the others only name the client's layers.
fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    match std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error) {
        _ if error.downcast_ref().is_some_and(reqwest::Error::is_timeout) => "timeout: global".to_owned(),
        cause if cause.is::<std::io::Error>() => format!("io: {cause}"),
        cause => cause.to_string(),
    }
}

/// Retry-After is a number of seconds or a date (RFC 9110 §10.2.3).
fn retry_after(value: &[u8]) -> Option<Duration> {
    let value = str::from_utf8(value).ok()?;
    let date = || Some(Time(jiff::fmt::rfc2822::parse(value).ok()?.timestamp().as_microsecond()) - Time::now());
    value.trim().parse().ok().map(Duration::from_secs).or_else(date).map(|wait| wait.min(MAX_RETRY_AFTER))
}
