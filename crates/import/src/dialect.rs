//! Tells from its text which router a configuration is from.

use std::net::Ipv4Addr;

use crate::error::{Error, Result};
use crate::paste::PastedLine;

pub const WHAT_TO_GIVE: &str = "give it the output of `show running-config` (FRR, IOS, IOS XR, NX-OS, EOS), `show \
    configuration` (Junos) or `birdc show protocols all`";

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Bird,
    Frr,
    Junos,
    Ios,
    IosXr,
    NxOs,
    Eos,
    /// Not FRR, and one of the four above. One reader serves them all, so only the name is in doubt.
    LikeIos,
    /// Only lines that FRR shares with IOS or EOS, and that mean the same on each.
    LikeFrr,
}

impl Dialect {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bird => "BIRD",
            Self::Frr => "FRR",
            Self::Junos => "Junos",
            Self::Ios => "IOS",
            Self::IosXr => "IOS XR",
            Self::NxOs => "NX-OS",
            Self::Eos => "EOS",
            Self::LikeIos => "IOS, IOS XR, NX-OS or EOS",
            Self::LikeFrr => "FRR, or a router with the same syntax",
        }
    }
}

/// What a line shows wherever it stands.
fn mark(words: &[&str]) -> Option<Dialect> {
    Some(match words {
        ["frr", "version" | "defaults", ..]
        | ["exit-vrf"]
        | ["service", "integrated-vtysh-config"]
        | ["no", "bgp", "ebgp-requires-policy"]
        | ["router", "bgp", _, "vrf" | "view", _]
        | ["neighbor", _, "interface", ..] => Dialect::Frr,
        ["!!", "IOS", "XR", ..]
        | ["ipv4", "address", ..]
        | ["neighbor-group" | "session-group" | "af-group" | "route-policy", _, ..]
        | ["use", "neighbor-group" | "session-group" | "af-group", _]
        | ["router", "bgp", _, "instance" | "neighbor" | "bgp", ..]
        | ["bgp", "confederation", "peers"] => Dialect::IosXr,
        ["!Command:", ..]
        | ["feature", "bgp"]
        | ["template" | "inherit", "peer", _]
        | ["vrf", "member" | "context", _]
        | ["confederation", "identifier" | "peers", ..] => Dialect::NxOs,
        ["!", "device:" | "Command:", ..]
        | ["vrf", "instance", _]
        | ["neighbor", _, "peer", "group", ..]
        | ["neighbor", _, "maximum-routes", ..]
        | ["neighbor", "interface", _, "peer-group", ..]
        | ["bgp", "listen", "range", _, _, _, _, ..] => Dialect::Eos,
        ["bgp", "confederation", "peers", list, ..] if list.contains(['-', ',']) => Dialect::Eos,
        ["Current", "configuration", ":", ..]
        | ["boot-start-marker" | "exit-peer-session" | "exit-peer-policy"]
        | ["address-family", .., "vrf", _]
        | ["neighbor", _, "inherit" | "cluster-id", ..]
        | ["neighbor", _, "remote-as", _, "alternate-as", ..] => Dialect::Ios,
        ["ip", "address", _, mask, ..] if mask.parse::<Ipv4Addr>().is_ok() => Dialect::Ios,
        ["vrf", "forwarding" | "definition", _]
        | ["template", "peer-session" | "peer-policy", _]
        | ["remote-as", _]
        | ["route-reflector-client"] => Dialect::LikeIos,
        _ => return None,
    })
}

/// Whether `router bgp` holds a line that FRR never prints there.
fn nests_unlike_frr(lines: &[PastedLine]) -> bool {
    let mut stanza = None;
    lines.iter().filter(|line| !line.text.starts_with('!')).any(|line| {
        let words = line.words();
        stanza.take_if(|indent| line.indent.is_some_and(|own| own <= *indent));
        if let ["router", "bgp", ..] = words[..] {
            stanza = line.indent;
        }
        stanza.is_some() && matches!(words[..], ["vrf" | "router-id" | "neighbor" | "cluster-id" | "local-as", _])
    })
}

