//! Prefixes that are not their announcer's to announce, or nobody's (RFC 7454 §6).

use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::{Family, Prefix, PrefixList, Route, is_blackhole, is_confined};

use crate::rules::prelude::*;
use crate::session::Direction;
use crate::settings::Settings;

pub static PREFIX_NOT_ALLOWED: Rule = Rule {
    id: "prefix-not-allowed",
    severity: Some(Error),
    reference: "RFC 7454 §6",
    kinds: &[External],
    needs: &[|direction, settings| {
        allowed(direction, settings).is_none().then_some("no `prefixes` list is for this direction")
    }],
    harm: "unless a filter rejects the routes, they draw traffic that belongs elsewhere",
    text: Text {
        what: "A neighbour announces a prefix outside its `prefixes`, or we originate one outside ours to a provider, \
            a peer or a route server.",
        why: "The prefix may be someone else's. Wherever the route is accepted, it draws that network's traffic.",
        cause: "A mistyped prefix, a redistributed IGP or static route, or a list that is out of date.",
        frr: "Set `neighbor X prefix-list L in` for a neighbour, or `neighbor X prefix-list L out` for our own \
            routes. Then have the `network` or `redistribute` statement removed.",
        bird: "Accept only `net ~ [ … ]` in the `import filter` for a neighbour, or in the `export filter` for our \
            own routes. Then have the route removed.",
        false_alarm: "If the list lacks a new prefix. The sensor sees a route before the import filter, so one that \
            the router rejects still counts.",
    },
    ..Rule::checking(Check::Routes(prefix_not_allowed))
};

fn allowed<'a>(direction: &'a Direction, settings: &'a Settings) -> Option<&'a PrefixList> {
    if direction.is_outward()? {
        settings.routing.prefixes.as_deref().filter(|_| direction.is_to_upstream())
    } else {
        direction.border.as_ref()?.terms.prefixes.as_deref()
    }
}

fn prefix_not_allowed(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    let allowed = allowed(offer.direction, offer.settings())?;
    let is_outward = offer.is_outward();
    if is_outward && offer.outside_hops().next().is_some() {
        return None;
    }
    first(routes, |Route { prefix, .. }| match allowed.covers(prefix) {
        true => None,
        false if is_outward => (!offer.policy.neighbors.private_space.covers(prefix))
            .then(|| draft!(detail, "we originate a prefix outside our `prefixes` to {}", neighbor(offer.direction))),
        false => (!offer.is_echo())
            .then(|| draft!(detail, "{} announces a prefix outside its `prefixes`", neighbor(offer.direction))),
    })
}

pub static PREFIX_HIJACK: Rule = Rule {
    id: "prefix-hijack",
    severity: Some(Error),
    reference: "RFC 7908 §3.5",
    kinds: &[External],
    needs: &[
        need::NO_VRF,
        |_, settings| settings.routing.prefixes.is_none().then_some("`prefixes` is not set"),
        |direction, _| (direction.is_outward() == Some(true)).then_some("it is for what an outsider sends"),
    ],
    harm: "our traffic goes to that origin from every network that prefers its route",
    text: Text {
        what: "An outsider announces one of our `prefixes`, or a more specific one, with an origin that is not ours.",
        why: "Networks that prefer that route send it our traffic. A more specific prefix wins everywhere.",
        cause: "The origin has mistyped a prefix, re-originates what it learned, or means to take the traffic.",
        frr: "Deny your own prefixes with `neighbor X prefix-list L in`. That protects only you, so call the origin \
            and its providers, and publish a ROA.",
        bird: "Reject `net ~ [ …+ ]` for your own prefixes in the `import filter`. That protects only you, so call \
            the origin and its providers, and publish a ROA.",
        false_alarm: "If a customer uses that space: add it to the customer's `prefixes`. If another network \
            originates it for you, silence the prefix. A hijack that forges our AS as the origin is not seen.",
    },
    ..Rule::checking(Check::Routes(prefix_hijack))
};

fn prefix_hijack(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    let ours = offer.settings().routing.prefixes.as_ref()?;
    let direction = offer.direction;
    first(routes, |Route { prefix, .. }| {
        let own = ours.cover_of(prefix)?;
        let origin = offer.origin();
        let is_upstream = direction.relationship().is_some_and(Role::is_upstream);
        let direct =
            direction.border.as_ref().and_then(|border| border.terms.prefixes.as_ref()).filter(|_| !is_upstream);
        let on_path = offer.path.sequence().flat_map(|asn| offer.policy.neighbors.space_of_customer(asn));
        // Our own aggregate ends with a set, which hides its origin.
        let is_ours = origin.or(offer.path.sequence().last()).is_some_and(|asn| offer.is_ours(asn));
        if is_ours || offer.is_outward() || offer.is_echo() || on_path.chain(direct).any(|space| space.covers(prefix)) {
            return None;
        }
        let part = if own == prefix { "" } else { "a part of " };
        Some(match origin {
            Some(origin) => draft!(detail, "{origin} originates {part}our {own}"),
            None => draft!(detail, "{part}our {own} is announced with no origin AS"),
        })
    })
}

