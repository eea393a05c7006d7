//! Origins and paths that the RPKI contradicts.

use bgp_inspect_rpki::{Procedure, Rpki, Validity, Verification};
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::words::join;
use bgp_inspect_wire::{Prefix, Route, is_blackhole};

use crate::records::Severity;
use crate::rules::prelude::*;
use crate::session::Direction;
use crate::settings::Settings;

/// The VRPs that a finding names.
const NAMED: usize = 4;
const STILL: &str = "was invalid when last known, and some RPKI data is missing now";

const RPKI: Need = |_, settings| settings.rpki.is_none().then_some("neither `rtr` nor `vrps` is set");

/// The state of a route's origin. `None` without RPKI data, and for a route that is not the Internet's.
pub fn validity(settings: &Settings, direction: &Direction, path: AsPath<'_>, prefix: Prefix) -> Option<Validity> {
    let rpki = settings.rpki.as_ref().filter(|_| prefix.family.is_unicast() && direction.zone.vrf.is_none())?;
    let local = direction.sender.public;
    let is_known = local.is_some() || path.public().next().is_some();
    Some(if is_known { rpki.validate(prefix, path.origin(local)) } else { Validity::Unknown })
}

/// The state of a unicast route's path. `None` without any ASPA, and unless the session is external and its
/// relationship is known.
#[inline]
pub fn verification(settings: &Settings, direction: &Direction, path: AsPath<'_>) -> Option<Verification> {
    let aspas = Some(&settings.rpki.as_ref()?.records.aspas).filter(|aspas| !aspas.is_empty())?;
    let role =
        direction.sender_relationship().filter(|_| direction.kind == External && direction.zone.vrf.is_none())?;
    let neighbor =
        direction.sender.presented.filter(|_| role != Role::ROUTE_SERVER && !direction.is_from_route_server());
    Some(aspas.verify(path, neighbor, if role == Role::PROVIDER { Procedure::Downstream } else { Procedure::Upstream }))
}

pub static RPKI_INVALID: Rule = Rule {
    id: "rpki-invalid",
    severity: Some(Error),
    reference: "RFC 6811 §2",
    needs: &[RPKI, need::NO_VRF],
    harm: "every network that validates origins drops the routes",
    outlasts_doubt: true,
    many_causes: true,
    text: Text {
        what: "A VRP covers the route's prefix, and none allows its origin and its length. This is an error if we \
            originate the route, a warning if we send it to an outsider or a customer sends it, and otherwise info.",
        why: "Networks that validate origins drop the route, so only a covering route still brings their traffic. \
            The route may also be a hijack.",
        cause: "The ROA names an earlier origin, or its maxLength is shorter than a more specific prefix that is announced.",
        frr: "For your own prefix, correct the ROA or withdraw the route. For others', set `rpki cache`, and deny \
            `match rpki invalid` in each `route-map M in`.",
        bird: "For your own prefix, correct the ROA or withdraw the route. For others', add `protocol rpki`, and \
            reject `roa_check(r4, net, bgp_path.last) = ROA_INVALID` in each `import filter`.",
        false_alarm: "If the data is out of date. A BLACKHOLE route that is only too long is info, and so is a \
            customer's route from a private AS, which we may remove. Our own routes are judged only where they leave our network.",
    },
    ..Rule::checking(Check::Routes(rpki_invalid))
};

/// Whether an invalid route can be more than info in this direction.
pub fn is_ours_to_mend(direction: &Direction) -> bool {
    direction.kind == External && (direction.is_outward() != Some(false) || direction.is_from_customer())
}

fn severity(offer: &Offer<'_>, is_too_long: impl FnOnce() -> bool) -> Severity {
    let is_outward = offer.is_outward();
    if !(is_outward || offer.direction.is_from_customer())
        || offer.is_echo()
        || (!is_outward && offer.origin().is_some_and(Asn::is_private))
        || (is_blackhole(offer.communities) && is_too_long())
    {
        Info
    } else if is_outward && offer.outside_hops().next().is_none() {
        Error
    } else {
        Warning
    }
}

fn is_too_long(rpki: &Rpki, prefix: Prefix, origin: Option<Asn>) -> bool {
    rpki.records.vrps.covering(prefix).iter().any(|vrp| Some(vrp.asn) == origin && vrp.asn != Asn(0))
}