fn unsupported(words: &[&str]) -> Option<&'static str> {
    let is_number = |word: &str| word.starts_with(|first: char| first.is_ascii_digit());
    match words {
        ["#", version, ..] if version.starts_with("TiMOS") => Some("Nokia SR OS"),
        ["/configure", ..] | ["configure", "{"] | ["exit", "all"] | ["router", "Base" | "\"Base\"", ..] => {
            Some("Nokia SR OS")
        }
        ["configure", "router" | "service", ..] | ["echo", "\"BGP", ..] => Some("Nokia SR OS"),
        ["peer-as" | "autonomous-system", asn] if asn.parse::<u32>().is_ok() => Some("Nokia SR OS or SR Linux"),
        ["AS", asn, ..] if is_number(asn) => Some("OpenBGPD"),
        ["allow" | "deny" | "match", "from" | "to" | "quick", ..] | ["fib-update", "yes" | "no"] => Some("OpenBGPD"),
        ["system-as", _] | ["ethernet", _, "{"] | ["set", "interfaces", "ethernet", ..] => Some("VyOS"),
        ["bgp", asn, "{"] if is_number(asn) => Some("VyOS"),
        ["network-instance", _, "{"] | ["set", "/", "network-instance", ..] => Some("Nokia SR Linux"),
        ["sysname", _] | ["peer", _, "as-number", _] => Some("Huawei VRP or Comware"),
        ["set", "protocols", "bgp", word, ..]
            if is_number(word) || ["system-as", "neighbor", "parameters"].contains(word) =>
        {
            Some("VyOS")
        }
        _ => None,
    }
}

fn is_junos(words: &[&str]) -> bool {
    match words {
        ["set", top, ..] => {
            ["system", "interfaces", "protocols", "routing-options", "groups", "routing-instances", "logical-systems"]
                .contains(top)
        }
        ["[edit" | "[edit]", ..] => true,
        _ => words.iter().any(|word| word.contains('{')) && !words[0].starts_with(['{', '"']),
    }
}

/// For anything but BIRD's output.
pub fn recognise(lines: &[PastedLine]) -> Result<Dialect> {
    let words = || lines.iter().map(PastedLine::words);
    if words().any(|words| words.starts_with(&["router", "bgp"])) {
        let marks: Vec<Dialect> = words().filter_map(|words| mark(&words)).collect();
        let mut named = marks.iter().copied().filter(|mark| ![Dialect::LikeIos, Dialect::Frr].contains(mark));
        return Ok(match named.next() {
            // The formal form of IOS XR has FRR's `router bgp AS vrf NAME` too.
            _ if marks.contains(&Dialect::Frr) && !marks.contains(&Dialect::IosXr) => Dialect::Frr,
            Some(first) if named.all(|other| other == first) => first,
            _ if !marks.is_empty() || nests_unlike_frr(lines) => Dialect::LikeIos,
            _ => Dialect::LikeFrr,
        });
    }
    if let Some(system) = words().find_map(|words| unsupported(&words)) {
        return Err(Error::Unsupported(format!(
            "this looks like {system}, which cannot be imported: write `asn`, `members` and the routers by hand"
        )));
    }
    if words().any(|words| words.starts_with(&["protocol", "bgp"])) {
        return Err(Error::Unsupported(
            "this looks like BIRD's configuration file: give it the output of `birdc show protocols all` instead"
                .to_owned(),
        ));
    }
    match lines {
        [] => Err(Error::NoBgp(format!("the input is empty: {WHAT_TO_GIVE}"))),
        // Junos ends each statement in braces with a semicolon.
        _ if words().any(|words| words == ["}"])
            && words().any(|words| words.len() > 1 && !words.concat().contains(['{', '}', '"', '*']))
            && !lines.iter().any(|line| line.text.contains(';')) =>
        {
            Err(Error::Unsupported(format!("this is no form that can be imported: {WHAT_TO_GIVE}")))
        }
        _ if words().any(|words| is_junos(&words)) => Ok(Dialect::Junos),
        _ => Err(Error::NoBgp(format!("no BGP settings were found: {WHAT_TO_GIVE}"))),
    }
}
