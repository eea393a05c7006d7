//! StayRTR as an RPKI cache, and BIRD as the judge of origins.

use std::fmt::Write as _;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use super::{Namespace, Process, Router, daemon, wait_until};

/// VRPs, each as prefix, maximum length and AS, and ASPAs, in the form that StayRTR 0.5 reads.
pub fn export(vrps: &[(&str, u8, u32)], aspas: &[(u32, &[u32])]) -> String {
    let roas = vrps.iter().map(|(prefix, length, asn)| json!({"prefix": prefix, "maxLength": length, "asn": asn}));
    let aspas: Value =
        aspas.iter().map(|(customer, providers)| json!({"customer_asid": customer, "providers": providers})).collect();
    json!({"roas": roas.collect::<Value>(), "provider_authorizations": {"ipv4": aspas, "ipv6": aspas}}).to_string()
}

pub struct Cache(pub Process);

impl Cache {
    pub const ADDRESS: &str = "127.0.0.1:8282";

    pub fn start(namespace: &Namespace, version: u8, json: &str) -> Self {
        let options = format!("-bind {} -metrics.addr= -cache $D/conf -checktime=false -refresh 1", Self::ADDRESS);
        Self(daemon(namespace, json, "stayrtr", &format!("{options} -protocol {version}")))
    }

    pub fn serve(&self, json: &str) {
        fs::write(self.0.path("next"), json).expect("a file");
        fs::rename(self.0.path("next"), self.0.path("conf")).expect("a file");
    }
}

/// What BIRD's `roa_check` makes of each route, given as prefix and origin: `valid`, `invalid` or `not-found`.
pub fn roa_check(namespace: &Namespace, vrps: &[(String, u8, u32)], routes: &[(String, u32)]) -> Vec<&'static str> {
    let mut config = String::new();
    for (version, is_ipv6) in [(4, false), (6, true)] {
        let _ =
            write!(config, "roa{version} table r{version};\nprotocol static {{ roa{version} {{ table r{version}; }};");
        for (prefix, length, asn) in vrps.iter().filter(|(prefix, ..)| prefix.contains(':') == is_ipv6) {
            let _ = writeln!(config, "route {prefix} max {length} as {asn};");
        }
        config.push_str("}\n");
    }
    let bird = Router::bird(namespace, 1, &config);
    let total = format!("Total: {} of", vrps.len());
    wait_until("BIRD to hold the VRPs", || bird.ask("show route count table r4 table r6").contains(&total));
    let questions = routes.iter().map(|(prefix, origin)| {
        format!("eval roa_check(r{}, {prefix}, {origin})\n", if prefix.contains(':') { 6 } else { 4 })
    });
    let state = |answer: String| match answer.chars().next_back() {
        Some('0') => "not-found",
        Some('1') => "valid",
        Some('2') => "invalid",
        _ => panic!("BIRD answers {answer}"),
    };
    let socket = UnixStream::connect(bird.process.path("ctl")).expect("BIRD's socket");
    let mut answers = BufReader::new(&socket).lines().skip(1);
    let ask = |question: String| {
        (&socket).write_all(question.as_bytes()).expect("to ask BIRD");
        state(answers.next().expect("an answer").expect("an answer"))
    };
    questions.map(ask).collect()
}