fn describe(offer: &Offer<'_>, rpki: &Rpki, prefix: Prefix) -> String {
    let origin = offer.origin();
    let route =
        origin.map_or(format!("{prefix}, whose path ends in a set"), |origin| format!("{prefix} from {origin}"));
    let vrps = rpki.records.vrps.covering(prefix);
    if vrps.is_empty() {
        return format!("{route} {STILL}");
    }
    let wrong = if is_too_long(rpki, prefix, origin) { "length" } else { "origin" };
    let more = vrps.len().checked_sub(NAMED + 1).map_or(String::new(), |more| format!(" and {} more", more + 1));
    let is_kept = |(cover, path): &(Prefix, AsPath<'_>)| {
        validity(offer.settings(), offer.direction, *path, *cover) != Some(Validity::Invalid)
    };
    let remains = match offer.tables.covering(prefix).map(|covers| covers.into_iter().find(is_kept)) {
        Some(Some((cover, _))) if cover.length == 0 => "only the default route remains".to_owned(),
        Some(Some((cover, _))) => format!("the covering route {cover} remains"),
        Some(None) => "no covering route remains on this session".to_owned(),
        None => "whether a covering route remains is not known".to_owned(),
    };
    format!("the {wrong} is wrong for {route}: the VRPs allow {}{more}; {remains}", join(vrps.iter().take(NAMED), ", "))
}

fn rpki_invalid(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    let rpki = offer.settings().rpki.as_ref()?;
    // Inside a network its own space is split up at will.
    if offer.direction.kind != External && offer.path.public().next().is_none() {
        return None;
    }
    let origin = offer.origin();
    let mut faults = routes.iter().zip(rpki.validate_all(routes, origin)).map(|(route, validity)| {
        validity == Validity::Invalid || (validity == Validity::Unknown && offer.tables.had(*route, &RPKI_INVALID))
    });
    let start = faults.position(|is_invalid| is_invalid)?;
    // Only among BLACKHOLE routes can the severity differ.
    let alike = if is_blackhole(offer.communities) { 0 } else { faults.take_while(|is_invalid| *is_invalid).count() };
    let prefix = routes[start].prefix;
    let effect = Some((severity(offer, || is_too_long(rpki, prefix, origin)), Action::None));
    Some((start..start + 1 + alike, FindingDraft { effect, ..draft!(detail, "{}", describe(offer, rpki, prefix)) }))
}

pub static ASPA_INVALID: Rule = Rule {
    id: "aspa-invalid",
    severity: Some(Info),
    reference: "draft-ietf-sidrops-aspa-verification §5",
    kinds: &[External],
    needs: &[RPKI, need::NO_VRF, |direction, _| {
        direction.sender_relationship().is_none().then(|| need::no_relationship(direction))
    }],
    harm: "networks that verify paths do not use the routes",
    outlasts_doubt: true,
    many_causes: true,
    text: Text {
        what: "The path has a hop that the ASPA records rule out, given what its sender is to its receiver.",
        why: "The route has leaked, or its path is forged, or an AS has left a provider out of its ASPA.",
        cause: "Most often an incomplete ASPA. The finding names the AS whose record it is.",
        frr: "Have that AS add its provider, or have the leak mended. FRR 8.4 cannot verify paths, so until then deny \
            the hop with a `bgp as-path access-list`.",
        bird: "Have that AS add its provider, or have the leak mended. BIRD 3 can reject such routes by `aspa_check` \
            in the `import filter`.",
        false_alarm: "Often, while ASPA records are new. That is why the rule is info.",
    },
    ..Rule::checking(Check::Routes(aspa_invalid))
};

