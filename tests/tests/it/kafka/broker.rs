//! librdkafka's mock cluster, behind a front that adds what the mock lacks: outages, TLS and SASL.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use ring::{digest, hmac, pbkdf2};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::prelude::*;

pub const FRONT: &str = "127.0.0.1:9092";
pub const PASSWORD: &str = "correct-horse";
const PRODUCE: u8 = 0;
const METADATA: u8 = 3;
const SASL_HANDSHAKE: u8 = 17;
const API_VERSIONS: u8 = 18;
const SASL_AUTHENTICATE: u8 = 36;

#[derive(Default)]
pub struct Switches {
    /// Connections are closed unanswered.
    pub is_down: AtomicBool,
    /// The next batch is stored, and its connection closed before the answer.
    pub loses_answer: AtomicBool,
    /// Batches of more than 2,000 bytes are refused.
    pub is_narrow: AtomicBool,
    is_over: AtomicBool,
}

/// What the front asks of a client.
#[derive(Clone, Default)]
pub struct Guard {
    pub tls: Option<Arc<ServerConfig>>,
    pub sasl: bool,
}

pub struct Broker {
    _mock: Process,
    consumer: Process,
    pub switches: Arc<Switches>,
}

/// TLS with the `cert` and `key` in a folder, for clients that have the same.
pub fn mutual_tls(keys: &Path) -> Arc<ServerConfig> {
    let (certificate, mut roots) = (CertificateDer::from_pem_file(keys.join("cert")).unwrap(), RootCertStore::empty());
    roots.add(certificate.clone()).unwrap();
    #[expect(deprecated, reason = "the product uses ring too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build().unwrap();
    let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = config.with_client_cert_verifier(verifier);
    config.with_single_cert(vec![certificate], PrivateKeyDer::from_pem_file(keys.join("key")).unwrap()).unwrap().into()
}

fn read_frame(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut frame = vec![0; usize::try_from(u32::from_be_bytes(length)).unwrap().min(4 << 20)];
    stream.read_exact(&mut frame).map(|()| frame)
}

fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// One client's authentication (RFC 4616, RFC 5802).
#[derive(Default)]
struct Login {
    mechanism: String,
    transcript: String,
    is_done: bool,
}

impl Login {
    /// The answer to the client's next message, or `None` if that is wrong.
    fn step(&mut self, said: &str) -> Option<String> {
        let (derivation, keyed, hash) = match &*self.mechanism {
            "SCRAM-SHA-256" => (pbkdf2::PBKDF2_HMAC_SHA256, hmac::HMAC_SHA256, &digest::SHA256),
            "SCRAM-SHA-512" => (pbkdf2::PBKDF2_HMAC_SHA512, hmac::HMAC_SHA512, &digest::SHA512),
            _ => {
                self.is_done = said == format!("\0sensor\0{PASSWORD}");
                return self.is_done.then(String::new);
            }
        };
        let Some((last, proof)) = said.split_once(",p=").filter(|_| !self.transcript.is_empty()) else {
            let first = said.strip_prefix("n,,")?;
            let answer = format!("r={}ours,s=c2FsdA==,i=4096", first.strip_prefix("n=sensor,r=")?);
            self.transcript = format!("{first},{answer}");
            return Some(answer);
        };
        let mut salted = vec![0; hash.output_len()];
        pbkdf2::derive(derivation, NonZeroU32::new(4096)?, b"salt", PASSWORD.as_bytes(), &mut salted);
        let sign = |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(keyed, key), text.as_bytes()).as_ref().to_vec();
        let (client_key, transcript) = (sign(&salted, "Client Key"), format!("{},{last}", self.transcript));
        let signature = sign(digest::digest(hash, &client_key).as_ref(), &transcript);
        let expected: Vec<u8> = client_key.iter().zip(signature).map(|(key, mask)| key ^ mask).collect();
        self.is_done = proof == BASE64_STANDARD.encode(expected);
        self.is_done.then(|| format!("v={}", BASE64_STANDARD.encode(sign(&sign(&salted, "Server Key"), &transcript))))
    }
}

