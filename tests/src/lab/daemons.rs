//! FRR, BIRD and GoBGP on a bridge that has no link to the host.

use std::fmt::Write as _;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use serde_json::Value;

use super::{Namespace, Process, Sensor, folder, library_folders, tool, unpacked, wait_until};

/// Hosts on one bridge. Host `n` has 192.0.2.`n` and 2001:db8::`n` on `eth0`, and the bridge port `pn`.
pub struct Lan {
    pub hub: Namespace,
    hosts: Vec<Namespace>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Bird,
    Frr,
    Gobgp,
}

pub struct Router {
    pub process: Process,
    kind: Kind,
    host: u8,
}

/// A route that a host holds from a neighbour, in a form that every daemon's tables and ours can be compared in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Learned {
    pub from: String,
    pub host: u8,
    pub prefix: String,
    pub path: Vec<u32>,
}

impl Learned {
    pub fn new(from: &str, host: u8, prefix: &str, path: &str) -> Self {
        let path = path.split(|letter: char| !letter.is_ascii_digit()).flat_map(str::parse).collect();
        Self { from: from.to_owned(), host, prefix: prefix.to_owned(), path }
    }
}

fn bird_config(host: u8, body: &str) -> String {
    format!(
        "router id 192.0.2.{host};\nlog stderr all;\nprotocol device {{}}\n\
         template bgp quick {{ connect delay time 1; connect retry time 1; error wait time 1, 2; }}\n{body}\n"
    )
}

/// A BIRD session from `host` to `peer`, named `peerN`, that exchanges all IPv4 routes.
pub fn bird_session((host, own_as): (u8, u32), (peer, peer_as): (u8, u32), options: &str) -> String {
    let channel = if options.contains("ipv4") { "" } else { "ipv4 { import all; export all; };" };
    let direct = if own_as == peer_as { "direct;" } else { "" };
    format!(
        "protocol bgp peer{peer} from quick {{ local 192.0.2.{host} as {own_as}; neighbor 192.0.2.{peer} as {peer_as}; \
         {direct} {options} {channel} }}\n"
    )
}

/// BIRD originating these prefixes, which must be of one family.
pub fn bird_routes(prefixes: &[&str]) -> String {
    let mut text = format!("protocol static {{ ipv{};", if prefixes[0].contains(':') { 6 } else { 4 });
    for prefix in prefixes {
        let _ = write!(text, " route {prefix} blackhole;");
    }
    text + " }\n"
}

/// `$D` in the arguments stands for its folder, which holds the configuration as `conf`.
pub fn daemon(namespace: &Namespace, config: &str, name: &str, arguments: &str) -> Process {
    let folder = folder();
    fs::write(folder.path().join("conf"), config).expect("a configuration file");
    let mut command = namespace.command(tool(name));
    command.args(arguments.replace("$D", &folder.path().to_string_lossy()).split_whitespace());
    Process::start(&mut command, folder, None)
}

impl Lan {
    pub fn create(hosts: u8) -> Self {
        let hub = Namespace::create();
        hub.ip("link add br0 up type bridge mcast_snooping 0");
        let host = |number: u8| {
            let host = Namespace::create();
            hub.connect(&format!("p{number}"), &host, "eth0");
            hub.ip(&format!("link set p{number} master br0"));
            host.address(number);
            // Without zebra, FRR refuses link-local next hops.
            host.ip("-6 address flush dev eth0 scope link");
            host
        };
        Self { hosts: (1..=hosts).map(host).collect(), hub }
    }

    pub fn host(&self, number: u8) -> &Namespace {
        &self.hosts[usize::from(number) - 1]
    }

    /// A sensor on every port of the bridge, which sees each frame once.
    pub fn mirror(&self, settings: &str) -> Sensor {
        let ports: Vec<String> = (1..=self.hosts.len()).map(|number| format!("p{number}")).collect();
        Sensor::start(&self.hub, &format!("--span -i {}", ports.join(" ")), settings)
    }

    fn start(&self, host: u8, kind: Kind, config: &str, name: &str, arguments: &str) -> Router {
        Router { process: daemon(self.host(host), config, name, arguments), kind, host }
    }

    pub fn bird(&self, host: u8, body: &str) -> Router {
        Router::bird(self.host(host), host, body)
    }

    /// BIRD coming back from a graceful restart, with its forwarding state kept.
    pub fn recovering_bird(&self, host: u8, body: &str) -> Router {
        self.start(host, Kind::Bird, &bird_config(host, body), "bird", "-f -R -c $D/conf -s $D/ctl")
    }

