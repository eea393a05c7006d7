//! Route leaks (RFC 7908): routes that go from one provider or peer to another.

use bgp_inspect_wire::Route;
use bgp_inspect_wire::capability::Role;

use crate::rules::prelude::*;

pub static ROUTE_LEAK: Rule = Rule {
    id: "route-leak",
    severity: Some(Error),
    reference: "RFC 7908 §3",
    kinds: &[External],
    needs: &[need::RELATIONSHIP, |direction, _| {
        (!direction.is_to_upstream()).then_some("it is for what we send to a provider, a peer or a route server")
    }],
    harm: "the receiver can pass the routes on, and we then carry other networks' traffic",
    outlasts_doubt: true,
    text: Text {
        what: "We send a provider, a peer or a route server a route that came from one of those.",
        why: "We become a transit network between them. The traffic can fill our links, and reaches its destination \
            late or never.",
        cause: "An export filter is missing, or it lists customers' prefixes and lets them out wherever they came from.",
        frr: "Tag customers' routes with a community on import, and set `neighbor X route-map M out` with a map that \
            permits only those and your own. `neighbor X local-role` on every external session does the same.",
        bird: "Tag customers' routes with a community on import, and accept only those and your own in the `export \
            filter`. `local role` on every external session does the same.",
        false_alarm: "If a relationship is set wrongly, or a peer is given transit by agreement: call that peer a \
            customer, or silence the prefixes. A route that only returns to the AS that it came from is no leak, \
            and nor is our own with a poisoned path.",
    },
    ..Rule::checking(Check::Routes(route_leak))
};

fn route_leak(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    let Offer { direction, tables, policy, .. } = *offer;
    let source = offer.outside_hops().next().filter(|source| Some(*source) != direction.receiver.presented)?;
    if offer.origin().is_some_and(|origin| offer.is_ours(origin)) {
        return None;
    }
    let leak =
        |from: &dyn Fn() -> String| draft!(detail, "a route from {} was sent to {}", from(), neighbor(direction));
    let known = policy.neighbors.of(source);
    let is_upstream = known.upstream().is_some();
    if let Some(role) = known.upstream().filter(|_| !known.is_downstream()) {
        return Some((0..routes.len(), leak(&|| format!("our {} {source}", role.name())).blaming(AS_PATH)));
    }
    let may_be_hidden = policy.neighbors.has_route_server();
    if known.is_downstream() && !is_upstream && !may_be_hidden {
        return None;
    }
    let is_customer = known.is_downstream() && !is_upstream;
    first(routes, |route| {
        let found = tables.ingresses(route, offer);
        let is_unseen = found.upstream.is_none() && !found.downstream && !found.unknown;
        if is_upstream || found.upstream.is_some() || found.was_leak || (is_unseen && may_be_hidden && !is_customer) {
            tables.watch(route);
        }
        let is_only_way = || !found.unknown && (!known.is_downstream() || tables.hold_all_from(source, route.prefix));
        match found.upstream {
            _ if found.downstream => None,
            Some(ingress) if is_only_way() => {
                Some(leak(&|| format!("{} at {}", neighbor(ingress), ingress.sender.address)))
            }
            _ if found.was_leak => Some(leak(&|| "upstream".to_owned())),
            None if is_customer => None,
            _ => {
                tables.count_unchecked();
                None
            }
        }
    })
}

pub static ROUTE_LEAK_RECEIVED: Rule = Rule {
    id: "route-leak-received",
    severity: Some(Warning),
    reference: "RFC 7908 §3",
    kinds: &[External],
    needs: &[need::RELATIONSHIP, |direction, _| {
        (!direction.is_from_customer()).then_some("it is for what a customer sends")
    }],
    harm: "unless our import filter rejects the routes, we prefer them and pass them on",
    text: Text {
        what: "A customer's path holds, behind its own AS, one of our providers or an AS in `transit-free`.",
        why: "Such an AS is not the customer's customer, so the customer leaks its routes. We prefer a customer's \
            routes and send them to everyone.",
        cause: "The customer has a second provider, and no export filter.",
        frr: "Deny such paths with a `bgp as-path access-list` in the customer's `route-map M in`, and ask the \
            customer to filter its exports.",
        bird: "Reject `bgp_path ~ [174, 3356]`, with those numbers, in the customer's `import filter`, and ask the \
            customer to filter its exports.",
        false_alarm: "If our provider really is that customer's customer, or the customer poisons its path with \
            that AS on purpose.",
    },
    ..Rule::checking(Check::Routes(route_leak_received))
};

fn route_leak_received(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    let sender = offer.direction.sender.presented.or_else(|| offer.path.sequence().next());
    let what = |asn: Asn| {
        let known = offer.policy.neighbors.of(asn);
        let provider = (known.has(Role::PROVIDER) && !known.is_downstream()).then_some("our provider");
        provider.or(offer.settings().routing.transit_free.contains(&asn).then_some("the transit-free"))
    };
    let mut behind = offer.path.sequence().filter(|asn| Some(*asn) != sender);
    let (asn, what) = behind.find_map(|asn| Some((asn, what(asn)?))).filter(|_| !offer.is_echo())?;
    let draft = draft!(detail, "{} sent a route that it has from {what} {asn}", neighbor(offer.direction));
    Some((0..routes.len(), draft.blaming(AS_PATH)))
}

#[cfg(test)]
mod tests {
    use super::super::scenes::*;
    use crate::engine::testing::*;

    fn route(path: &str) -> Update {
        update(path).prefixes(&["12.0.0.0/24"])
    }

    #[test]
    fn route_leak() {
        let finding = to(800).finding(route("64500 64500 700 174"));
        assert_eq!(finding.message, "a route from our provider AS700 was sent to our peer AS800");
        to(700).raises(route("64500 800"), &["route-leak"]);
        to(700).raises(update("64500 800").prefixes(&["2a01::/32"]), &["route-leak"]);
        to(700).raises(route("64500 900 800"), &[]);
        to(900).raises(route("64500 700"), &[]);
        to(800).raises(route("64500 700 64500"), &[]);
        let renumbered = |sender, receiver| Wire::new(&format!("local-as = 64400\n{NEIGHBORS}"), sender, receiver);
        renumbered(64500, 800).raises(route("64500 64400 700 5"), &["route-leak"]);
        renumbered(64400, 700).raises(route("64400 64500 800"), &["route-leak"]);
        renumbered(64400, 700).raises(update("64400").prefixes(&["11.0.0.0/16"]), &[]);
        to(700).raises(route("64500 700"), &["as-loop"]);
        to(555).raises(route("64500 700"), &[]);
        to(555).roles(4, 4).raises(route("64500 700").attribute(0xc0, 35, &64500_u32.to_be_bytes()), &["route-leak"]);
        to(800).family(1, 2).raises(update("64500 700").reach(1, 2, &[192, 0, 2, 1], &[8, 12]), &[]);
    }

    #[test]
    fn route_leak_received() {
        assert!(from(900).finding(route("900 900 5 700 6")).message.ends_with("from our provider AS700"));
        from(900).raises(route("900 174"), &["route-leak-received"]);
        from(900).raises(route("900 800"), &[]);
        from(800).raises(route("800 700"), &[]);
        from(900).raises(update("900 64500 700").prefixes(&["13.0.0.0/8"]), &["as-loop"]);
        from(174).roles(3, 0).raises(route("174 174 5"), &[]);
    }
}
