//! One attempt to deliver alerts, to any kind of sink.

use bgp_inspect_engine::records::{Alert, SinkAnswer, TEST_ALERT};
use bgp_inspect_wire::Time;

use super::failure::Failure;
use super::http::post;
use super::{lines, payloads};
use crate::kafka;
use crate::settings::{Destination, Sink};

/// Returns how many alerts arrived, and the sink's answer or why the rest did not.
pub fn deliver(Sink { destination, sensor, .. }: &Sink, alerts: &[Alert]) -> (usize, Result<String, Failure>) {
    let written = |result: std::io::Result<()>, words: &str| {
        result.map(|()| words.to_owned()).map_err(|error| Failure::passing(error.to_string()))
    };
    let local = |(sent, result): (usize, std::io::Result<()>)| (sent, written(result, "the socket took it"));
    let unconfirmed = "sent and not refused; syslog gives no answer";
    let result = match destination {
        Destination::SyslogLocal(path) => return local(lines::local(path, alerts, lines::local_syslog)),
        Destination::Journald(path) => return local(lines::local(path, alerts, lines::journal)),
        Destination::File(path) => written(lines::append(path, sensor, alerts), "written"),
        Destination::SyslogUdp(address) => written(lines::udp(address, alerts), unconfirmed),
        Destination::SyslogTcp(address) => written(lines::tcp(address, alerts), unconfirmed),
        Destination::Webhook(target) => post(target, "", &payloads::webhook(sensor, alerts)),
        Destination::Slack(target) => post(target, "", &payloads::slack(sensor, alerts)),
        Destination::Alertmanager(target) => {
            post(target, payloads::ALERTMANAGER_PATH, &payloads::alertmanager(sensor, alerts))
        }
        // Only a test comes this way.
        Destination::Kafka(target) => {
            alerts.iter().map(|alert| kafka::send_one(target, sensor, alert).map_err(Failure::passing)).collect()
        }
    };
    (if result.is_ok() { alerts.len() } else { 0 }, result)
}

/// Sends a test alert through each sink at once, and waits for their answers.
pub fn test<'a>(sinks: impl Iterator<Item = &'a Sink>) -> Vec<SinkAnswer> {
    let test = |sink: &Sink| {
        let message = "this is a test from `bgp-inspect test-alert`, and nothing is wrong".to_owned();
        let alert = Alert::new(TEST_ALERT.into(), sink.min_severity, message, Time::now());
        let (_, result) = deliver(sink, &[alert]);
        SinkAnswer {
            sink: sink.name.clone(),
            delivered: result.is_ok(),
            answer: result.unwrap_or_else(|failure| failure.reason),
        }
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            sinks.map(|sink| (sink, std::thread::Builder::new().spawn_scoped(scope, move || test(sink)))).collect();
        threads
            .into_iter()
            .map(|(sink, thread)| thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| test(sink)))
            .collect()
    })
}
