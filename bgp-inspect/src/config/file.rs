//! The keys of the configuration file.

use anyhow::Result;
use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_engine::settings::document::{self, Section};
use bgp_inspect_engine::{rules, settings};
use bgp_inspect_sinks::settings as sinks;
use bgp_inspect_wire::address::parse_network;

use super::units::{self, path, string};
use super::values::Config;

/// The keys that the engine does not read.
#[rustfmt::skip]
const KEYS: &[&str] = &[
    "sink", "port", "interfaces",  "hook", "ring-size", "backlog-size", "metrics", "socket", "evidence", "state-dir", "pin",
    "record", "record-size", "history-size", "bmp", "bmp-allow", "bmp-connections", "bmp-idle-time", "bmp-port",
    "web", "web-token-file", "web-hosts", "web-cert-file", "web-key-file", "rtr", "vrps", "name", "export-bmp",
];

pub fn parse(text: &str) -> Result<Config> {
    let document = document::parse(text)?;
    let top = Section::new(text, document.get_ref(), 0, &[&settings::KEYS, KEYS].concat())?;
    let mut config = Config { engine: settings::read(top, &rules::ids())?, ..Config::default() };
    top.set("port", &mut config.ports.bgp, units::port)?;

    config.ports.bmp = top.get("bmp-port", units::port)?;
    let non_empty = |sources: Vec<_>| match sources[..] {
        [] => Err(top.error("bmp-allow", "list the routers' addresses, or remove the key to let anyone connect")),
        _ => Ok(sources),
    };
    config.station.allow = top.list("bmp-allow", parse_network)?.map_or(Ok(Vec::new()), non_empty)?;
    top.set("bmp-connections", &mut config.station.connections, units::count)?;
    top.set("bmp-idle-time", &mut config.station.idle_time, units::long_duration)?;

    let sensor = &mut config.sensor;
    top.set("name", &mut sensor.name, units::sensor_name)?;
    sensor.bmp = top.get("bmp", units::listen_address)?;
    sensor.interfaces = top.list("interfaces", string)?.unwrap_or_default();
    top.set("hook", &mut sensor.hook, |text| units::choice(text, &Hook::ALL))?;
    top.set("ring-size", &mut sensor.ring_size, units::ring_size)?;
    top.set("backlog-size", &mut sensor.backlog_size, units::backlog_size)?;
    top.set("socket", &mut sensor.socket, path)?;
    sensor.metrics = top.get("metrics", units::listen_address)?;
    sensor.web = top.get("web", units::listen_address)?;
    sensor.web_token_file = top.get("web-token-file", path)?;
    sensor.web_hosts = top.list("web-hosts", units::host_name)?.unwrap_or_default();
    sensor.web_cert_file = top.get("web-cert-file", path)?;
    sensor.web_key_file = top.get("web-key-file", path)?;
    sensor.evidence = top.get("evidence", path)?;
    sensor.state_dir = top.get("state-dir", path)?;
    sensor.pin = top.get("pin", path)?;
    sensor.record = top.get("record", path)?;
    top.set("record-size", &mut sensor.record_size, units::store_size)?;
    top.set("history-size", &mut sensor.history_size, units::store_size)?;

    config.rpki.caches = top.list("rtr", units::rtr_cache)?.unwrap_or_default();
    config.rpki.file = top.get("vrps", path)?;
    config.stations = top.list("export-bmp", units::bmp_station)?.unwrap_or_default();
    config.sinks = sinks::parse(top)?;
    for section in top.sections("limits", &settings::LIMIT_KEYS)? {
        section.set("evidence", &mut config.evidence_size, units::size)?;
        section.set("export", &mut config.export_size, units::store_size)?;
    }
    config.derive();
    Ok(config)
}

#[cfg(test)]
mod tests {
    use bgp_inspect_capture::text_file::decode;
    use bgp_inspect_wire::Asn;

    use super::*;

    const SAMPLE: &str = "asn = 65546\nmembers = [65001]\n[[router]]\naddresses = [\"2001:db8::a\"]\n";

    fn parsed(bytes: &[u8]) -> Result<Config> {
        parse(&decode(bytes)?)
    }

    #[test]
    fn a_file_means_the_same_however_it_was_saved() {
        let expected = parsed(SAMPLE.as_bytes()).unwrap();
        assert_eq!(expected.engine.asn, Some(Asn(65546)));
        let marked = format!("\u{feff}{SAMPLE}");
        for variant in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            SAMPLE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            SAMPLE.replace('\n', "\r\n").into(),
            SAMPLE.replace("65546", "1.10").into(),
            SAMPLE.replace("65001", "\"AS65001\"").replace("db8::a", "DB8::A").into(),
        ] {
            assert_eq!(parsed(&variant).unwrap(), expected);
        }
    }

    #[test]
    fn a_mistake_is_named_by_line_and_key() {
        for (text, expected) in [
            ("asn = 1\nmembres = [2]", "line 2: unknown key `membres`: did you mean `members`?"),
            ("\nasn = AS64500", "line 2: asn: "),
            ("members = [\n1,\n0]", "line 3: members: `0` is not an AS number"),
            ("[rules]\nas_set = \"off\"", "did you mean `as-set`?"),
            ("[rules]\nas-set = \"loud\"", "line 2: as-set: `loud` is not one of info, warning, error, off"),
            (
                "[[neighbor]]\nasn = 1\nrelationship = 'transit'",
                "line 3: relationship: `transit` is not one of customer",
            ),
            ("asn = 1\n[[sink]]\ntype = 'journald'\nmetrics = ':1'", "must stand above the first [table]"),
            ("[[neighbor]]\nrelationship = 'peer'", "line 1: asn: a neighbour needs one"),
            ("[[neighbor]]\nasn = 1\n[[neighbor]]\nasn = 1", "line 4: asn: AS1 has an earlier"),
            ("prefixes = ['10.0.0.0/33']", "line 1: prefixes: "),
            ("rtr = ['192.0.2.9']", "write one such as 192.0.2.9:323"),
            ("rtr = '2001:db8::9:323'", "[2001:db8::9]:323"),
            ("[[router]]\nasn = 1", "line 1: addresses: a router needs at least one"),
            ("[[silence]]\npeer = '192.0.2.1%eth0'", "as in fe80::1%eth0"),
            ("[[silence]]\nreason = \"x\"", "this would mute everything"),
            ("[[sink]]\ntype = \"slack\"\nurl = \"hooks/SECRET\"", "line 3: url: write an http"),
            ("[[sink]]\nurl = \"https://hooks/SECRET", "line 2: url: "),
        ] {
            let error = parsed(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(expected) && !error.contains("SECRET"), "{error}");
        }
    }
}
