//! FRR has the safeguards of the other routers, and systems that cannot be read are named.

use super::network::{error, left_out, settings};

const MEMBER: &str = "frr version 8.4.4\nrouter bgp 65001\n bgp router-id 192.0.2.1\n bgp cluster-id 7\n \
    bgp confederation identifier 64500\n bgp confederation peers 65002 65003\n neighbor G peer-group\n \
    neighbor G remote-as internal\n neighbor G route-reflector-client\n neighbor 192.0.2.2 peer-group G\n \
    neighbor 192.0.2.3 remote-as 65003\n neighbor 192.0.2.3 description three\n";

#[test]
fn each_no_line_takes_its_setting_back() {
    for (line, gone) in [
        ("no bgp confederation peers 65002", "65002"),
        ("no bgp cluster-id", "cluster-id"),
        ("no neighbor 192.0.2.3", "192.0.2.3"),
        ("no neighbor 192.0.2.3 remote-as 65003", "192.0.2.3"),
        ("no neighbor 192.0.2.3 description", "three"),
        ("no neighbor 192.0.2.2 peer-group G", "clients"),
        ("no neighbor G route-reflector-client", "clients"),
        ("no bgp router-id", "192.0.2.1"),
    ] {
        assert!(settings(MEMBER).contains(gone) && !settings(&format!("{MEMBER} {line}")).contains(gone), "{line}");
    }
    assert!(settings(&format!("{MEMBER}no router bgp 65001\nrouter bgp 700")).starts_with("asn = 700"));
}

#[test]
fn what_the_input_does_not_settle_is_named() {
    let without = |line: &str| MEMBER.replace(line, "");
    assert!(!settings(&without("bgp confederation identifier 64500")).contains("members"));
    let notes = left_out(&without("bgp router-id 192.0.2.1")).concat();
    assert!(notes.contains("`clients`") && notes.contains("`cluster-id`"), "{notes}");
    let bare = without("frr version 8.4.4");
    for two in [MEMBER.repeat(2), bare.clone() + &bare.replace("192.0.2.1", "192.0.2.9")] {
        assert!(error(&two).contains("one configuration at a time"));
    }
    assert!(error(&MEMBER.replace("bgp 65001", "bgp 65001 view a")).contains("by hand"));
    assert!(settings(&format!("{MEMBER}router bgp\n neighbor 192.0.2.4 remote-as 7")).contains("192.0.2.4"));
}

#[test]
fn other_systems_are_named_for_what_they_are() {
    for (text, words) in [
        ("protocols {\n bgp {\n  neighbor 192.0.2.2 {\n   remote-as 1\n  }\n  system-as 2\n }\n}", "VyOS"),
        ("protocols {\n bgp 64500 {\n }\n}", "VyOS"),
        ("set protocols bgp neighbor 192.0.2.2 remote-as '1'", "VyOS"),
        ("AS 64500\nneighbor 192.0.2.2 {\n remote-as 1\n}", "OpenBGPD"),
        ("bgp\n group \"a\"\n  peer-as 1\n exit\nexit", "SR OS"),
        ("router \"Base\" {\n autonomous-system 1\n}", "SR OS"),
        ("neighbor 192.0.2.2 {\n remote-as 1\n}", "no form that can be imported"),
    ] {
        assert!(error(text).contains(words), "{text}: {}", error(text));
    }
}

#[test]
fn a_junos_logical_system_is_read_if_it_alone_has_bgp() {
    let system = |name: &str| {
        format!(
            "set logical-systems {name} routing-options autonomous-system 64500\n\
             set logical-systems {name} protocols bgp group g neighbor 192.0.2.2 peer-as 9\n"
        )
    };
    assert_eq!(settings(&system("a")), "asn = 64500\n[[router]]\naddresses = [\"192.0.2.2\"]\nasn = 9");
    assert!(error(&(system("a") + &system("b"))).contains("show configuration logical-systems NAME"));
    assert!(error(&system("a").replace("logical-systems", "routing-instances")).contains("by hand"));
}