    /// `body` follows `router bgp ASN`.
    pub fn frr(&self, host: u8, asn: u32, body: &str) -> Router {
        let config = format!(
            "router bgp {asn}\n bgp router-id 192.0.2.{host}\n no bgp ebgp-requires-policy\n no bgp network import-check\n \
             coalesce-time 0\n{body}\n"
        );
        let mut arguments = "-S -Z -n -P 0 -f $D/conf -i $D/pid --vty_socket $D --log stdout".to_owned();
        if body.contains("bmp targets") {
            let mut folders = library_folders(&unpacked()).into_iter().map(|folder| folder.join("modules"));
            let unpacked = folders.find(|folder| folder.join("bgpd_bmp.so").exists());
            arguments.extend(unpacked.map(|folder| format!(" --moduledir {}", folder.display())));
            arguments.push_str(" -M bmp");
        }
        self.start(host, Kind::Frr, &config, "bgpd", &arguments)
    }

    /// `neighbours` are host, AS and further lines of that neighbour's table. GoBGP waits for them to connect.
    pub fn gobgp(&self, host: u8, asn: u32, global: &str, neighbours: &[(u8, u32, &str)]) -> Router {
        let mut config = format!("[global.config]\nas = {asn}\nrouter-id = '192.0.2.{host}'\n{global}\n");
        for (peer, peer_as, more) in neighbours {
            let _ = writeln!(
                config,
                "[[neighbors]]\nconfig = {{ neighbor-address = '192.0.2.{peer}', peer-as = {peer_as} }}"
            );
            let _ = writeln!(config, "transport.config.passive-mode = true\n{more}");
        }
        let router = self.start(
            host,
            Kind::Gobgp,
            &config,
            "gobgpd",
            "-f $D/conf -t toml --api-hosts unix://$D/ctl --pprof-disable",
        );
        wait_until("GoBGP to start", || {
            router.try_ask("neighbor").is_some_and(|text| text.lines().count() > neighbours.len())
        });
        router
    }

    /// The `rs client` leak. Host 1 in member AS 65002 announces two prefixes, host 2 in member AS 65001 passes
    /// them on with their confederation segment, and host 3 in AS 64496 drops them.
    pub fn leak(&self) -> [Router; 3] {
        let origin = bird_routes(&LEAKED) + &bird_session((1, 65002), (2, 65001), MEMBER);
        let [origin, leaker] = [self.bird(1, &origin), self.bird(2, &edge("rs client;"))];
        // BIRD may send a route twice if it arrives while a session is being fed.
        leaker.wait_for_route(LEAKED[1]);
        [origin, leaker, self.bird(3, &bird_session((3, 64496), (2, 64500), ""))]
    }
}

pub const LEAKED: [&str; 2] = ["198.51.100.0/24", "203.0.113.0/24"];
/// BIRD's options for a session between members.
pub const MEMBER: &str = "confederation 64500; confederation member yes;";

/// The leaking router's configuration, with these options towards the outsider. It is passive, as two
/// connections that collide would end in a NOTIFICATION.
pub fn edge(options: &str) -> String {
    bird_session((2, 65001), (1, 65002), &format!("{MEMBER} passive yes; ipv4 {{ import all; export none; }};"))
        + &bird_session((2, 65001), (3, 64496), &format!("confederation 64500; passive yes; {options}"))
}

impl Router {
    pub fn bird(namespace: &Namespace, host: u8, body: &str) -> Self {
        let process = daemon(namespace, &bird_config(host, body), "bird", "-f -c $D/conf -s $D/ctl");
        Self { process, kind: Kind::Bird, host }
    }

    /// FRR with a whole configuration, and the zebra that unnumbered neighbours need. Root must be in `frrvty`.
    pub fn frr_with_zebra(namespace: &Namespace, host: u8, config: &str) -> (Self, Process) {
        let common = "-P 0 -f $D/conf -i $D/pid --vty_socket $D --log stdout";
        let zebra = daemon(namespace, "", "zebra", &format!("{common} -u root -g root -z $D/api"));
        wait_until("zebra to start", || zebra.path("api").exists());
        let process = daemon(namespace, config, "bgpd", &format!("{common} -S -z {}", zebra.path("api").display()));
        (Self { process, kind: Kind::Frr, host }, zebra)
    }