fn aspa_invalid(offer: &Offer<'_>, routes: &[Route], detail: Detail) -> Faulty {
    match verification(offer.settings(), offer.direction, offer.path) {
        Some(Verification::Invalid(flaw)) => {
            (!offer.is_echo()).then(|| (0..routes.len(), draft!(detail, "{flaw}").blaming(AS_PATH)))
        }
        Some(Verification::Unknown) | None if offer.settings().rpki.as_ref()?.is_partial => {
            first(routes, |route| offer.tables.had(route, &ASPA_INVALID).then(|| draft!(detail, "the path {STILL}")))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::scenes::*;
    use super::*;
    use crate::engine::testing::*;

    const DATA: &str = r#"{"roas":[{"asn":64500,"prefix":"11.0.0.0/16","maxLength":20},{"asn":900,"prefix":"12.0.0.0/16"}],
        "aspas":[{"customer_asid":5,"providers":[6]},{"customer_asid":700,"providers":[0]}]}"#;

    fn found(wire: &Wire, rule: &str, updates: &[Update]) -> Vec<(Severity, String)> {
        let (mut bench, mut tcp) = wire.start();
        bench.validate_with(Some(DATA));
        bench.feed(updates.iter().map(|update| tcp.send(0, &update.bytes())));
        let findings = bench.finish().into_iter().filter(|finding| finding.rule == rule);
        findings.map(|finding| (finding.severity, finding.message)).collect()
    }

    #[test]
    fn rpki_invalid() {
        let blackhole = |path| update(path).community(0xffff_029a);
        for (wire, update, prefix, expected) in [
            (to(700), update("64500"), "11.0.0.0/20", None),
            (to(700), update("(65002)"), "11.0.0.0/20", None),
            (to(700), update("64500"), "11.0.0.0/24", Some(Error)),
            (to(700), update("64500 {900}"), "11.0.0.0/16", Some(Error)),
            (to(900), update("64500 700"), "12.0.0.0/16", Some(Warning)),
            (from(900), update("900"), "12.0.0.0/17", Some(Warning)),
            (from(900), update("900"), "13.0.0.0/17", None),
            (from(64999), update("64999"), "11.0.0.0/20", Some(Info)),
            (from(900), blackhole("900"), "12.0.0.1/32", Some(Info)),
            (from(900), blackhole("900 5"), "12.0.0.1/32", Some(Warning)),
            (from(900), update("900 64500"), "11.0.0.0/24", Some(Info)),
            (from(700), update("700 900"), "12.0.0.0/17", Some(Info)),
            (internal(), update("900"), "12.0.0.0/17", Some(Info)),
            (between_members(), update("(65001)"), "11.0.0.1/32", None),
        ] {
            let found = found(&wire, "rpki-invalid", &[update.clone().prefixes(&[prefix])]);
            assert_eq!(found.first().map(|(severity, _)| *severity), expected, "{update:?} {prefix}");
        }
    }

    #[test]
    fn an_invalid_route_is_told_with_its_vrps_and_what_covers_it() {
        let wire = Wire::new("asn = 64500\nroutes = true", 64500, 700);
        let routes = [("64500 5", "11.0.0.0/16"), ("64500", "11.0.0.0/20"), ("64500", "11.0.0.0/24")];
        let found = found(&wire, "rpki-invalid", &routes.map(|(path, prefix)| update(path).prefixes(&[prefix])));
        let vrps = "the VRPs allow 11.0.0.0/16 up to /20 from AS64500";
        let expected = [
            format!("the origin is wrong for 11.0.0.0/16 from AS5: {vrps}; no covering route remains on this session"),
            format!("the length is wrong for 11.0.0.0/24 from AS64500: {vrps}; the covering route 11.0.0.0/20 remains"),
        ];
        assert_eq!(found.into_iter().map(|(_, message)| message).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn aspa_invalid() {
        let hop = "the hop AS5 → AS7 fails, as the ASPA of AS5 does not name AS7 as a provider";
        assert_eq!(found(&from(800), "aspa-invalid", &[update("800 7 5")]), [(Info, hop.to_owned())]);
        for (wire, path, is_invalid) in [
            (from(800), "800 6 5", false),
            (from(700), "700 7 5", true),
            (from(700), "700 5", false),
            (from(555), "555 7 5", false),
            (from(555).roles(1, 2), "6 5", false),
            (from(555).roles(4, 4), "6 5", true),
            (to(800), "64500 700", true),
            (to(900), "64500 700", false),
        ] {
            assert_eq!(found(&wire, "aspa-invalid", &[update(path)]).len(), usize::from(is_invalid), "{path}");
        }
    }
}
