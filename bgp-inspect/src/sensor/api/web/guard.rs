//! Who may see the page.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use bgp_inspect_capture::host_name;
use bgp_inspect_sinks::settings::Secret;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode, header};
use sha2::{Digest, Sha256};

use super::response::{HttpRequest, HttpResponse, refuse, with_header};
use crate::config::SensorSettings;

const MIN_TOKEN: usize = 16;

pub struct Guard {
    loopback: bool,
    names: Vec<String>,
    /// Only digests are compared, so the time that takes says nothing of the token.
    token: Option<[u8; 32]>,
}

impl Guard {
    pub fn new(address: SocketAddr, settings: &SensorSettings) -> Result<Self> {
        let read = |path: &std::path::PathBuf| {
            let token = Secret::File(path.clone()).reveal().context("`web-token-file`")?;
            ensure!(
                token.len() >= MIN_TOKEN,
                "the token in `web-token-file` is short enough to guess: give it {MIN_TOKEN} characters or more"
            );
            Ok(Sha256::digest(token).into())
        };
        let loopback = address.ip().to_canonical().is_loopback();
        let own = ["localhost".to_owned()].into_iter().chain((!loopback).then(|| host_name().to_lowercase()));
        Ok(Self {
            loopback,
            names: own.chain(settings.web_hosts.clone()).collect(),
            token: settings.web_token_file.as_ref().map(read).transpose()?,
        })
    }

    /// Another site can point a name of its own at this address, and would then read the page in its visitor's browser.
    fn knows_host(&self, request: &HttpRequest) -> Option<bool> {
        let authority: Authority =
            request.headers().get(header::HOST)?.to_str().ok().filter(|host| !host.contains('@'))?.parse().ok()?;
        let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.').to_lowercase();
        Some(
            host.parse::<IpAddr>()
                .map_or(self.names.contains(&host), |address| !self.loopback || address.to_canonical().is_loopback()),
        )
    }

    /// A program sends the token as a bearer's, and a browser as the password of any user.
    fn offered_token(request: &HttpRequest) -> Option<Vec<u8>> {
        let (scheme, value) = request.headers().get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        match &*scheme.to_lowercase() {
            "bearer" => Some(value.trim().into()),
            "basic" => BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from),
            _ => None,
        }
    }

    pub fn refusal(&self, request: &HttpRequest) -> Option<HttpResponse> {
        if self.knows_host(request) != Some(true) {
            return Some(refuse(
                StatusCode::FORBIDDEN,
                "this is not a name that the sensor knows itself by: use its address, or add the name to `web-hosts`",
            ));
        }
        if self.token.is_some() && self.token != Self::offered_token(request).map(|token| Sha256::digest(token).into())
        {
            let refusal = refuse(
                StatusCode::UNAUTHORIZED,
                "give the token in `web-token-file`: as the password, with any user name, or as a bearer token",
            );
            return Some(with_header(
                refusal,
                header::WWW_AUTHENTICATE,
                "Basic realm=\"bgp-inspect\", charset=\"UTF-8\"",
            ));
        }
        let reads = matches!(*request.method(), Method::GET | Method::HEAD);
        (!reads).then(|| {
            with_header(refuse(StatusCode::METHOD_NOT_ALLOWED, "the page is read-only"), header::ALLOW, "GET, HEAD")
        })
    }
}