    /// Runs commands on the daemon. FRR's are separated by `;`.
    pub fn try_ask(&self, request: &str) -> Option<String> {
        let control = self.process.path("ctl");
        let output = match self.kind {
            Kind::Frr => return self.vty(request),
            Kind::Bird => tool("birdc").arg("-s").arg(control).arg(request).output(),
            Kind::Gobgp => tool("gobgp")
                .arg(format!("--target=unix://{}", control.display()))
                .args(request.split_whitespace())
                .output(),
        };
        output
            .ok()
            .filter(|output| output.status.success())
            .map(|output| String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Speaks to bgpd's socket, since vtysh works only when it is installed. A reply ends in three zeroes and a status.
    fn vty(&self, request: &str) -> Option<String> {
        let (mut socket, mut text) =
            (BufReader::new(UnixStream::connect(self.process.path("bgpd.vty")).ok()?), Vec::new());
        for line in ["enable"].into_iter().chain(request.split(';')) {
            socket.get_mut().write_all(format!("{}\0", line.trim()).as_bytes()).ok()?;
            let mut end = [0; 3];
            socket.read_until(0, &mut text).and_then(|_| socket.read_exact(&mut end)).ok()?;
            text.pop();
            assert_eq!(end, [0; 3], "{line}: {}", String::from_utf8_lossy(&text));
        }
        String::from_utf8(text).ok()
    }

    #[track_caller]
    pub fn ask(&self, request: &str) -> String {
        super::wait_for(request, || self.try_ask(request))
    }

    pub fn log(&self) -> String {
        self.process.log() + &self.process.read("out")
    }

    /// The prefixes in its table, sorted.
    pub fn prefixes(&self) -> Vec<String> {
        let mut prefixes: Vec<String> = if self.kind == Kind::Bird {
            let table = self.ask("show route");
            table
                .lines()
                .filter_map(|line| line.split(' ').next())
                .filter(|word| word.contains('/'))
                .map(str::to_owned)
                .collect()
        } else {
            let table = self.ask(if self.kind == Kind::Frr { "show bgp ipv4 unicast json" } else { "global rib -j" });
            let table: Value = serde_json::from_str(&table).expect("a table in JSON");
            table
                .get("routes")
                .unwrap_or(&table)
                .as_object()
                .into_iter()
                .flat_map(|routes| routes.keys().cloned())
                .collect()
        };
        prefixes.sort();
        prefixes
    }

    /// The IPv4 routes that it holds from its neighbours. GoBGP is asked only about host 2.
    pub fn learned(&self) -> Vec<Learned> {
        let route = |from: &str, prefix: &str, path: &str| Learned::new(from, self.host, prefix, path);
        if self.kind == Kind::Bird {
            let (table, mut routes) = (self.ask("show route all"), Vec::new());
            let (mut prefix, mut from) = ("", None);
            for line in table.lines() {
                prefix = line.split(' ').next().filter(|word| word.contains('/')).unwrap_or(prefix);
                if let Some((_, protocol)) = line.split_once(" [") {
                    from = protocol.split(' ').next().and_then(|name| name.strip_prefix("peer"));
                } else if let Some(((_, path), host)) = line.to_lowercase().split_once("path:").zip(from) {
                    routes.push(route(&format!("192.0.2.{host}"), prefix, path));
                }
            }
            return routes;
        }
        let is_frr = self.kind == Kind::Frr;
        let table = self.ask(if is_frr { "show bgp ipv4 unicast json" } else { "neighbor 192.0.2.2 adj-in -j" });
        let table: Value = serde_json::from_str(&table).expect("a table in JSON");
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
        let mut routes = Vec::new();
        for (prefix, paths) in table.get("routes").unwrap_or(&table).as_object().into_iter().flatten() {
            for path in list(paths) {
                let segments = list(&path["attrs"]).into_iter().flat_map(|attribute| list(&attribute["as_paths"]));
                let numbers = segments.map(|segment| segment["asns"].clone()).chain([path["path"].clone()]);
                let from = path["peerId"].as_str().unwrap_or("192.0.2.2");
                routes
                    .extend((from != "(unspec)").then(|| route(from, prefix, &numbers.collect::<Value>().to_string())));
            }
        }
        routes
    }

    #[track_caller]
    pub fn wait_for_route(&self, prefix: &str) {
        wait_until(&format!("192.0.2.{} to learn {prefix}", self.host), || {
            self.prefixes().iter().any(|held| held == prefix)
        });
    }

    /// Gives BIRD a new configuration.
    pub fn reconfigure(&self, body: &str) {
        fs::write(self.process.path("conf"), bird_config(self.host, body)).expect("a configuration file");
        assert!(self.ask("configure").contains("Reconfigur"));
    }
}
