//! What is posted to a generic webhook, to Slack and to Alertmanager.

use std::time::Duration;

use bgp_inspect_engine::records::Alert;
use bgp_inspect_engine::rules::manual_entry;
use bgp_inspect_wire::Time;
use bgp_inspect_wire::words::join;
use serde_json::{Map, Value, json};

/// How often Alertmanager hears of each firing alert.
pub const RESEND: Duration = Duration::from_secs(30);
pub const ALERTMANAGER_PATH: &str = "/api/v2/alerts";

pub fn webhook(sensor: &str, alerts: &[Alert]) -> Value {
    let linked = |alert: &Alert| {
        let mut record = json!(alert);
        record["runbook_url"] = manual_entry(&alert.rule).into();
        record
    };
    json!({ "version": 1, "sensor": sensor, "alerts": alerts.iter().map(linked).collect::<Value>() })
}

pub fn slack(sensor: &str, alerts: &[Alert]) -> Value {
    let advice = alerts.iter().find_map(Alert::where_to_read);
    let text = format!("bgp-inspect on {sensor}\n{}", join(alerts.iter().map(Alert::headline).chain(advice), "\n"));
    // With these three escaped and formatting off, text from the wire cannot mention a channel or make a link.
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({ "text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false })
}

/// The labels name the alert, so they hold nothing that can change while it fires.
fn labels(sensor: &str, alert: &Alert) -> Map<String, Value> {
    let ends = alert
        .ends()
        .into_iter()
        .flat_map(|ends| [("src", ends.src.to_string()), ("dst", ends.dst.to_string()), ("scope", ends.scope())]);
    let labels = [
        ("alertname", alert.rule.to_string()),
        ("rule", alert.rule.to_string()),
        ("severity", alert.severity.to_string()),
        ("cause", alert.cause.clone().unwrap_or_else(|| alert.name())),
        ("job", "bgp-inspect".to_owned()),
        ("sensor", sensor.to_owned()),
        ("sink", alert.sink().unwrap_or_default().to_owned()),
        ("feed", alert.feed().unwrap_or_default().to_owned()),
        ("interface", alert.interface().unwrap_or_default().to_owned()),
    ];
    labels
        .into_iter()
        .chain(ends)
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| (name.to_owned(), value.into()))
        .collect()
}

pub fn alertmanager(sensor: &str, alerts: &[Alert]) -> Value {
    let now = Time::now();
    let describe = |alert: &Alert| {
        // A firing alert ends by itself if the sensor stops sending it. Alertmanager refuses an end before the start.
        let end = alert.resolved.map_or(now + RESEND * 8, |resolved| resolved.min(now));
        let annotations = json!({
            "summary": alert.headline(), "reference": alert.reference, "runbook_url": manual_entry(&alert.rule),
            "resolved_by": alert.resolved_by.map_or(json!(""), |cause| json!(cause)),
            "prefixes": alert.prefixes.to_string(), "examples": join(&alert.examples, ", "),
        });
        json!({ "labels": labels(sensor, alert), "annotations": annotations, "startsAt": alert.first.min(end).min(now), "endsAt": end })
    };
    alerts.iter().map(describe).collect()
}
