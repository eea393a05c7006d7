//! One router written in every dialect, pasted in every way.

use std::time::Instant;

use crate::import;

const DIALECTS: [(&str, &str); 6] = [
    ("Junos", include_str!("junos.conf")),
    ("Junos", include_str!("junos-set.conf")),
    ("IOS", include_str!("ios.conf")),
    ("IOS XR", include_str!("ios-xr.conf")),
    ("NX-OS", include_str!("nx-os.conf")),
    ("EOS", include_str!("eos.conf")),
];

const EXPECTED: &str = r#"asn = 64500
members = [65001, 65002, 65003, 65546]
member-as = 65001
[[router]]
name = "edge1"
addresses = ["192.0.2.1", "198.51.100.1", "2001:db8:1::1"]
asn = 65001
cluster-id = "0.0.0.7"
clients = ["192.0.2.2", "203.0.113.0/24"]
[[router]]
name = "access one"
addresses = ["192.0.2.2"]
asn = 65001
[[router]]
addresses = ["192.0.2.3"]
asn = 65001
[[router]]
addresses = ["192.0.2.4"]
asn = 65002
[[router]]
addresses = ["192.0.2.5"]
asn = 65546
[[router]]
name = "transit"
addresses = ["198.51.100.2", "2001:db8:1::2"]
asn = 64496
[rules]
confed-unknown-member = "info""#;

/// The import, which must load and hold no secret.
pub fn output(text: &str) -> String {
    let output = import(text, None, &[]).unwrap_or_else(|error| panic!("{error}\n{text}"));
    bgp_inspect_engine::engine::testing::settings(&output);
    assert!(!output.contains("hunter2"), "{output}");
    output
}

pub fn left_out(text: &str) -> Vec<String> {
    output(text).lines().filter_map(|line| line.strip_prefix("# Left out, ")).map(str::to_owned).collect()
}

/// The import without its comments and blank lines.
pub fn settings(text: &str) -> String {
    output(text).lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect::<Vec<_>>().join("\n")
}

pub fn error(text: &str) -> String {
    import(text, None, &[]).unwrap_err().to_string()
}

#[test]
fn every_dialect_gives_the_same_configuration_and_names_the_lines_left_out() {
    for (name, text) in DIALECTS {
        assert_eq!(settings(text), EXPECTED, "{name}");
        assert!(output(text).starts_with(&format!("# Imported from {name}.\n")), "{name}");
        let line = |address| text.lines().position(|line| line.contains(address)).unwrap() + 1;
        let vrf = if name == "Junos" { "routing instance" } else { "VRF" };
        let mut expected = [
            format!("line {}: an entry for 203.0.113.0/24, as a range is many routers.", line("203.0.113.0")),
            format!("line {}: the {vrf} RED, whose sessions are known by their OPENs.", line("10.9.0.2")),
        ];
        if name == "Junos" {
            expected.reverse();
        }
        assert_eq!(left_out(text), expected);
    }
}

#[test]
fn what_a_terminal_or_an_editor_does_to_the_text_changes_nothing() {
    let each_line =
        |text: &str, change: &dyn Fn(&str) -> String| text.lines().map(change).collect::<Vec<_>>().join("\n");
    let erase = "\u{8}".repeat(10);
    for (_, text) in DIALECTS {
        for pasted in [
            format!("\u{feff}{}", text.replace('\n', " \r\n")),
            format!("Last login: Sun Mar 1 from 192.0.2.77\n\n{text}\nConnection closed."),
            text.replace(' ', "\t"),
            text.replace(' ', "\u{a0}"),
            each_line(text, &|line| format!("    {line}")).replace("    group UNUSED", "group UNUSED"),
            each_line(text, &|line| line.trim().to_owned()),
            each_line(text, &|line| format!(" --More-- {erase}          {erase}{line}")),
            each_line(text, &|line| format!("\u{1b}[7m--More--\u{1b}[m\n\u{1b}[K{line}")),
        ] {
            assert_eq!(settings(&pasted), EXPECTED, "{pasted}");
        }
    }
}

#[test]
fn a_pager_may_hide_the_indentation_of_any_line() {
    for (name, text) in DIALECTS {
        let mark = if name == "Junos" { "---(more 42%)---" } else { " --More--         " };
        for index in 0..text.lines().count() {
            let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
            lines[index].insert_str(0, mark);
            assert_eq!(settings(&lines.join("\n")), EXPECTED, "{name}, line {}", index + 1);
        }
    }
}