pub static BOGON_PREFIX: Rule = Rule {
    id: "bogon-prefix",
    severity: Some(Warning),
    reference: "RFC 7454 §6",
    kinds: &[External],
    needs: &[|direction, _| {
        let is_configured = direction.border.as_ref().is_some_and(|border| border.is_configured);
        (!is_configured).then_some("no [[neighbor]] or [[router]] entry gives the relationship")
    }],
    harm: "most networks filter such routes, and one that does not sends traffic astray",
    text: Text {
        what: "A route is for special-purpose space (RFC 6890), is longer than /24 or /48 to or from a provider, a \
            peer or a route server, or is a default route that does not go from a provider to a customer.",
        why: "Such routes do not belong on the Internet. They can draw internal traffic out of a network, and \
            often show that an IGP has been redistributed.",
        cause: "`redistribute connected` or `static` with no filter, or `default-originate` on the wrong session.",
        frr: "Deny these prefixes with `neighbor X prefix-list L out` or `in`, and remove `neighbor X \
            default-originate`.",
        bird: "Reject these prefixes, and `net.len > 24` or `48`, in the `export filter` or the `import filter`.",
        false_alarm: "If you route that space by agreement: add it to a `prefixes` list. A long prefix with BLACKHOLE \
            or NO_EXPORT is let through, but one with a provider's own blackhole community needs a silence.",
    },
    ..Rule::checking(Check::Routes(bogon_prefix))
};

/// The block that a prefix lies in, if that is not for the Internet.
#[inline]
fn special_purpose(prefix: Prefix) -> Option<&'static str> {
    let top = ((prefix.range()[0] >> 96) as u32).to_be_bytes();
    let (length, block) = if prefix.family == Family::IPV4 {
        match top {
            [0, ..] => (8, "0.0.0.0/8, which means this network"),
            [10, ..] => (8, "10.0.0.0/8, which is private"),
            [100, 64..=127, ..] => (10, "100.64.0.0/10, which is shared for NAT"),
            [127, ..] => (8, "127.0.0.0/8, which is for loopback"),
            [169, 254, ..] => (16, "169.254.0.0/16, which is link-local"),
            [172, 16..=31, ..] => (12, "172.16.0.0/12, which is private"),
            [192, 0, 0, _] => (24, "192.0.0.0/24, which is for IETF protocols"),
            [192, 0, 2, _] => (24, "192.0.2.0/24, which is for documentation"),
            [192, 168, ..] => (16, "192.168.0.0/16, which is private"),
            [198, 18..=19, ..] => (15, "198.18.0.0/15, which is for benchmarks"),
            [198, 51, 100, _] => (24, "198.51.100.0/24, which is for documentation"),
            [203, 0, 113, _] => (24, "203.0.113.0/24, which is for documentation"),
            [224..=255, ..] => (3, "224.0.0.0/3, which is multicast or reserved"),
            _ => return None,
        }
    } else {
        match top {
            [0x20, 1, 0, 2] if prefix.range()[0] << 32 >> 112 == 0 => (48, "2001:2::/48, which is for benchmarks"),
            [0x20, 1, 0, 0x10..=0x1f] => (28, "2001:10::/28, which was for ORCHID"),
            [0x20, 1, 0x0d, 0xb8] => (32, "2001:db8::/32, which is for documentation"),
            [0x3f, 0xff, 0..=0x0f, _] => (20, "3fff::/20, which is for documentation"),
            [0x20..=0x3f, ..] => return None,
            _ => (3, "space outside 2000::/3, which is not global unicast"),
        }
    };
    (prefix.length >= length).then_some(block)
}

