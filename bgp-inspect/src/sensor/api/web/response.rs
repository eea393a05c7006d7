//! Builds HTTP responses.

use http_body_util::Full;
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};

pub type HttpRequest = hyper::Request<Incoming>;
pub type HttpResponse = hyper::Response<Full<Bytes>>;

pub fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let mut response = HttpResponse::new(Full::new(body.into()));
    *response.status_mut() = status;
    with_header(response, header::CONTENT_TYPE, kind)
}

pub fn with_header(mut response: HttpResponse, name: HeaderName, value: &str) -> HttpResponse {
    response.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
    response
}

pub fn refuse(status: StatusCode, why: &str) -> HttpResponse {
    respond(status, "text/plain; charset=utf-8", format!("{why}\n"))
}
