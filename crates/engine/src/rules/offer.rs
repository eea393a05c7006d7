//! What the rules look at that judge each route of an UPDATE by itself, and how they are run.

use std::ops::Range;

use bgp_inspect_wire::attribute::COMMUNITIES;
use bgp_inspect_wire::{AsPath, Asn, Block, Blocks, PathAttributes, Prefix, Route, SegmentType, WidthReading};

use super::judge::Readable;
use super::{Check, Detail, FindingDraft, Policy, Rule, RuleIndex, RuleSet, Verdict};
use crate::session::{Direction, Kind};
use crate::settings::Settings;

/// The first of some routes that break a rule in the same way. The rule is asked again about those after them.
pub type Faulty = Option<(Range<usize>, FindingDraft)>;

/// The first route that a test finds a fault in.
#[inline]
pub fn first(routes: &[Route], mut test: impl FnMut(Route) -> Option<FindingDraft>) -> Faulty {
    routes.iter().enumerate().find_map(|(place, route)| Some((place..place + 1, test(*route)?)))
}

/// The sessions by which a route that we send has come into our network, as far as the tables show.
#[derive(Default)]
pub struct Ingresses<'a> {
    pub upstream: Option<&'a Direction>,
    pub downstream: bool,
    /// By a session of unknown relationship, or from one of our routers whose own input is not seen.
    pub unknown: bool,
    /// No table shows the route any more, and it was a leak when one did.
    pub was_leak: bool,
}

/// What the route tables can add about the routes of one direction. The defaults are for where there are none.
pub trait Surroundings {
    /// Whether the route that this one replaces had a fault.
    fn had(&self, _route: Route, _rule: &Rule) -> bool {
        true
    }

    /// The less specific routes, the longest first, each with its path. `None` if routes are not kept.
    fn covering(&self, _prefix: Prefix) -> Option<Vec<(Prefix, AsPath<'_>)>> {
        None
    }

    fn ingresses(&self, _route: Route, _offer: &Offer<'_>) -> Ingresses<'_> {
        Ingresses { was_leak: true, ..Ingresses::default() }
    }

    /// Whether the sender's tables hold all that it can have got from an AS, directly or through our other routers.
    fn hold_all_from(&self, _neighbor: Asn, _prefix: Prefix) -> bool {
        false
    }

    /// The route is to be judged again when what its sender receives changes.
    fn watch(&self, _route: Route) {}

    fn count_unchecked(&self) {}
}

/// For putting a fault into words that was found earlier.
pub struct NoTables;

impl Surroundings for NoTables {}

/// The attributes that some unicast routes share, with their session.
#[derive(Clone, Copy)]
pub struct Offer<'a> {
    pub policy: &'a Policy,
    pub direction: &'a Direction,
    pub path: AsPath<'a>,
    /// The value of COMMUNITIES.
    pub communities: &'a [u8],
    pub tables: &'a dyn Surroundings,
}

/// The blocks whose routes these rules judge.
#[inline]
pub fn offered<'a>(blocks: &Blocks<'a>) -> impl Iterator<Item = Block<'a>> {
    Block::announced(blocks).filter(|block| block.family.is_unicast())
}

impl<'a> Offer<'a> {
    /// `None` if the path cannot be read. `scratch` is room for it after merging AS4_PATH.
    #[inline]
    pub fn in_update(
        policy: &'a Policy,
        direction: &'a Direction,
        Readable { update, width, .. }: Readable<'a>,
        tables: &'a dyn Surroundings,
        scratch: &'a mut Vec<u8>,
    ) -> Option<Self> {
        let path = update.merged_path(width.width(), scratch).filter(|_| width != WidthReading::Ambiguous(None))?;
        Some(Self { policy, direction, path, communities: update.get(COMMUNITIES).unwrap_or_default(), tables })
    }

    pub fn in_table(
        policy: &'a Policy,
        direction: &'a Direction,
        attributes: &PathAttributes<'a>,
        tables: &'a dyn Surroundings,
    ) -> Self {
        Self { policy, direction, path: attributes.path, communities: attributes.communities[0], tables }
    }

    /// Gives each route its verdict, unless all are clean.
    #[inline]
    pub fn judge(&self, rules: RuleSet, routes: &[Route], verdicts: &mut Vec<Verdict>) {
        for rule in rules.iter() {
            let Check::Routes(check) = rule.rule().check else { continue };
            let mut done = 0;
            while done < routes.len()
                && let Some((faulty, draft)) = check(self, &routes[done..], Detail::Verdict)
            {
                verdicts.resize(routes.len(), Verdict::CLEAN);
                for verdict in &mut verdicts[done..][faulty.clone()] {
                    verdict.add(rule, &draft, self.policy);
                }
                done += faulty.end;
            }
        }
    }

    /// What a rule says of the first of these routes that breaks it.
    pub fn draft(&self, rule: RuleIndex, routes: &[Route]) -> Option<FindingDraft> {
        let Check::Routes(check) = rule.rule().check else { return None };
        Some(check(self, routes, Detail::Full).filter(|_| !routes.is_empty())?.1)
    }

    #[inline]
    pub fn settings(&self) -> &'a Settings {
        &self.policy.settings
    }

    /// Whether outsiders know us by this number.
    #[inline]
    pub fn is_ours(&self, asn: Asn) -> bool {
        let shown = self.direction.border.as_ref().and_then(|border| self.direction.speaker(border.ours).presented);
        Some(asn) == self.settings().asn || Some(asn) == shown || self.policy.neighbors.aliases.contains(&asn)
    }

    /// Whether we send the routes to an outsider. If the sender is not known, a path that leads with our AS shows that.
    #[inline]
    pub fn is_outward(&self) -> bool {
        self.direction.is_outward().unwrap_or_else(|| {
            let sender = self.direction.sender.public.or_else(|| self.path.leading(SegmentType::Sequence));
            self.direction.kind == Kind::External && sender.is_some_and(|asn| self.is_ours(asn))
        })
    }

    /// The path of a route that we send, from where it entered our network.
    pub fn outside_hops(&self) -> impl Iterator<Item = Asn> + Clone {
        self.path.sequence().skip_while(|asn| self.is_ours(*asn) || self.settings().is_member(*asn))
    }

    /// Whether the sender only returns what it got from the receiver, which FRR does and every receiver ignores.
    #[inline]
    pub fn is_echo(&self) -> bool {
        let Direction { sender, receiver, .. } = self.direction;
        let before = self.path.sequence().find(|asn| Some(*asn) != sender.presented);
        before.is_some() && before == receiver.presented && self.direction.kind == Kind::External
    }

    /// The origin that the receiver sees, and that an outsider would (RFC 6811 §2, RFC 8893 §4).
    #[inline]
    pub fn origin(&self) -> Option<Asn> {
        self.path.origin(self.direction.sender.public)
    }
}
