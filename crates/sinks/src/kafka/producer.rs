//! The connection to the brokers. No failure's text holds a secret.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use rskafka::BackoffConfig;
use rskafka::client::error::{Error as ClientError, ProtocolError};
use rskafka::client::partition::{self, PartitionClient, UnknownTopicHandling};
use rskafka::client::{ClientBuilder, Credentials, SaslConfig};
use rskafka::record::Record;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::numbering::{Batch, MAX_BATCH};
use crate::error::Error;
use crate::settings::{Compression, KafkaTarget, Mechanism};
use crate::tls;

/// How long the brokers are given to answer. The client's own retries would go on for ever, and say nothing.
const TIMEOUT: Duration = Duration::from_secs(10);
const RETRIES: BackoffConfig = BackoffConfig {
    init_backoff: Duration::from_millis(100),
    max_backoff: Duration::from_millis(500),
    base: 2.0,
    deadline: Some(Duration::from_secs(1)),
};

pub struct Producer {
    target: KafkaTarget,
    /// It is taken only when the producer is dropped.
    runtime: Option<Runtime>,
    /// By number. There are none while the producer is not connected.
    partitions: Vec<PartitionClient>,
}

impl KafkaTarget {
    /// Reads the secrets and certificates. That is done for each connection, so they can be replaced at any time.
    fn client(&self) -> Result<ClientBuilder, Error> {
        let mut client = ClientBuilder::new(self.brokers.clone()).client_id("bgp-inspect").backoff_config(RETRIES);
        if let Some(files) = &self.tls {
            client = client.tls_config(Arc::new(tls::client(files)?));
        }
        if let Some(sasl) = &self.sasl {
            let credentials = Credentials::new(sasl.username.clone(), sasl.password.reveal()?);
            client = client.sasl_config(match sasl.mechanism {
                Mechanism::Plain => SaslConfig::Plain(credentials),
                Mechanism::ScramSha256 => SaslConfig::ScramSha256(credentials),
                Mechanism::ScramSha512 => SaslConfig::ScramSha512(credentials),
            });
        }
        Ok(client)
    }

    /// Fails if a secret's file or a certificate cannot be used.
    pub fn check_files(&self) -> Result<(), Error> {
        self.client().map(drop)
    }

    async fn connect(&self) -> Result<Vec<PartitionClient>, String> {
        let client =
            self.client().map_err(|error| error.to_string())?.build().await.map_err(|error| describe(&error))?;
        let open = |number: usize| client.partition_client(&self.topic, number as i32, UnknownTopicHandling::Retry);
        // Asking for the topic by name creates it, where the brokers allow that.
        let first = open(0).await.map_err(|error| describe(&error))?;
        let topics = client.list_topics().await.map_err(|error| describe(&error))?;
        let count = topics.iter().find(|topic| topic.name == self.topic).map(|topic| topic.partitions.len());
        let count = count.ok_or("the brokers do not list the topic: let the sensor's account describe it")?;
        let others = try_join_all((1..count).map(open)).await.map_err(|error| describe(&error))?;
        Ok([first].into_iter().chain(others).collect())
    }
}

/// Leaves out the client's layers of retries, and adds the remedy where one is plain.
fn describe(error: &ClientError) -> String {
    let text = error.to_string();
    let cause = text.rsplit("Source: ").next().unwrap_or(&text);
    let remedies = [
        ("UnknownTopicOrPartition", "the topic does not exist: create it"),
        ("TopicAuthorizationFailed", "the account may not write to the topic: grant that"),
        ("SaslAuthenticationFailed", "the brokers refuse the account: check `username` and the password"),
        ("UnsupportedSaslMechanism", "the brokers do not offer this mechanism: check `sasl`"),
        ("version for: SaslHandshake", "the brokers offer no SASL on this port: check the port, or remove `sasl`"),
    ];
    match remedies.into_iter().find(|(name, _)| cause.contains(name)) {
        Some((_, remedy)) => remedy.to_owned(),
        None if cause.contains("cannot sync versions") || cause.contains("reset by peer") => {
            format!("{cause}; check the port, and whether it needs `tls`")
        }
        None if cause.contains("Connection is poisoned") => {
            "the broker closed the connection: if that lasts, check whether it needs `sasl` or `cert-file`".to_owned()
        }
        None => cause.to_owned(),
    }
}

/// The partition that librdkafka's default would choose.
fn partition_of(record: &Record, partitions: usize) -> usize {
    let mut crc = flate2::Crc::new();
    crc.update(record.key.as_deref().unwrap_or_default());
    crc.sum() as usize % partitions
}

/// Sends one partition's records in order, and takes out those that are settled. Returns how many of those were refused.
async fn produce(
    partition: &PartitionClient,
    records: &mut Vec<Record>,
    compression: partition::Compression,
) -> (u64, Result<(), String>) {
    let mut refused = 0;
    let mut room = MAX_BATCH;
    while !records.is_empty() {
        let sizes = records.iter().scan(0, |total, record| {
            *total += record.approximate_size();
            Some(*total)
        });
        let count = sizes.take_while(|total| *total <= room).count().max(1);
        let answer = timeout(TIMEOUT, partition.produce(records[..count].to_vec(), compression)).await;
        match answer.unwrap_or(Err(ClientError::Timeout)) {
            Ok(_) => {}
            Err(ClientError::ServerError {
                protocol_error: ProtocolError::MessageTooLarge | ProtocolError::RecordListTooLarge,
                ..
            }) => {
                if count > 1 {
                    room /= 2;
                    continue;
                }
                refused += 1;
            }
            Err(error) => return (refused, Err(describe(&error))),
        }
        records.drain(..count);
    }
    (refused, Ok(()))
}

impl Producer {
    pub fn new(target: KafkaTarget) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { target, runtime: Some(runtime), partitions: Vec::new() })
    }

    /// Connects unless that is done, and sends a batch. After a failure the batch keeps what is to be sent again.
    pub fn send(&mut self, batch: &mut Batch) -> Result<(), String> {
        let Some(runtime) = &self.runtime else { return Ok(()) };
        if self.partitions.is_empty() {
            let connected = runtime.block_on(async { timeout(TIMEOUT, self.target.connect()).await });
            self.partitions = connected.map_err(|_| "no broker answers".to_owned())??;
        }
        let compression = match self.target.compression {
            Compression::None => partition::Compression::NoCompression,
            Compression::Gzip => partition::Compression::Gzip,
            Compression::Snappy => partition::Compression::Snappy,
        };
        let before = batch.waiting();
        let mut shares = vec![Vec::new(); self.partitions.len()];
        for record in batch.records.drain(..) {
            shares[partition_of(&record, self.partitions.len())].push(record);
        }
        let sends =
            self.partitions.iter().zip(&mut shares).map(|(partition, share)| produce(partition, share, compression));
        let (refused, results): (Vec<u64>, Vec<_>) = runtime.block_on(join_all(sends)).into_iter().unzip();
        let refused: u64 = refused.into_iter().sum();
        batch.records = shares.into_iter().flatten().collect();
        batch.refused += refused;
        batch.sent += before - batch.waiting() - refused;
        results.into_iter().collect::<Result<(), String>>().inspect_err(|_| self.partitions.clear())
    }
}

/// Dropping a runtime would wait for a name look-up that has outlasted the timeout.
impl Drop for Producer {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
