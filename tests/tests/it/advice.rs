//! Each fault that a stock FRR or BIRD can be made to commit, mended as `explain` says.
//!
//! Host 1 announces two prefixes, host 2 is the router that is at fault, and host 3 receives from it.

use crate::prelude::*;

const PLAIN: &str = "asn = 64500\n";
/// The others are documentation numbers, and so reserved.
const PUBLIC: &str = "asn = 700\n";
const FRR_MEMBER: &str = "bgp confederation identifier 64500\nbgp confederation peers 65002 65003\n";
const OUTWARD: &str = "confederation 64500;";

/// A neighbour of the router under test: its AS, and BIRD's options for its session.
type End = (u32, &'static str);

const MEMBER_2: End = (65002, MEMBER);
const MEMBER_3: End = (65003, MEMBER);
const OUTSIDER: End = (64496, "");
const CUSTOMER: End = (64497, "");
/// Its two prefixes have different paths.
const TRANSIT: End = (
    64497,
    "ipv4 { import all; export filter { if net = 203.0.113.0/24 then bgp_path.prepend(200000); else bgp_path.prepend(7); accept; }; };",
);
const NO_EXPORT: &str = "ipv4 { import all; export filter { bgp_community.add((65535, 65281)); accept; }; };";
const INSIDER: End = (64500, "");

enum Edge {
    /// Lines after those that name its neighbours, and the commands that mend them.
    Frr(String, &'static str),
    /// Its options towards each neighbour, and a replacement in them that mends it.
    Bird([String; 2], [&'static str; 2]),
}

struct Case {
    /// Each rule that must fire and then resolve, with the words of its advice that the mending follows.
    rules: &'static [(&'static str, &'static str)],
    settings: &'static str,
    ends: [End; 2],
    edge: Edge,
}

fn frr(
    rules: &'static [(&str, &str)],
    settings: &'static str,
    ends: [End; 2],
    lines: &str,
    mend: &'static str,
) -> Case {
    let member = if settings == CONFEDERATION && !lines.contains("confederation") { FRR_MEMBER } else { "" };
    let named = |(host, (asn, _)): (u8, End)| {
        let is_named =
            [format!("{host} remote-as"), format!("{host} peer-group")].iter().any(|words| lines.contains(words));
        if is_named { String::new() } else { format!("neighbor 192.0.2.{host} remote-as {asn}\n") }
    };
    let neighbours = [(1, ends[0]), (3, ends[1])].map(named).concat();
    Case { rules, settings, ends, edge: Edge::Frr(format!("{member}{neighbours}{lines}"), mend) }
}

fn bird(
    rules: &'static [(&str, &str)],
    settings: &'static str,
    ends: [End; 2],
    options: [&str; 2],
    mend: [&'static str; 2],
) -> Case {
    Case { rules, settings, ends, edge: Edge::Bird(options.map(str::to_owned), mend) }
}

fn export(statements: &str) -> String {
    format!("ipv4 {{ import all; export filter {{ {statements} accept; }}; }};")
}

fn route_map(direction: &str, setting: &str) -> String {
    let host = if direction == "in" { 1 } else { 3 };
    format!("neighbor 192.0.2.{host} route-map M {direction}\nroute-map M permit 1\n{setting}\n")
}

impl Case {
    fn run(&self) {
        let (lan, own_as) = (
            Lan::create(3),
            match self.settings {
                CONFEDERATION => 65001,
                PUBLIC => 700,
                _ => 64500,
            },
        );
        let levels: Vec<String> = self.rules.iter().map(|(rule, _)| format!("{rule} = 'error'\n")).collect();
        let sensor =
            Sensor::start(lan.host(2), "-i eth0 --routes", &format!("{}[rules]\n{}", self.settings, levels.concat()));
        // They take whatever AS the router opens with, so that a wrong one does not end the session.
        let neighbour = |host: u8, (asn, options): End, routes: &str| {
            let session = bird_session((host, asn), (2, own_as), options);
            let lenient = asn != own_as && !options.contains("member");
            lan.bird(
                host,
                &format!(
                    "{routes}{}",
                    if lenient { session.replace(&format!(" as {own_as};"), " external;") } else { session }
                ),
            )
        };
        let _neighbours = [neighbour(1, self.ends[0], &bird_routes(&LEAKED)), neighbour(3, self.ends[1], "")];
        let sessions = |options: &[String; 2]| {
            bird_session((2, own_as), (1, self.ends[0].0), &options[0])
                + &bird_session((2, own_as), (3, self.ends[1].0), &options[1])
        };
        let (edge, daemon) = match &self.edge {
            Edge::Frr(lines, _) => (lan.frr(2, own_as, lines), "frr"),
            Edge::Bird(options, _) => (lan.bird(2, &sessions(options)), "bird"),
        };
        let alert = |rule: &str| {
            sensor
                .ask("alerts")
                .into_iter()
                .find(|alert| alert["rule"] == rule && present(&alert["src"]) != "192.0.2.1")
        };
        for (rule, words) in self.rules {
            let advice = inspect(&format!("explain {rule} --format json"), &[]).records("rule").remove(0);
            assert!(advice[daemon].as_str().unwrap().contains(words), "{daemon} {rule} does not advise {words}");
            wait_for(&format!("{daemon} to commit {rule} ({words})"), || alert(rule));
        }
        let before = count(&sensor.stats()["messages"]["update"]);
        match &self.edge {
            Edge::Frr(_, mend) => {
                let finish = if mend.contains("; end;") { "" } else { "; end; clear bgp * soft" };
                edge.ask(&format!("configure; router bgp {own_as}; {mend}{finish}"));
            }
            Edge::Bird(options, [from, to]) => {
                edge.reconfigure(&sessions(&options.clone().map(|text| text.replace(from, to))));
            }
        }
        // A session that is reset resolves its alerts whatever it is about to send. So it must be up and quiet again.
        let mut quiet = (0, 0);
        wait_until(&format!("{daemon} to mend {:?}", self.rules), || {
            let updates = count(&sensor.stats()["messages"]["update"]);
            let up = sensor.ask("sessions").iter().filter(|session| session["state"] == "established").count();
            let mended = up == 2 && updates > before && self.rules.iter().all(|(rule, _)| alert(rule).is_none());
            quiet = (updates, if mended && updates == quiet.0 { quiet.1 + 1 } else { 0 });
            std::thread::sleep(std::time::Duration::from_millis(300));
            quiet.1 >= 8
        });
    }
}

fn run_all(cases: &[Case]) {
    let next = std::sync::Mutex::new(cases.iter());
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| std::iter::from_fn(|| next.lock().unwrap().next()).for_each(Case::run));
        }
    });
}

#[test]
#[ignore = "starts three routers for each fault, and waits for them to settle"]
fn frr_is_mended_at_a_confederations_boundary() {
    needs_root!();
    let (unchanged, changed) =
        ("neighbor 192.0.2.3 attribute-unchanged as-path", "no neighbor 192.0.2.3 attribute-unchanged");
    run_all(&[
        frr(
            &[(LEAK, "route-server-client")],
            CONFEDERATION,
            [MEMBER_2, OUTSIDER],
            "neighbor 192.0.2.3 route-server-client",
            "no neighbor 192.0.2.3 route-server-client; no neighbor 192.0.2.3 attribute-unchanged",
        ),
        frr(
            &[
                (LEAK, "confederation peers"),
                ("local-pref-external", "confederation peers"),
                ("confed-open-mismatch", "confederation peers"),
            ],
            CONFEDERATION,
            [MEMBER_2, OUTSIDER],
            "bgp confederation identifier 64500\nbgp confederation peers 65002 64496",
            "no bgp confederation peers 64496",
        ),
        frr(
            &[("confed-open-mismatch", "`neighbor X remote-as N`")],
            CONFEDERATION,
            [MEMBER_2, OUTSIDER],
            "neighbor G peer-group\nneighbor G remote-as 64496\nneighbor 192.0.2.3 peer-group G",
            "no neighbor 192.0.2.3; no neighbor G remote-as 64496; neighbor 192.0.2.3 remote-as 64496; neighbor 192.0.2.3 peer-group G",
        ),
        frr(
            &[("local-pref-missing", "`remote-as internal`")],
            CONFEDERATION,
            [MEMBER_2, (65001, MEMBER)],
            "neighbor 192.0.2.3 remote-as internal",
            "no neighbor 192.0.2.3; neighbor 192.0.2.3 remote-as 65001",
        ),
        frr(&[("confed-id-not-first", "attribute-unchanged")], CONFEDERATION, [CUSTOMER, OUTSIDER], unchanged, changed),
        frr(
            &[("confed-member-leak", "prepend only")],
            CONFEDERATION,
            [CUSTOMER, OUTSIDER],
            &route_map("out", "set as-path prepend 65001"),
            "route-map M permit 1; set as-path prepend 64500",
        ),
        frr(
            &[("confed-sequence-missing", "bgp confederation identifier")],
            CONFEDERATION,
            [CUSTOMER, MEMBER_3],
            "! no confederation",
            "bgp confederation identifier 64500; bgp confederation peers 65003",
        ),
    ]);
}

#[test]
#[ignore = "starts three routers for each fault, and waits for them to settle"]
fn frr_is_mended_in_paths_roles_and_reflection() {
    needs_root!();
    let (client, unmapped) = ("neighbor 192.0.2.3 route-reflector-client\n", "no neighbor 192.0.2.3 route-map M out");
    let (aggregate, plain) =
        ("aggregate-address 192.0.0.0/4 as-set", "no aggregate-address 192.0.0.0/4; aggregate-address 192.0.0.0/4");
    let listed = "asn = 64500\n[[router]]\naddresses = ['192.0.2.2']\nclients = ['192.0.2.9']\n";
    run_all(&[
        frr(
            &[("as-set", "Remove `as-set`"), ("set-in-as4-path", "Remove `as-set`")],
            PLAIN,
            [TRANSIT, (64496, "enable as4 off;")],
            aggregate,
            plain,
        ),
        frr(
            &[("as-loop", "sender-as-path-loop-detection")],
            PLAIN,
            [CUSTOMER, OUTSIDER],
            "",
            "neighbor 192.0.2.1 solo; neighbor 192.0.2.1 sender-as-path-loop-detection; end; clear bgp 192.0.2.1",
        ),
        frr(
            &[("reserved-as-external", "remove-private-AS all")],
            PUBLIC,
            [(65100, ""), OUTSIDER],
            "neighbor 192.0.2.1 solo",
            "neighbor 192.0.2.3 remove-private-AS all",
        ),
        frr(
            &[("path-transform", "set as-path")],
            PLAIN,
            [TRANSIT, OUTSIDER],
            &route_map("out", "set as-path exclude 64497"),
            unmapped,
        ),
        frr(
            &[("role-mismatch", "your own role")],
            PLAIN,
            [CUSTOMER, (64496, "local role provider;")],
            "neighbor 192.0.2.3 local-role provider",
            "neighbor 192.0.2.3 local-role customer",
        ),
        frr(
            &[("otc-leak", "local-role")],
            PLAIN,
            [(64497, "local role provider;"), (64496, "local role provider;")],
            "neighbor 192.0.2.1 solo",
            "neighbor 192.0.2.1 local-role customer; neighbor 192.0.2.3 local-role customer; end; clear bgp *",
        ),
        frr(
            &[("open-invalid", "bgp router-id")],
            PLAIN,
            [CUSTOMER, INSIDER],
            "bgp router-id 192.0.2.3",
            "bgp router-id 192.0.2.2",
        ),
        frr(
            &[("no-export-propagated", "additive")],
            PLAIN,
            [(64497, NO_EXPORT), OUTSIDER],
            &route_map("in", "set community 1:1"),
            "route-map M permit 1; set community 1:1 additive; end; clear bgp * soft in",
        ),
        frr(
            &[("reflector-modified-attribute", "next-hop-self force")],
            PLAIN,
            [INSIDER, INSIDER],
            &format!("{client}neighbor 192.0.2.3 next-hop-self force"),
            "no neighbor 192.0.2.3 next-hop-self force",
        ),
        frr(
            &[("reflection-to-nonclient", "route-reflector-client")],
            listed,
            [INSIDER, INSIDER],
            client,
            "no neighbor 192.0.2.3 route-reflector-client",
        ),
    ]);
}

#[test]
#[ignore = "starts three routers for each fault, and waits for them to settle"]
fn bird_is_mended_at_a_confederations_boundary() {
    needs_root!();
    let (server, relay) = (format!("{OUTWARD} rs client;"), format!("{MEMBER} rs client;"));
    let prepending = |options: &str, asn: u32| format!("{options} {}", export(&format!("bgp_path.prepend({asn});")));
    run_all(&[
        bird(
            &[
                (LEAK, "confederation member yes"),
                ("local-pref-external", "confederation member yes"),
                ("confed-open-mismatch", "confederation member yes"),
            ],
            CONFEDERATION,
            [MEMBER_2, OUTSIDER],
            [MEMBER, "confederation member yes; confederation 64500;"],
            ["confederation member yes; confederation 64500;", OUTWARD],
        ),
        bird(
            &[("confed-sequence-missing", "confederation member yes")],
            CONFEDERATION,
            [CUSTOMER, MEMBER_3],
            [OUTWARD, "#\n"],
            ["#\n", MEMBER],
        ),
        bird(
            &[("confed-first-as-mismatch", "rs client")],
            CONFEDERATION,
            [MEMBER_2, MEMBER_3],
            [MEMBER, &relay],
            ["rs client;", ""],
        ),
        bird(
            &[("confed-id-not-first", "rs client")],
            CONFEDERATION,
            [CUSTOMER, OUTSIDER],
            [OUTWARD, &server],
            ["rs client;", ""],
        ),
        bird(
            &[("confed-member-leak", "prepend()")],
            CONFEDERATION,
            [CUSTOMER, OUTSIDER],
            [OUTWARD, &prepending(OUTWARD, 65001)],
            ["prepend(65001)", "prepend(64500)"],
        ),
        bird(
            &[("confed-segment-misplaced", "prepend()")],
            CONFEDERATION,
            [MEMBER_2, MEMBER_3],
            [MEMBER, &prepending(MEMBER, 700)],
            ["bgp_path.prepend(700);", ""],
        ),
    ]);
}

#[test]
#[ignore = "starts three routers for each fault, and waits for them to settle"]
fn bird_is_mended_in_paths_roles_and_reflection() {
    needs_root!();
    let (marked, deleted) = ("bgp_originator_id = 10.0.0.9;", "bgp_path.delete(64497);");
    let own_hop = "rr client; ipv4 { import all; export all; next hop self; };";
    let listed = "asn = 64500\n[[router]]\naddresses = ['192.0.2.2']\nclients = ['192.0.2.9']\n";
    let providers = [(64497, "local role provider;"), (64496, "local role provider;")];
    run_all(&[
        bird(
            &[("as-zero", "prepend()")],
            PLAIN,
            [CUSTOMER, OUTSIDER],
            ["", &export("bgp_path.prepend(0);")],
            ["bgp_path.prepend(0);", ""],
        ),
        bird(
            &[("reserved-as-external", "bgp_path.delete()")],
            PUBLIC,
            [(65100, ""), OUTSIDER],
            ["", &export("#\n")],
            ["#\n", "bgp_path.delete([64512..65534]);"],
        ),
        bird(&[("path-transform", "bgp_path")], PLAIN, [TRANSIT, OUTSIDER], ["", &export(deleted)], [deleted, ""]),
        bird(
            &[("local-pref-external", "allow bgp_local_pref")],
            PLAIN,
            [CUSTOMER, OUTSIDER],
            ["", "allow bgp_local_pref;"],
            ["allow bgp_local_pref;", ""],
        ),
        bird(
            &[("role-mismatch", "your own role")],
            PLAIN,
            [CUSTOMER, providers[1]],
            ["", "local role provider;"],
            ["provider", "customer"],
        ),
        bird(&[("otc-leak", "local role")], PLAIN, providers, ["#\n", "#\n"], ["#\n", "local role customer;"]),
        bird(
            &[("open-invalid", "router id")],
            PLAIN,
            [CUSTOMER, INSIDER],
            ["", "router id 192.0.2.3;"],
            ["192.0.2.3", "192.0.2.2"],
        ),
        bird(
            &[("no-export-propagated", "interpret communities off")],
            PLAIN,
            [(64497, NO_EXPORT), OUTSIDER],
            ["", "interpret communities off;"],
            ["interpret communities off;", ""],
        ),
        bird(
            &[("reflection-attribute-unpaired", "bgp_originator_id")],
            PLAIN,
            [CUSTOMER, INSIDER],
            ["", &export(marked)],
            [marked, ""],
        ),
        bird(
            &[("reflector-modified-attribute", "next hop self ebgp")],
            PLAIN,
            [INSIDER, INSIDER],
            ["", own_hop],
            ["self;", "self ebgp;"],
        ),
        bird(
            &[("reflection-to-nonclient", "rr client")],
            listed,
            [INSIDER, INSIDER],
            ["", "rr client;"],
            ["rr client;", ""],
        ),
    ]);
}