/// Passes one client's requests to the mock, one at a time.
fn relay(mut client: impl Read + Write, port: u16, needs_login: bool, switches: &Switches) -> io::Result<()> {
    let (mut mock, mut login) = (TcpStream::connect(("127.0.0.1", port))?, Login::default());
    loop {
        let request = read_frame(&mut client)?;
        let (key, id) = (request[1], &request[4..8]);
        let body = &request[10 + usize::from(request[9])..];
        let mut answer = match key {
            _ if switches.is_down.load(Ordering::Relaxed) => return Ok(()),
            SASL_HANDSHAKE => {
                login.mechanism = String::from_utf8_lossy(&body[2..]).into_owned();
                [id, &[0, 0, 0, 0, 0, 1], body].concat()
            }
            SASL_AUTHENTICATE => match login.step(&String::from_utf8_lossy(&body[4..])) {
                Some(text) => [id, &[0, 0, 0xff, 0xff], &long(text.as_bytes())].concat(),
                None => [id, &[0, 58, 0xff, 0xff], &long(&[])].concat(),
            },
            _ if needs_login && !login.is_done && key != API_VERSIONS => return Ok(()),
            // The topic and the partition are as in the request, the error is MESSAGE_TOO_LARGE, and all else is zero.
            PRODUCE if switches.is_narrow.load(Ordering::Relaxed) && body.len() > 2000 => {
                [id, &body[8..22 + usize::from(body[13])], &[0, 10], &[0; 28]].concat()
            }
            _ => mock.write_all(&long(&request)).and_then(|()| read_frame(&mut mock))?,
        };
        match key {
            PRODUCE if switches.loses_answer.swap(false, Ordering::Relaxed) => return Ok(()),
            API_VERSIONS if answer[4..6] == [0, 0] => {
                answer[9] += 2;
                answer.splice(10..10, [0, SASL_HANDSHAKE, 0, 1, 0, 1, 0, SASL_AUTHENTICATE, 0, 0, 0, 0]);
            }
            METADATA => {
                let at = answer.windows(9).position(|host| host == b"127.0.0.1").unwrap() + 9;
                answer[at..at + 4].copy_from_slice(&9092_u32.to_be_bytes());
            }
            _ => {}
        }
        client.write_all(&long(&answer))?;
    }
}

fn serve(listener: &TcpListener, port: u16, guard: &Guard, switches: &Arc<Switches>) {
    listener.set_nonblocking(true).unwrap();
    while !switches.is_over.load(Ordering::Relaxed) {
        let Ok((client, _)) = listener.accept() else {
            std::thread::sleep(std::time::Duration::from_millis(10));
            continue;
        };
        let (Guard { tls, sasl }, switches) = (guard.clone(), Arc::clone(switches));
        std::thread::spawn(move || match tls {
            Some(tls) => relay(StreamOwned::new(ServerConnection::new(tls).unwrap(), client), port, sasl, &switches),
            None => relay(client, port, sasl, &switches),
        });
    }
}

impl Broker {
    /// A partition of the mock keeps little, so the topic `bgp` is consumed from the start. Returns the mock's address too.
    pub fn start(namespace: &Namespace, guard: Guard) -> (Self, String) {
        let mock = daemon(namespace, "", "kcat", "-b 127.0.0.1:1 -X test.mock.num.brokers=1 -d mock -C -t keep -q");
        let port: u16 = wait_for("the mock", || {
            let log = mock.log();
            log.split("bootstrap.servers=127.0.0.1:").nth(1)?.split_once(|c: char| !c.is_ascii_digit())?.0.parse().ok()
        });
        let address = format!("127.0.0.1:{port}");
        let mut kcat = namespace.command(tool("kcat"));
        kcat.args(["-b", &address, "-C", "-t", "bgp", "-o", "beginning", "-q", "-u", "-X", "fetch.wait.max.ms=20"]);
        let consumer = Process::start(kcat.args(["-f", "[%p,\"%k\",%s]\n"]), folder(), None);
        let switches = Arc::<Switches>::default();
        let shared = Arc::clone(&switches);
        // A thread stays in the namespace of the one that starts it.
        namespace.enter(|| {
            let listener = TcpListener::bind(FRONT).unwrap();
            std::thread::spawn(move || serve(&listener, port, &guard, &shared));
        });
        (Self { _mock: mock, consumer, switches }, address)
    }

    /// Each as its partition, its key and itself, in the order that its partition has it.
    pub fn records(&self) -> Vec<(u64, String, Value)> {
        json_lines(&self.consumer.read("out")).into_iter().map(|line| serde_json::from_value(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn wait_for(&self, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || self.records().into_iter().map(|(.., record)| record).find(&test))
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.switches.is_over.store(true, Ordering::Relaxed);
    }
}