#[test]
fn damaged_text_gives_an_error_or_a_configuration_that_loads_and_never_a_secret() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (_, text) in DIALECTS {
        let pieces: Vec<&str> = text.split_inclusive([' ', '\n']).collect();
        for _ in 0..200 {
            let mut damaged = pieces.clone();
            for _ in 0..3 {
                let noise = ["", "", "{", "}", "\"", "[ ", ";", "\n", "é", "/* ", "no ", "inactive: "];
                damaged[rng.usize(..pieces.len())] = noise[rng.usize(..noise.len())];
            }
            damaged.truncate(rng.usize(..pieces.len() * 3));
            match import(&damaged.concat(), None, &[]) {
                Ok(_) => drop(output(&damaged.concat())),
                Err(error) => assert!(!error.to_string().contains("hunter2")),
            }
        }
    }
}

#[test]
fn input_that_cannot_be_imported_is_told_why() {
    for (text, cause) in [
        (" \n\n", "the input is empty: give it"),
        ("hostname sw1\ninterface Vlan1\n ip address 10.0.0.1 255.0.0.0", "no BGP settings were found: give it"),
        ("{\n \"configuration\": {\n}}", "no BGP settings were found: give it"),
        ("# TiMOS-C-23.10.R1\nconfigure\n    router Base\n        autonomous-system 1", "Nokia SR OS"),
        ("configure {\n router \"Base\" {\n bgp {\n}}}", "Nokia SR OS"),
        ("#\nbgp 65001\n peer 192.0.2.2 as-number 1\n", "Huawei VRP"),
        ("set protocols bgp system-as 65001", "VyOS"),
        ("protocol bgp a {\n local as 1;\n}", "birdc show protocols all"),
        ("banner motd ^C\nrouter bgp 1", "the banner on line 1 never ends"),
        (&format!("{}{}", DIALECTS[2].1, DIALECTS[2].1.replace("edge1", "edge2")), "one configuration at a time"),
        (&format!("{}{}", DIALECTS[0].1, DIALECTS[0].1.replace("edge1", "edge2")), "one configuration at a time"),
    ] {
        assert!(error(text).contains(cause), "{}", error(text));
    }
}

#[test]
fn a_dialect_is_named_only_where_the_text_shows_it() {
    for (text, name) in [
        ("frr version 10.2\nrouter bgp 1\n neighbor 192.0.2.2 remote-as 2", "FRR"),
        ("router bgp 1\n neighbor 192.0.2.2 remote-as 2", "FRR, or a router with the same syntax"),
        ("router bgp 1\n!\nrouter ospf\n neighbor 192.0.2.2\nvrf red\n vni 1", "FRR, or a router with the same syntax"),
        ("router bgp 1\n neighbor 192.0.2.2\n  remote-as 2", "IOS, IOS XR, NX-OS or EOS"),
        ("router bgp 1\n vrf red\n  neighbor 192.0.2.2 remote-as 2", "IOS, IOS XR, NX-OS or EOS"),
    ] {
        assert_eq!(output(text).lines().next().unwrap(), format!("# Imported from {name}."));
    }
}

#[test]
fn ten_thousand_neighbours_take_linear_time() {
    let dialects = [
        (
            "router bgp 1\n neighbor-group G\n  remote-as 1\n  address-family ipv4 unicast\n   route-reflector-client\n",
            "interface e@\n ipv4 address 10.@.1/24\nrouter bgp 1\n neighbor 10.@.2\n  use neighbor-group G\n",
        ),
        (
            "set routing-options autonomous-system 1\nset groups R protocols bgp group <*> cluster 7\nset apply-groups R\n",
            "set interfaces e@ unit 0 family inet address 10.@.1/24\nset apply-groups g@\n\
             set groups g@ protocols bgp group p@ type internal neighbor 10.@.2\n",
        ),
    ];
    for (head, each) in dialects {
        let time = |count: usize| {
            let body = (0..count).map(|index| each.replace('@', &format!("{}.{}", index / 256, index % 256)));
            let text = head.to_owned() + &body.collect::<String>();
            let start = Instant::now();
            let output = import(&text, None, &[]).unwrap();
            let elapsed = start.elapsed();
            let config = bgp_inspect_engine::engine::testing::settings(&output);
            assert_eq!(config.routers.entries().len(), count + 1);
            assert!(config.routers.entries()[0].clients.as_ref().unwrap().contains("10.3.231.2".parse().unwrap()));
            elapsed
        };
        // The square would take a hundred times as long.
        assert!((0..3).any(|_| time(10_000) < time(1_000) * 40), "{head}");
    }
}