fn bogon_prefix(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    let direction = offer.direction;
    let is_upstream = direction.relationship()?.is_upstream();
    let way = if offer.is_outward() { "to" } else { "from" };
    first(routes, |Route { prefix, .. }| {
        let longest = if prefix.family == Family::IPV4 { 24 } else { 48 };
        let draft = if let Some(block) =
            special_purpose(prefix).filter(|_| !offer.policy.neighbors.listed_space.covers(prefix))
        {
            draft!(detail, "a route {way} {} is in {block}", neighbor(direction))
        } else if prefix.length > longest
            && is_upstream
            && !is_blackhole(offer.communities)
            && !is_confined(offer.communities)
        {
            draft!(detail, "a prefix {way} {} is longer than /{longest}", neighbor(direction))
        } else if prefix.length == 0 && direction.sender_relationship() != Some(Role::PROVIDER) {
            draft!(detail, "a default route was sent {way} {}", neighbor(direction))
        } else {
            return None;
        };
        (!offer.is_echo()).then_some(draft)
    })
}

#[cfg(test)]
mod tests {
    use super::super::scenes::*;
    use crate::engine::testing::*;

    /// The prefixes of one UPDATE that break a rule.
    #[track_caller]
    fn faulty(wire: &Wire, rule: &str, update: &Update, prefixes: &str) -> String {
        let prefixes: Vec<&str> = prefixes.split(' ').collect();
        let findings = wire.findings(&[update.clone().prefixes(&prefixes).bytes()]);
        let prefixes = findings.iter().filter(|finding| finding.rule == rule).flat_map(|finding| &finding.prefixes);
        bgp_inspect_wire::words::join(prefixes, " ")
    }

    #[test]
    fn prefix_not_allowed() {
        let all = "11.0.1.0/24 12.0.1.0/24 12.0.0.0/15 14.0.0.0/16 0.0.0.0/0 2a00::/48";
        let faulty = |wire: Wire, path| faulty(&wire, "prefix-not-allowed", &update(path), all);
        assert_eq!(faulty(from(900), "900 5"), "11.0.1.0/24 12.0.0.0/15 14.0.0.0/16 0.0.0.0/0 2a00::/48");
        assert_eq!(faulty(to(700), "64500 64500"), "12.0.1.0/24 12.0.0.0/15 0.0.0.0/0");
        assert_eq!([faulty(to(700), "64500 900"), faulty(to(900), "64500"), faulty(from(700), "700")], [""; 3]);
        let own_list = from(900).with("[[router]]\naddresses = '192.0.2.1'\nprefixes = ['0.0.0.0/0']");
        assert_eq!(faulty(own_list, "900"), "2a00::/48");
    }

    #[test]
    fn prefix_hijack() {
        let all = "11.0.0.0/16 11.0.9.0/24 11.0.0.0/8 13.0.0.0/24 2a00:0:1::/48";
        let faulty = |wire: Wire, path| faulty(&wire, "prefix-hijack", &update(path), all);
        for path in ["700 666", "700 5 64500 666", "700 {64500}", "700 65001"] {
            assert_eq!(faulty(from(700), path), "11.0.0.0/16 11.0.9.0/24 2a00:0:1::/48");
        }
        assert_eq!(faulty(from(700), "700 900 5"), "11.0.0.0/16 2a00:0:1::/48");
        assert_eq!(faulty(from(555), "555"), "11.0.0.0/16 11.0.9.0/24 2a00:0:1::/48");
        assert_eq!(
            [faulty(from(700), "700 5 64500"), faulty(from(700), "700 64500 5"), faulty(to(700), "64500 5")],
            [""; 3]
        );
        let finding = from(700).finding(update("700 666").prefixes(&["11.0.1.0/24"]));
        assert_eq!(finding.message, "AS666 originates a part of our 11.0.0.0/16");
    }

    #[test]
    fn bogon_prefix() {
        let special = "10.1.0.0/16 172.31.0.0/16 224.0.0.0/4 2001:db8::/32 fc00::/7";
        let rest = "172.32.0.0/16 10.0.0.0/7 198.51.100.0/24 13.0.0.0/25 0.0.0.0/0 2001:2:1::/48 2a01::/49 ::/0";
        let faulty = |wire: Wire, update: Update, prefixes| faulty(&wire, "bogon-prefix", &update, prefixes);
        assert_eq!(
            [faulty(from(900), update("900"), special), faulty(to(900), update("64500"), special)],
            [special; 2]
        );
        assert_eq!(faulty(from(700), update("700"), rest), "13.0.0.0/25 2a01::/49");
        assert_eq!(faulty(to(800), update("64500"), rest), "13.0.0.0/25 0.0.0.0/0 2a01::/49 ::/0");
        assert_eq!(faulty(from(900), update("900"), rest), "0.0.0.0/0 ::/0");
        assert_eq!(faulty(to(900), update("64500"), rest), "");
        for community in [0xffff_029a, 0xffff_ff01] {
            assert_eq!(faulty(from(700), update("700").community(community), rest), "");
        }
        assert_eq!(faulty(from(555).roles(3, 0), update("555"), special), "");
    }
}
