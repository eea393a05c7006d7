//! What is peculiar to Junos.

use super::network::{error, left_out, settings};
use super::{asn_of, imported};

const HEAD: &str = "set routing-options autonomous-system 1\nset routing-options router-id 192.0.2.1\n";

/// The AS of 192.0.2.2, 192.0.2.3 and 192.0.2.4.
fn numbers(text: &str) -> [Option<u32>; 3] {
    let config = imported(&format!("{HEAD}{text}"), false);
    ["192.0.2.2", "192.0.2.3", "192.0.2.4"].map(|address| asn_of(&config, address))
}

#[test]
fn what_is_inactive_is_listed_and_what_is_deleted_is_gone() {
    let braces = "protocols { bgp { group g { peer-as 7; inactive: local-as 9 private; neighbor 192.0.2.4;\n\
        inactive: neighbor 192.0.2.2 { peer-as 8; }\n\
        neighbor 192.0.2.3 { inactive: peer-as 8; inactive: authentication-key hunter2; } delete: neighbor 192.0.2.4; }}}";
    let set = "set protocols bgp group g peer-as 7 local-as 9 private neighbor 192.0.2.4\n\
        set protocols bgp group g neighbor 192.0.2.2 peer-as 8\nset protocols bgp group g neighbor 192.0.2.3 peer-as 8\n\
        deactivate protocols bgp group g local-as\ndeactivate protocols bgp group g neighbor 192.0.2.2\n\
        deactivate protocols bgp group g neighbor 192.0.2.3 peer-as\ndelete protocols bgp group g neighbor 192.0.2.4\n\
        deactivate protocols bgp group g\nactivate protocols bgp group g";
    for (text, first) in [(braces, 3), (set, 6)] {
        assert_eq!(numbers(text), [None, Some(7), None]);
        let expected = (first..).zip(["local-as", "neighbor 192.0.2.2", "peer-as"]);
        let expected: Vec<_> =
            expected.map(|(line, what)| format!("line {line}: `{what}`, which is inactive.")).collect();
        assert_eq!(left_out(&format!("{HEAD}{text}")), expected);
    }
}

#[test]
fn a_later_value_replaces_an_earlier() {
    let first = "protocols { bgp { group g { peer-as 9; neighbor 192.0.2.2; } } }\n";
    assert_eq!(numbers(&format!("{first}set protocols bgp group g peer-as 8")), [Some(8), None, None]);
    let second = "protocols { bgp { replace: group g { peer-as 7; neighbor 192.0.2.3; } } }";
    assert_eq!(numbers(&format!("{first}{second}")), [None, Some(7), None]);
    let whole = "replace:\nprotocols\n{ bgp { group h { peer-as 6; neighbor 192.0.2.4; } } }";
    assert_eq!(numbers(&format!("{first}{whole}")), [None, None, Some(6)]);
}

#[test]
fn the_innermost_and_then_the_first_group_wins_unless_it_is_excepted() {
    let text = "groups { Z { protocols { bgp { group <*> { peer-as 7; } } } }\n\
        A { protocols { bgp { group <*> { peer-as 8; } group c { neighbor 192.0.2.4; } } } } }\n\
        apply-groups [ Z A ];\n\
        protocols { bgp { group a { apply-groups A; neighbor 192.0.2.2; }\n\
        group b { apply-groups-except Z; neighbor 192.0.2.3; } } }\n";
    assert_eq!(numbers(text), [Some(8), Some(8), Some(7)]);
    assert_eq!(numbers(&format!("{text}set protocols bgp group a peer-as 9")), [Some(9), Some(8), Some(7)]);
}

#[test]
fn a_group_that_cannot_be_applied_is_listed() {
    let text = format!(
        "{HEAD}set apply-groups [ re0 GONE NIGHT OUTER SNMP ]\nset groups NIGHT when time 22:00\n\
         set groups OUTER protocols bgp apply-groups OUTER\nset groups SNMP snmp community hunter2\n\
         set protocols bgp group a type internal cluster 7 neighbor 192.0.2.2\n\
         set protocols bgp group b type internal neighbor 192.0.2.3"
    );
    assert_eq!(
        left_out(&text),
        [
            "line 3: the configuration group GONE, which the input does not define.",
            "line 3: the configuration group NIGHT, which holds only on a condition.",
            "line 3: the configuration group re0, which holds on only one routing engine or node.",
            "line 5: the configuration group OUTER, which another group applies: `| display inheritance` prints what it adds.",
            "line 8: `clients`, as 192.0.2.3 may or may not be a client."
        ]
    );
}

#[test]
fn a_cluster_above_the_groups_makes_clients_of_internal_neighbours_only() {
    let text = "protocols { bgp { cluster 0.0.0.7; group a { type internal; neighbor 192.0.2.2; }\n\
        group b { peer-as 2; neighbor 192.0.2.3; } } }";
    assert!(settings(&format!("{HEAD}{text}")).contains("cluster-id = \"0.0.0.7\"\nclients = [\"192.0.2.2\"]"));
}

#[test]
fn logical_systems_and_discovered_neighbours_are_listed() {
    let text = "set logical-systems lab protocols bgp group g neighbor 192.0.2.2 peer-as 9\n\
        set protocols bgp group g peer-as 8 neighbor 192.0.2.2\n\
        set protocols bgp group g dynamic-neighbor fabric peer-auto-discovery interface et-0/0/0.0";
    assert_eq!(
        left_out(&format!("{HEAD}{text}")),
        [
            "line 3: the logical system lab, whose sessions are known by their OPENs.",
            "line 4: the AS of 192.0.2.2, as another instance uses that address too.",
            "line 5: the neighbour fabric, which has no address of its own."
        ]
    );
}

#[test]
fn the_prompts_say_where_the_parts_of_a_configuration_belong() {
    let text = "ops@r> show configuration routing-options | no-more\nautonomous-system 1;\n\n\
        [edit protocols]\nops@r# show bgp\ngroup g {\n    neighbor 192.0.2.2 { peer-as 8; }\n}\n\n\
        [edit protocols]\nops@r# set bgp group g neighbor 192.0.2.3 peer-as 9";
    let config = imported(text, false);
    assert_eq!(["192.0.2.2", "192.0.2.3"].map(|address| asn_of(&config, address)), [Some(8), Some(9)]);
}

#[test]
fn local_as_stands_in_for_the_routers_own_only_in_a_whole_configuration() {
    let bgp = "set protocols bgp local-as 5\nset protocols bgp group g type internal neighbor 192.0.2.2\n";
    assert!(error(bgp).starts_with("there is no `routing-options autonomous-system`"));
    assert_eq!(
        settings(&format!("{bgp}set system host-name r")),
        "asn = 5\n[[router]]\naddresses = [\"192.0.2.2\"]\nasn = 5"
    );
}

#[test]
fn broken_syntax_is_named_by_its_line() {
    for (text, cause) in [
        ("protocols {\n bgp {\n  group g {\n  }\n", "the brace on line 2 is never closed"),
        ("group g {\n}\n}", "the brace on line 3 closes nothing"),
        ("system {\n secret \"hunter2;\n}", "a quote on line 2 is never closed"),
        ("system {\n /* a\n}", "the comment on line 2 never ends"),
        ("set system host-name r\nrename protocols bgp group a to group b", "line 2: `rename` cannot be followed"),
        ("system { host-name r; }", "no active BGP settings"),
        (&"groups { ".repeat(100_000), "the brace on line 1 is never closed"),
    ] {
        assert!(error(text).starts_with(cause), "{}", error(text));
    }
}
