//! Routes that stand while the RPKI changes, goes missing and comes back.

use std::collections::BTreeSet;

use bgp_inspect_rpki::{Export, Rpki};
use bgp_inspect_wire::Prefix;
use bgp_inspect_wire::words::join;
use fastrand::Rng;

use crate::engine::testing::*;
use crate::records::Resolution::Fixed;
use crate::records::Severity;
use crate::settings::Settings;

const TABLES: &str = "asn = 64500\nroutes = true\nneighbor = { asn = 700, relationship = 'provider' }\n";

fn roas(roas: &[(&str, u32)]) -> String {
    let each = roas.iter().map(|(prefix, asn)| format!(r#"{{"prefix":"{prefix}","maxLength":20,"asn":{asn}}}"#));
    format!(r#"{{"roas":[{}]}}"#, join(each, ","))
}

#[test]
fn missing_data_resolves_nothing_through_a_refresh_a_reload_and_a_restart() {
    for settings in [TABLES, "asn = 64500"] {
        let (mut bench, mut tcp) = Wire::new(settings, 64500, 700).start();
        let announcement = update("64500").prefixes(&["11.0.0.0/16", "12.0.0.0/16"]).bytes();
        bench.validate_with(Some(&roas(&[("11.0.0.0/8", 5)])));
        bench.feed([tcp.send(0, &announcement)]);
        assert_eq!(bench.changes(), [None]);
        bench.validate_with(None);
        bench.feed([tcp.send(0, &announcement)]);
        bench.reload(&format!("rules.as-loop = 'off'\n{settings}"));
        bench.restart(settings);
        bench.stop_and_start(settings);
        let [alert] = &bench.engine.firing()[..] else { panic!("{settings}") };
        assert_eq!((alert.severity, alert.prefixes), (Severity::Error, 1));
        assert!(alert.message.contains("was invalid when"), "{}", alert.message);
        bench.changes();
        for (owner, expected) in [("13.0.0.0/8", Some(Fixed)), ("11.0.0.0/8", None)] {
            bench.validate_with(Some(&roas(&[(owner, 5)])));
            assert_eq!(bench.changes(), [expected], "{settings}");
        }
    }
}

#[test]
fn a_source_that_expires_condemns_no_route() {
    let source = |owner| Some(Export::read(roas(&[("11.0.0.0/8", owner)]).as_bytes()).unwrap().records.into());
    let (mut bench, mut tcp) = Wire::new(TABLES, 64500, 700).start();
    bench.validate_with(None);
    bench.engine.set_rpki(Rpki::of([source(5), source(64500)]));
    bench.feed([tcp.send(0, &update("64500").prefixes(&["11.0.0.0/16"]).bytes())]);
    bench.engine.set_rpki(Rpki::of([source(5), None]));
    assert_eq!(bench.changes(), []);
    bench.engine.set_rpki(Rpki::of([source(5), source(6)]));
    assert_eq!(bench.changes(), [None]);
}

#[test]
fn a_providers_invalid_route_is_info_even_where_info_alerts() {
    let (mut bench, mut tcp) = Wire::new(TABLES, 700, 64500).start();
    bench.validate_with(None);
    bench.feed([tcp.send(0, &update("700").prefixes(&["11.0.0.0/16"]).bytes())]);
    bench.validate_with(Some(&roas(&[("11.0.0.0/8", 5)])));
    assert_eq!(bench.engine.firing(), []);
    bench.engine.reconfigure(Settings { alerting: Severity::Info, ..bench.engine.settings().clone() });
    assert_eq!(bench.engine.firing().iter().map(|alert| alert.severity).collect::<Vec<_>>(), [Severity::Info]);
}

#[test]
fn a_raised_aspa_rule_follows_the_records() {
    let (mut bench, mut tcp) = Wire::new(&format!("rules.aspa-invalid = 'warning'\n{TABLES}"), 64500, 700).start();
    bench.validate_with(None);
    bench.feed([tcp.send(0, &update("64500 5").prefixes(&["11.0.0.0/16"]).bytes())]);
    let aspa = |provider: u32| Some(format!(r#"{{"aspas":[{{"customer":5,"providers":[{provider}]}}]}}"#));
    for (data, expected) in [(aspa(6), &[None][..]), (None, &[]), (aspa(64500), &[Some(Fixed)])] {
        bench.validate_with(data.as_deref());
        assert_eq!(bench.changes(), expected);
    }
}

#[test]
fn after_any_changes_the_standing_faults_are_those_of_validating_afresh() {
    let prefix = |rng: &mut Rng, longest: u8| {
        let (address, length) = (format!("11.{}.{}.0", rng.u8(..4) << 6, rng.u8(..4) << 4), rng.u8(8..=longest));
        format!("{address}/{length}").parse::<ipnet::IpNet>().unwrap().trunc()
    };
    let mut seen = 0;
    for seed in 0..seeds(40) {
        let rng = &mut Rng::with_seed(seed);
        let (mut bench, mut tcp) = Wire::new(TABLES, 64500, 700).add_path().start();
        let mut routes = std::collections::BTreeMap::new();
        let mut vrps = vec![("99.0.0.0/8".to_owned(), 1)];
        for _ in 0..40 {
            match rng.u8(..5) {
                0 => vrps.push((prefix(rng, 20).to_string(), rng.u32(5..7))),
                1 if vrps.len() > 1 => _ = vrps.remove(rng.usize(1..vrps.len())),
                2 if rng.u8(..4) == 0 => bench.stop_and_start(TABLES),
                _ => {
                    let (origin, id, nets) =
                        (rng.u32(5..7), rng.u32(..2), [prefix(rng, 22), prefix(rng, 22), prefix(rng, 22)]);
                    let texts = nets.map(|net| net.to_string());
                    let update = update(&format!("64500 {origin}")).path_id(id).prefixes(&[&texts[1], &texts[2]]);
                    bench.feed([tcp.send(0, &update.withdraw(&[&texts[0]]).bytes())]);
                    routes.remove(&(nets[0], id));
                    routes.extend(nets[1..].iter().map(|net| ((*net, id), origin)));
                }
            }
            bench.validate_with(Some(&roas(&vrps.iter().map(|(prefix, asn)| (&**prefix, *asn)).collect::<Vec<_>>())));
            let rpki = bench.rpki.as_ref().unwrap();
            let state = |net, origin| rpki.validate(Prefix::from_net(net), Some(bgp_inspect_wire::Asn(origin))).name();
            let invalid = routes.iter().filter(|((net, _), origin)| state(*net, **origin) == "invalid");
            let standing =
                bench.violations().into_iter().map(|violation| (violation.prefix.unwrap(), violation.path_id));
            let standing: BTreeSet<_> = standing.collect();
            assert_eq!(standing, invalid.map(|(route, _)| *route).collect(), "seed {seed}");
            seen += standing.len();
        }
    }
    assert!(seen > 1000);
}
