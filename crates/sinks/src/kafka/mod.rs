//! Sends records to a Kafka topic. Every call here may wait for the network, so it belongs on a thread of its own.

mod numbering;
mod producer;

use bgp_inspect_engine::records::{Alert, Payload};
pub use numbering::{Batch, Numbering};
pub use producer::Producer;

use crate::settings::KafkaTarget;

/// Sends one alert, as a run of its own, and returns the brokers' answer in words.
pub(crate) fn send_one(target: &KafkaTarget, sensor: &str, alert: &Alert) -> Result<String, String> {
    let mut batch = Batch::default();
    Numbering::new(sensor).add(&Payload::Alert(Box::new(alert.clone())), &mut batch);
    Producer::new(target.clone()).map_err(|error| error.to_string())?.send(&mut batch)?;
    match batch.refused {
        0 => Ok("acknowledged by the partition's replicas".to_owned()),
        _ => Err("the broker refused the record".to_owned()),
    }
}
