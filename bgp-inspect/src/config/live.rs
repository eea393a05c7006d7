//! What a running sensor takes from the configuration.

use std::net::IpAddr;

use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_linux::{Network, TapSettings};

use super::values::{Config, SensorSettings, StationSettings};

impl StationSettings {
    pub fn allows(&self, source: IpAddr) -> bool {
        self.allow.is_empty() || self.allow.iter().any(|net| net.contains(&source))
    }
}

impl Config {
    /// Whether the sensor watches interfaces. Otherwise it takes only BMP.
    pub fn attaches(&self) -> bool {
        self.sensor.bmp.is_none() || !self.sensor.interfaces.is_empty()
    }

    pub fn tap(&self) -> TapSettings {
        let SensorSettings { ref interfaces, hook, ring_size, .. } = self.sensor;
        TapSettings { interfaces: interfaces.clone(), span: self.engine.span, hook, port: self.ports.bgp, ring_size }
    }

    pub fn network(&self) -> Network {
        let engine = &self.engine;
        let mut routers = Vec::new();
        for router in engine.routers.entries() {
            let width = router.four_octet_as.map_or(0, |four| if four { 4 } else { 2 });
            let offer = Offer { asn: router.asn.map_or(0, |asn| asn.0), width };
            routers.extend(router.addresses.iter().map(|net| (*net, offer)));
        }
        Network { asn: engine.asn, identifier: engine.identifier(), members: engine.members.clone(), routers }
    }

    /// The keys that [`Self::applicable_to`] has kept from changing.
    pub fn keys_that_wait(&self, applied: &Self) -> Vec<&'static str> {
        // With no `..` here, a new setting does not compile until it has its key below.
        let SensorSettings {
            name,
            interfaces,
            hook,
            ring_size,
            backlog_size,
            history_size,
            metrics,
            bmp,
            web,
            web_token_file,
            web_hosts,
            web_cert_file,
            web_key_file,
            socket,
            evidence,
            state_dir,
            pin,
            record,
            record_size,
        } = &self.sensor;
        let old = &applied.sensor;
        let keys = [
            ("name", *name != old.name),
            ("interfaces", *interfaces != old.interfaces),
            ("span", self.engine.span != applied.engine.span),
            ("hook", *hook != old.hook),
            ("port", self.ports.bgp != applied.ports.bgp),
            ("routes", self.engine.routes != applied.engine.routes),
            ("ring-size", *ring_size != old.ring_size),
            ("backlog-size", *backlog_size != old.backlog_size),
            ("history-size", *history_size != old.history_size),
            ("metrics", *metrics != old.metrics),
            ("bmp", *bmp != old.bmp),
            ("web", *web != old.web),
            ("web-token-file", *web_token_file != old.web_token_file),
            ("web-hosts", *web_hosts != old.web_hosts),
            ("web-cert-file", *web_cert_file != old.web_cert_file),
            ("web-key-file", *web_key_file != old.web_key_file),
            ("socket", *socket != old.socket),
            ("evidence", *evidence != old.evidence),
            ("state-dir", *state_dir != old.state_dir),
            ("pin", *pin != old.pin),
            ("record", *record != old.record),
            ("record-size", *record_size != old.record_size),
        ];
        keys.into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key).collect()
    }

    /// These settings as a reload can apply them: what takes effect only at a start stays as it is in `running`.
    pub fn applicable_to(&self, running: &Self) -> Self {
        let mut config = self.clone();
        let interfaces = if running.attaches() { config.sensor.interfaces } else { Vec::new() };
        config.sensor = SensorSettings { interfaces, ..running.sensor.clone() };
        config.ports.bgp = running.ports.bgp;
        config.engine.span = running.engine.span;
        if config.engine.keeps_routes() != running.engine.keeps_routes() {
            config.engine.routes = running.engine.routes;
        }
        config.derive();
        config
    }
}

#[cfg(test)]
mod tests {
    use crate::config::parse;

    #[test]
    fn a_reload_applies_only_what_needs_no_restart() {
        let sink = "[[sink]]\ntype = 'journald'\nmin-severity = 'info'";
        let fixed = "span = true\nroutes = true\nport = 1179\nhook = 'tc'\nevidence = '/e'";
        let station = "bmp = '127.0.0.1:11019'";
        for (running, wanted, expected) in [
            ("interfaces = 'a'", format!("interfaces = 'b'\n{fixed}\n{sink}"), format!("interfaces = 'b'\n{sink}")),
            (station, format!("{station}\ninterfaces = 'b'\nasn = 1"), format!("{station}\nasn = 1")),
        ] {
            assert_eq!(parse(&wanted).unwrap().applicable_to(&parse(running).unwrap()), parse(&expected).unwrap());
        }
    }
}
