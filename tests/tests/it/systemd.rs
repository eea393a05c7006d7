//! The packaged units under the real systemd, in a virtual machine.

use crate::faults::attached;
use crate::prelude::*;

#[test]
fn a_restart_is_gapless_and_a_stop_leaves_nothing() {
    let Some(mut guest) = Guest::prepare() else { return };
    for unit in ["bgp-inspect.service", "bgp-inspect-pin.service"] {
        let text = fs::read_to_string(workspace().join("packaging").join(unit)).unwrap();
        // There is no journal, and an emulated machine is slow.
        let more = "[Service]\nStandardOutput=append:/run/sensor.log\nTimeoutStartSec=90\n";
        guest = guest
            .with_file(&format!("lib/systemd/system/{unit}"), &text)
            .with_file(&format!("lib/systemd/system/{unit}.d/test.conf"), more);
    }
    let settings = format!("interfaces = ['any']\n{CONFEDERATION}");
    guest.with_file("etc/bgp-inspect/config.toml", &settings).run_under_systemd("systemd::inside");
}

#[test]
#[ignore = "runs inside the virtual machine"]
fn inside() {
    let pair = Pair { far: Namespace::create(), near: Namespace::of_guest() };
    pair.plug();
    let systemctl = |arguments: &str| run(tool("systemctl").args(arguments.split(' ')));
    let ask = |command: &str| json_lines(&inspect(&format!("{command} --format json"), &[]).out);
    let started = Outcome::of(tool("systemctl").args(["start", "bgp-inspect"]));
    let status = Outcome::of(tool("systemctl").args(["status", "--no-pager", "bgp-inspect*"])).out;
    assert_eq!(started.code, 0, "{status}{}", fs::read_to_string("/run/sensor.log").unwrap_or_default());
    let [far, near] = pair.session(OUTWARD);
    let mut leaks = table(64500, 100_000, 1, |_| Some("(65002)")).into_iter().zip(1..);
    let mut sent = 0;
    for interruption in ["restart bgp-inspect", "kill --signal=KILL bgp-inspect", "reload bgp-inspect"] {
        let process = || systemctl("show --property=MainPID --value bgp-inspect");
        let (before, mut command) = (process(), tool("systemctl").args(interruption.split(' ')).spawn().unwrap());
        wait_until(interruption, || {
            let (message, number) = leaks.next().unwrap();
            transfer(&far, &near, &message);
            sent = number;
            let replaced = interruption.starts_with("reload") || process() != before;
            command.try_wait().unwrap().is_some() && replaced && !ask("stats").is_empty()
        });
        assert!(command.wait().unwrap().success());
        wait_until("every leak", || ask("alerts").iter().any(|alert| alert["prefixes"] == sent));
        let (stats, alerts) = (ask("stats").remove(0), ask("alerts"));
        assert_eq!([&stats["kernel"]["findings"][LEAK], &stats["gaps"]], [sent, 0], "{interruption}");
        assert_eq!((alerts.len(), &alerts[0]["exact"]), (1, &json!(true)), "{interruption}");
    }
    systemctl("stop bgp-inspect");
    wait_until("nothing to be left", || attached(&pair.near) == 0 && !fs::exists("/run/bgp-inspect-pin").unwrap());
    assert!(!pair.near.run("tc", "qdisc show").contains("clsact"));
}
