//! What is peculiar to IOS, IOS XR, NX-OS or EOS.

use super::network::{error, left_out, output, settings};
use super::{asn_of, imported};

#[test]
fn an_inheritance_loop_is_an_error() {
    let text = "router bgp 1\n session-group A\n  use session-group B\n session-group B\n  use session-group A\n \
        neighbor 192.0.2.2\n  use session-group A";
    assert_eq!(error(text), "line 5: A inherits from itself: break the loop");
    let chain: Vec<_> = (0..99).map(|n| format!(" template peer T{n}\n  inherit peer T{}\n", n + 1)).collect();
    assert!(
        error(&format!("router bgp 1\n neighbor 192.0.2.2\n  inherit peer T0\n{}", chain.concat())).contains("chain")
    );
}

#[test]
fn a_missing_template_leaves_the_as_and_the_clients_open() {
    let text = "router bgp 1\n router-id 192.0.2.1\n neighbor 192.0.2.2\n  inherit peer GONE\n \
        neighbor 192.0.2.3 remote-as 1\n  address-family ipv4 unicast\n   route-reflector-client";
    assert_eq!(
        left_out(text),
        [
            "line 3: `clients`, as 192.0.2.2 may or may not be a client.",
            "line 3: the AS of 192.0.2.2, which the input does not settle.",
            "line 4: the group or template GONE, which the input does not define."
        ]
    );
    assert!(!settings(text).contains("clients"));
}

#[test]
fn eos_interfaces_filters_and_wide_ranges_are_listed() {
    let text = "router bgp 65001\n   bgp confederation identifier 64500\n   \
        bgp confederation peers 65010,4200000000-4294967294,9-8\n   neighbor G peer group\n   \
        bgp listen range 10.0.0.0/8 peer-group G peer-filter F\n   neighbor interface Et1-4 peer-group G remote-as 2\n   \
        neighbor 192.0.2.2 remote-as 4200000007 ! the new one";
    assert_eq!(
        left_out(text),
        [
            "line 3: a member AS, which cannot be read.",
            "line 3: the members 4200000000-4294967294 that no neighbour has, as they are too many to list.",
            "line 5: an entry for 10.0.0.0/8, as a range is many routers.",
            "line 6: the neighbour Et1-4, which has no address of its own."
        ]
    );
    assert!(settings(text).contains("members = [65001, 65010, 4200000007]"));
}

#[test]
fn one_instance_of_ios_xr_is_imported() {
    let named = "router bgp 2 instance lab\n neighbor 192.0.2.3\n  remote-as 9\n";
    let both = format!("{named}router bgp 1\n neighbor 192.0.2.2\n  remote-as 8\n");
    assert_eq!(settings(&both), "asn = 1\n[[router]]\naddresses = [\"192.0.2.2\"]\nasn = 8");
    assert_eq!(left_out(&both), ["line 2: the instance lab, whose sessions are known by their OPENs."]);
    assert_eq!(settings(named), "asn = 2\n[[router]]\naddresses = [\"192.0.2.3\"]\nasn = 9");
    assert!(error(&format!("{named}router bgp 3 instance other")).contains("several BGP instances"));
}

#[test]
fn the_formal_form_of_ios_xr_and_typed_commands_are_read() {
    let formal = "router bgp 1 bgp router-id 192.0.2.1\nrouter bgp 1 neighbor 192.0.2.2 remote-as 1\n\
        router bgp 1 neighbor 192.0.2.2 address-family ipv4 unicast route-reflector-client\n\
        router bgp 1 vrf RED\nrouter bgp 1 vrf RED neighbor 10.0.0.2 remote-as 9";
    let typed = "sw(config)# router bgp 1\nsw(config-router)# router-id 192.0.2.1\n\
        sw(config-router)# neighbor 192.0.2.2 remote-as 1\nsw(config-router-neighbor)# address-family ipv4 unicast\n\
        sw(config-router-neighbor-af)# route-reflector-client";
    for text in [formal, typed] {
        assert_eq!(
            settings(text),
            "asn = 1\n[[router]]\naddresses = [\"192.0.2.1\"]\nasn = 1\nclients = [\"192.0.2.2\"]\n\
             [[router]]\naddresses = [\"192.0.2.2\"]\nasn = 1"
        );
    }
}

#[test]
fn numbers_that_hold_for_some_sessions_only_are_left_out() {
    let text = "router bgp 1\n bgp router-id 192.0.2.1\n neighbor 192.0.2.2 remote-as 1\n neighbor 192.0.2.3 remote-as 1\n \
        neighbor 192.0.2.3 cluster-id 9\n neighbor 192.0.2.4 remote-as 7\n neighbor 192.0.2.4 local-as 7\n \
        neighbor 192.0.2.5 remote-as 8\n address-family ipv4\n  neighbor 192.0.2.2 route-reflector-client\n  \
        neighbor 192.0.2.3 route-reflector-client\n address-family ipv4 vrf RED\n  neighbor 192.0.2.5 remote-as 9";
    assert_eq!(
        left_out(text),
        [
            "line 4: `cluster-id`, as this client is in another cluster than the first.",
            "line 6: the local AS towards 192.0.2.4, as an entry has only one AS.",
            "line 8: the AS of 192.0.2.5, as another instance uses that address too.",
            "line 13: the VRF RED, whose sessions are known by their OPENs."
        ]
    );
    let config = imported(text, false);
    let numbers = ["192.0.2.1", "192.0.2.2", "192.0.2.4", "192.0.2.5"].map(|address| asn_of(&config, address));
    assert_eq!(numbers, [None, Some(1), None, None]);
}

#[test]
fn a_configuration_group_and_a_confederation_with_no_identifier_are_listed() {
    let text = "router bgp 1\n apply-group G\n bgp confederation peers\n  2\n !\n";
    assert_eq!(
        left_out(text),
        [
            "line 2: `apply-group`: `show running-config inheritance` prints what it adds.",
            "line 4: `asn` and `members`, as the confederation has no identifier."
        ]
    );
    assert!(!output(text).contains("asn ="));
    assert!(error("feature bgp\nrouter bgp {{asn}}").starts_with("line 2: the router's AS is not an AS number"));
}

#[test]
fn a_router_is_a_route_server_only_if_every_outsider_is_its_client() {
    for head in ["frr version 8.4\n", "version 15.4\nboot-start-marker\n"] {
        let text = format!(
            "{head}router bgp 64500\n bgp router-id 192.0.2.9\n neighbor 192.0.2.1 remote-as 64496\n neighbor 192.0.2.1 route-server-client\n neighbor 192.0.2.2 remote-as 64500\n"
        );
        let is_server = |text: &str| crate::import(text, None, &[]).unwrap().contains("route-server = true");
        assert!(is_server(&text) && !is_server(&format!("{text} neighbor 192.0.2.3 remote-as 64497\n")));
    }
}
