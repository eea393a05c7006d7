//! The .deb from install to purge, under the real dpkg and systemd in a virtual machine.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;

use crate::faults::attached;
use crate::prelude::*;

const CONFIG: &str = "/etc/bgp-inspect/config.toml";

#[test]
#[ignore = "needs `cargo xtask dist`"]
fn the_deb_pages_restarts_and_upgrades_without_loss_and_is_purged_whole() {
    let Some(guest) = Guest::prepare() else { return };
    let new = crate::packages::NATIVE.deb();
    // `cargo xtask upgrade` names a release. Otherwise the package is upgraded to itself.
    let old = std::env::var_os("BGP_INSPECT_RELEASED").map_or(new.clone(), PathBuf::from);
    // There is no journal, and an emulated machine is slow.
    let slow = "[Service]\nStandardOutput=append:/run/sensor.log\nTimeoutStartSec=90\n";
    guest
        .with_tools(&["dpkg", "dpkg-deb", "dpkg-split", "tar", "systemd-sysusers"])
        .with_copy("old.deb", &old)
        .with_copy("new.deb", &new)
        .with_file("var/lib/dpkg/status", "")
        .with_file("etc/hosts", "127.0.0.1 pager.test\n")
        .with_file("etc/systemd/system/bgp-inspect.service.d/test.conf", slow)
        .run_under_systemd("systemd::inside");
}

/// Shows the service's log if the test fails.
struct Witness;

impl Drop for Witness {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = Outcome::of(tool("systemctl").args(["status", "--no-pager", "bgp-inspect*"])).out;
            eprintln!("{status}{}", fs::read_to_string("/run/sensor.log").unwrap_or_default());
        }
    }
}

fn systemctl(arguments: &str) -> String {
    run(tool("systemctl").args(arguments.split(' ')))
}

fn dpkg(arguments: &str) {
    run(tool("dpkg").arg("--force-bad-path").args(arguments.split(' ')));
}

fn ask(command: &str) -> Vec<Value> {
    json_lines(&inspect(&format!("{command} --format json"), &[]).out)
}

/// Names modules as Debian 13 does. Each is a pipe that nobody writes to, so whoever opens one waits for ever.
fn trap_name_service_modules() {
    let sources = "passwd: systemd files\ngroup: systemd files\nhosts: myhostname mdns4_minimal resolve files dns\n";
    for folder in ["/lib/x86_64-linux-gnu", "/usr/lib/x86_64-linux-gnu", "/lib", "/usr/lib"] {
        fs::create_dir_all(folder).unwrap();
        for module in ["myhostname", "mdns4_minimal", "resolve", "files", "dns"] {
            nix::unistd::mkfifo(&*format!("{folder}/libnss_{module}.so.2"), nix::sys::stat::Mode::all()).unwrap();
        }
    }
    fs::write("/etc/nsswitch.conf", sources).unwrap();
}

/// Leaks one route after another while the service is interrupted. Not one may be missed.
fn interrupt(how: &str, [far, near]: &[TcpStream; 2], sent: &mut u32) {
    let process = || systemctl("show --property=MainPID --value bgp-inspect");
    let (program, arguments) = how.split_once(' ').unwrap();
    let (before, mut command) = (process(), tool(program).args(arguments.split(' ')).spawn().unwrap());
    let mut leaks = table(64500, 5000, 1, |_| Some("(65002)")).into_iter().skip(*sent as usize);
    wait_until(how, || {
        transfer(far, near, &leaks.next().unwrap());
        *sent += 1;
        command.try_wait().unwrap().is_some() && process() != before && !ask("stats").is_empty()
    });
    assert!(command.wait().unwrap().success());
    wait_until("every leak", || ask("alerts").iter().any(|alert| alert["rule"] == LEAK && alert["prefixes"] == *sent));
    assert_eq!(ask("stats")[0]["gaps"], 0, "{how}");
}

#[test]
#[ignore = "runs inside the virtual machine"]
fn inside() {
    let (pair, _witness) = (Pair { far: Namespace::create(), near: Namespace::of_guest() }, Witness);
    pair.plug();
    let pager = TcpListener::bind("127.0.0.1:8080").unwrap();
    let paged = || {
        serve(&pager, "200 OK")["alerts"]
            .as_array()
            .unwrap()
            .iter()
            .map(|alert| alert["rule"].clone())
            .collect::<Vec<_>>()
    };
    dpkg("--install /old.deb");
    assert_eq!(attached(&pair.near), 0, "the package starts nothing by itself");
    let settings =
        format!("interfaces = ['eth0']\n{CONFEDERATION}[[sink]]\ntype = 'webhook'\nurl = 'http://pager.test:8080/'\n");
    fs::write(CONFIG, &settings).unwrap();
    systemctl("enable --now bgp-inspect");
    let (session, mut sent) = (pair.session(OUTWARD), 1);
    transfer(&session[0], &session[1], &table(64500, 1, 1, |_| Some("(65002)"))[0]);
    assert_eq!(paged(), [LEAK]);
    let first = present(&ask("alerts")[0]["first"]).clone();

    trap_name_service_modules();
    dpkg("--install /new.deb");
    assert_eq!(fs::read_to_string(CONFIG).unwrap(), settings);
    assert_eq!((&ask("alerts")[0]["first"], &ask("alerts")[0]["prefixes"]), (&first, &json!(1)));
    transfer(&session[0], &session[1], &update("64500 {1}").bytes());
    assert_eq!(paged(), ["as-set"], "the leak is not paged again");

    for (count, mistake) in (1..).zip(["mistake", "bearer-token-file = '/nowhere'"]) {
        fs::write(CONFIG, format!("{settings}{mistake}")).unwrap();
        assert_ne!(Outcome::of(tool("systemctl").args(["reload", "bgp-inspect"])).code, 0, "{mistake}");
        assert_eq!(ask("stats")[0]["sensor"]["reload_failures"], count);
    }
    fs::write(CONFIG, settings.replace("eth0", "any")).unwrap();
    systemctl("reload bgp-inspect");
    wait_until("the reload", || ask("stats")[0]["sensor"]["interfaces"][1]["name"] == "lo");

    for how in [
        "systemctl restart bgp-inspect",
        "systemctl kill --signal=KILL bgp-inspect",
        "dpkg --force-bad-path --install /new.deb",
    ] {
        interrupt(how, &session, &mut sent);
    }
    let is_clean = || attached(&pair.near) == 0 && !fs::exists("/run/bgp-inspect-pin").unwrap();
    systemctl("stop bgp-inspect");
    wait_until("nothing to be left", is_clean);
    // The first release leaves its qdisc on eth0, and a later one cannot know whose that is.
    assert!(!pair.near.run("tc", "qdisc show dev lo").contains("clsact"));

    systemctl("start bgp-inspect");
    dpkg("--purge bgp-inspect");
    let left = ["/usr/bin", "/etc", "/var/lib", "/var/log", "/run"]
        .map(|folder| fs::exists(format!("{folder}/bgp-inspect")).unwrap());
    assert!(is_clean() && left == [false; 5], "{left:?}");
}
