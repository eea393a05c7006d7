//! The fixes on routers that the tests cannot run. They come from documentation, and have not been tried on a device.
//!
//! A router is named only where a documented command mends the fault.

use self::Vendor::{Eos, Ios, IosXr, Junos, NxOs};
use super::Rule;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vendor {
    Junos,
    Ios,
    IosXr,
    NxOs,
    Eos,
}

impl Vendor {
    pub fn name(self) -> &'static str {
        match self {
            Junos => "Junos",
            Ios => "IOS",
            IosXr => "IOS XR",
            NxOs => "NX-OS",
            Eos => "EOS",
        }
    }

    /// The vendor's key in JSON.
    pub fn key(self) -> &'static str {
        match self {
            Junos => "junos",
            Ios => "ios",
            IosXr => "ios_xr",
            NxOs => "nx_os",
            Eos => "eos",
        }
    }
}

/// The routers that share a fix, and the fix.
pub type VendorFix = (&'static [Vendor], &'static str);

const BRIEF: VendorFix = (&[Junos], "Add `brief` to the route under `routing-options aggregate` or `generate`.");

const FIXES: &[(&str, &[VendorFix])] = &[
    (
        "confed-segment-external",
        &[
            (&[Junos], "Take this neighbour's AS out of `routing-options confederation members`."),
            (
                &[Ios],
                "Remove `neighbor X route-server-client`, and check that its AS is not in `bgp confederation peers`.",
            ),
            (&[IosXr, Eos], "Take this neighbour's AS out of `bgp confederation peers`."),
            (&[NxOs], "Take this neighbour's AS out of `confederation peers`."),
        ],
    ),
    (
        "confed-sequence-missing",
        &[
            (&[Junos], "Set `routing-options confederation ID members [ AS … ]`, with the neighbour's AS in the list."),
            (
                &[Ios, IosXr, Eos],
                "Add the neighbour's AS to `bgp confederation peers`, and set `bgp confederation identifier`.",
            ),
            (&[NxOs], "Add the neighbour's AS to `confederation peers`, and set `confederation identifier`."),
        ],
    ),
    (
        "confed-boundary-unknown",
        &[
            (&[Junos], "Nothing on the router. `bgp-inspect config import` reads `show configuration`."),
            (
                &[Ios, IosXr, NxOs, Eos],
                "Nothing on the router. `bgp-inspect config import` reads `show running-config`.",
            ),
        ],
    ),
    (
        "confed-open-mismatch",
        &[
            (&[Junos], "List every member AS, and no other, in `routing-options confederation members`."),
            (&[Ios, IosXr, Eos], "List the other member AS numbers, and no others, in `bgp confederation peers`."),
            (&[NxOs], "List the other member AS numbers, and no others, in `confederation peers`."),
        ],
    ),
    (
        "confed-member-leak",
        &[
            (
                &[Junos],
                "Add `brief` to the aggregate route, and give `as-path-prepend` only the identifier towards outsiders.",
            ),
            (
                &[Ios, NxOs, Eos],
                "Remove `as-set` from `aggregate-address`, and give `set as-path prepend` only the identifier towards \
                 outsiders.",
            ),
            (
                &[IosXr],
                "Remove `as-set` from `aggregate-address`, and give `prepend as-path` only the identifier towards \
                 outsiders.",
            ),
        ],
    ),
    (
        "confed-id-not-first",
        &[
            (&[Junos], "Look for an `as-path-prepend` of another AS in the export policy."),
            (&[Ios], "Remove `neighbor X route-server-client`."),
        ],
    ),
    ("confed-first-as-mismatch", &[(&[Ios], "Remove `neighbor X route-server-client`.")]),
    (
        "confed-segment-misplaced",
        &[
            (&[Ios, NxOs, Eos], "Move `set as-path prepend` from sessions between members to those with outsiders."),
            (&[IosXr], "Move `prepend as-path` from sessions between members to those with outsiders."),
        ],
    ),
    (
        "confed-unknown-member",
        &[
            (&[Junos], "Compare `routing-options confederation members` on each member with the real list."),
            (&[Ios, IosXr, Eos], "Compare `bgp confederation peers` on each member with the real list."),
            (&[NxOs], "Compare `confederation peers` on each member with the real list."),
        ],
    ),
    (
        "confed-segment-without-confed",
        &[
            (&[Junos], "Delete any `routing-options confederation`."),
            (&[Ios, IosXr, Eos], "Remove any `bgp confederation identifier` and `bgp confederation peers`."),
            (&[NxOs], "Remove any `confederation identifier` and `confederation peers`."),
        ],
    ),
    ("as-set", &[BRIEF, (&[Ios, IosXr, NxOs, Eos], "Remove `as-set` from `aggregate-address`.")]),
    (
        "as-confed-set",
        &[
            BRIEF,
            (&[Ios, IosXr], "Remove `as-confed-set` and `as-set` from `aggregate-address`."),
            (&[NxOs, Eos], "Remove `as-set` from `aggregate-address`."),
        ],
    ),
    (
        "set-in-as4-path",
        &[BRIEF, (&[Ios, IosXr, NxOs, Eos], "Remove `as-set` from `aggregate-address` on the aggregating router.")],
    ),
    (
        "aggregate-without-atomic",
        &[(&[Junos], "Add `as-path atomic-aggregate` to the route under `routing-options aggregate`.")],
    ),
];

pub fn vendor_fixes(rule: &Rule) -> &'static [VendorFix] {
    FIXES.iter().find(|(id, _)| *id == rule.id).map_or(&[], |(_, fixes)| fixes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::RuleIndex;

    #[test]
    fn each_fix_belongs_to_a_rule_and_names_a_router_once() {
        for (id, fixes) in FIXES {
            assert_eq!(vendor_fixes(RuleIndex::named(id).unwrap().rule()), *fixes);
            let vendors: Vec<_> = fixes.iter().flat_map(|(vendors, _)| *vendors).map(|vendor| vendor.key()).collect();
            assert_eq!(vendors.iter().collect::<std::collections::BTreeSet<_>>().len(), vendors.len(), "{id}");
            assert!(fixes.iter().all(|(_, fix)| fix.ends_with('.')), "{id}");
        }
    }
}
