//! Sinks that take a POST: a generic webhook, Slack and Alertmanager.

use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Map, Value, json};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Error};

use super::{Failure, RESEND, TIMEOUT, host_name};
use crate::alerts::Alert;
use crate::config::Url;
use crate::time::Time;
use crate::words::join;

const SLACK_LINES: usize = 20;
const MAX_RETRY_AFTER: Duration = Duration::from_hours(1);

/// It trusts the system's certificates, and follows no redirect, which would turn the POST into a GET.
static AGENT: LazyLock<Agent> = LazyLock::new(|| {
    let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier);
    let agent = Agent::config_builder().tls_config(tls.build()).timeout_global(Some(TIMEOUT)).max_redirects(0);
    let agent = agent.http_status_as_error(false).max_idle_connections(0);
    agent.user_agent(concat!("bgp-inspect/", env!("CARGO_PKG_VERSION"))).build().into()
});

/// Retry-After is a number of seconds or a date (RFC 9110 §10.2.3).
fn retry_after(value: &str) -> Option<Duration> {
    let date = || Some(Time(jiff::fmt::rfc2822::parse(value).ok()?.timestamp().as_microsecond()) - Time::now());
    value.trim().parse().ok().map(Duration::from_secs).or_else(date).map(|wait| wait.min(MAX_RETRY_AFTER))
}

fn post(url: &str, body: &Value) -> Result<(), Failure> {
    let response =
        AGENT.post(url).content_type("application/json").send(body.to_string()).map_err(|error| match error {
            // These two repeat the URL.
            Error::BadUri(_) | Error::Http(_) => Failure { reason: "its URL is not valid".to_owned(), retry: None },
            other => Failure { reason: other.to_string().replace(url, "its URL"), retry: Some(Duration::ZERO) },
        })?;
    let asked = response.headers().get("retry-after").and_then(|value| retry_after(value.to_str().ok()?));
    let retry = match response.status().as_u16() {
        200..300 => return Ok(()),
        408 | 429 | 500.. => Some(asked.unwrap_or_default()),
        _ => None,
    };
    Err(Failure { reason: format!("HTTP {}", response.status()), retry })
}

pub fn webhook(url: &Url, alerts: &[Alert]) -> Result<(), Failure> {
    post(&url.0, &json!({ "version": 1, "sensor": host_name(), "alerts": alerts }))
}

pub fn slack(url: &Url, alerts: &[Alert]) -> Result<(), Failure> {
    let more = alerts
        .len()
        .checked_sub(SLACK_LINES + 1)
        .map(|more| format!("and {} more: see `bgp-inspect alerts`", more + 1));
    let text = format!(
        "bgp-inspect on {}\n{}",
        host_name(),
        join(alerts.iter().take(SLACK_LINES).map(Alert::headline).chain(more), "\n")
    );
    // With these three escaped and formatting off, text from the wire cannot mention a channel or make a link.
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    post(&url.0, &json!({ "text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false }))
}

/// The labels name the alert, so they hold nothing that can change while it fires.
fn labels(alert: &Alert) -> Map<String, Value> {
    let ends = alert
        .ends()
        .into_iter()
        .flat_map(|ends| [("src", ends.src.to_string()), ("dst", ends.dst.to_string()), ("scope", ends.scope())]);
    let labels = [
        ("alertname", alert.rule.to_string()),
        ("rule", alert.rule.to_string()),
        ("severity", alert.severity.to_string()),
        ("job", "bgp-inspect".to_owned()),
        ("sensor", host_name()),
        ("interface", alert.interface().unwrap_or_default().to_owned()),
    ];
    labels
        .into_iter()
        .chain(ends)
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| (name.to_owned(), value.into()))
        .collect()
}

pub fn alertmanager(url: &Url, alerts: &[Alert]) -> Result<(), Failure> {
    const PATH: &str = "/api/v2/alerts";
    let now = Time::now();
    let describe = |alert: &Alert| {
        // A firing alert ends by itself if the sensor stops sending it. Alertmanager refuses an end before the start.
        let end = alert.resolved.map_or(now + RESEND * 8, |resolved| resolved.min(now));
        let annotations = json!({
            "summary": alert.headline(), "reference": alert.reference,
            "resolved_by": alert.resolved_by.map_or(json!(""), |cause| json!(cause)),
            "prefixes": alert.prefixes.to_string(), "examples": join(&alert.examples, ", "),
        });
        json!({ "labels": labels(alert), "annotations": annotations, "startsAt": alert.first.min(end).min(now), "endsAt": end })
    };
    let base = url.0.trim_end_matches('/');
    post(
        &if base.contains(PATH) { base.to_owned() } else { format!("{base}{PATH}") },
        &alerts.iter().map(describe).collect(),
    )
}
