//! What is odd about a path with an AS_SET, and what should be sent instead (RFC 9774 §5.2).

use std::net::Ipv4Addr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Asn;
use crate::path::{AsPath, PathSegment, SegmentType};
use crate::update::Aggregator;
use crate::words::join;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Aggregation {
    /// Sentences on what is strange about the set, such as that it holds only one AS.
    pub oddities: Vec<String>,
    pub aggregator_as: Option<Asn>,
    pub aggregator_id: Option<Ipv4Addr>,
    /// The path under consistent brief aggregation (RFC 9774 §5.2).
    pub brief_path: String,
    /// The origin AS of that path.
    pub brief_origin: Option<Asn>,
}

impl Aggregation {
    /// What tells one aggregating router's routes from another's.
    pub fn maker(&self) -> impl Ord + std::hash::Hash + use<> {
        (self.aggregator_as, self.aggregator_id, self.brief_origin)
    }

    /// `local` is the AS that the route is still inside, if it has not left the sender's. `sender` is the AS that it has left.
    pub fn diagnose(path: AsPath<'_>, aggregator: Option<Aggregator>, local: Option<Asn>, sender: Option<Asn>) -> Self {
        let of_type = |kind| path.segments().filter(move |segment| segment.kind == kind).flat_map(PathSegment::asns);
        let set: Vec<Asn> = of_type(SegmentType::Set).collect();
        let mut oddities = Vec::new();
        if set.windows(2).all(|pair| pair[0] == pair[1]) && !set.is_empty() {
            oddities.push("it holds only one AS".to_owned());
        }
        let mut sequence: Vec<Asn> = of_type(SegmentType::Sequence).collect();
        sequence.sort_unstable();
        if let Some(asn) = set.iter().find(|asn| sequence.binary_search(asn).is_ok()) {
            oddities.push(format!("{asn} is in the sequence too"));
        }
        if let Some((asn, why)) = set.iter().find_map(|asn| Some((asn, asn.reserved()?))) {
            oddities.push(format!("{asn} is reserved ({why})"));
        }

        // Cut after the last instance of the aggregating AS, or at the set if that AS is not in the path.
        let mut kept: Vec<Asn> =
            path.public().take_while(|segment| !segment.kind.is_set()).flat_map(PathSegment::asns).collect();
        let aggregator_as = aggregator.map(|aggregator| aggregator.asn);
        match kept.iter().rposition(|asn| Some(*asn) == aggregator_as) {
            Some(last) => kept.truncate(last + 1),
            None if local.is_some() && local == aggregator_as => kept.clear(),
            None => {}
        }
        // An external path cannot be empty (RFC 4271 §5.1.2).
        if kept.is_empty() && local.is_none() && !path.has_confed() {
            kept.extend(sender.or(aggregator_as));
        }
        let members = path.segments().take_while(|segment| segment.kind == SegmentType::ConfedSequence);
        let members = members.map(|segment| format!("({})", join(segment.asns().map(|asn| asn.0), " ")));
        Self {
            oddities,
            aggregator_as,
            aggregator_id: aggregator.map(|aggregator| aggregator.id),
            brief_path: join(members.chain(kept.iter().map(|asn| asn.0.to_string())), " "),
            brief_origin: kept.last().copied().or(local).or(aggregator_as),
        }
    }
}
