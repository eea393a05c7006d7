//! The records between a Cache Response and its End of Data. They are gathered aside, so that a transfer which fails
//! changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bgp_inspect_wire::Asn;

use super::pdu::{Aspa, Fault, Layout, code};
use crate::vrps::VrpList;
use crate::{Records, Vrp};

/// The VRPs, ASPAs and providers that one cache may have, and that one transfer may name. The whole RPKI has about a million.
const MAX_RECORDS: usize = 10_000_000;

/// The providers by customer, and by whether the record is for IPv6 alone.
type AspaRecords = BTreeMap<(Asn, bool), Vec<Asn>>;

/// What a cache has said up to an End of Data.
#[derive(Clone, Default)]
pub struct Held {
    pub records: Arc<Records>,
    aspas: AspaRecords,
}

enum VrpChanges {
    Whole(VrpList),
    /// Each with whether it is announced.
    Since(Arc<Records>, BTreeMap<Vrp, bool>),
}

pub struct Transfer {
    vrps: VrpChanges,
    aspas: AspaRecords,
    announced_aspas: BTreeSet<(Asn, bool)>,
    size: usize,
}

pub fn duplicate(vrp: Vrp) -> Fault {
    Fault::new(code::DUPLICATE, format!("the VRP {vrp} was announced twice"))
}

impl Transfer {
    /// The answer to a Reset Query begins from nothing.
    pub fn new(before: Option<Held>) -> Self {
        let (vrps, aspas, size) = match before {
            Some(Held { records, aspas }) => {
                let size = records.vrps.len() + aspas.values().map(|providers| 1 + providers.len()).sum::<usize>();
                (VrpChanges::Since(records, BTreeMap::new()), aspas, size)
            }
            None => (VrpChanges::Whole(VrpList::default()), AspaRecords::new(), 0),
        };
        Self { vrps, aspas, announced_aspas: BTreeSet::new(), size }
    }

    fn grow(&mut self, by: usize) -> Result<(), Fault> {
        self.size += by;
        if self.size > MAX_RECORDS {
            return Err(Fault::new(code::INTERNAL_ERROR, "there are over ten million records"));
        }
        Ok(())
    }

    pub fn vrp(&mut self, vrp: Vrp, is_announced: bool) -> Result<(), Fault> {
        let unknown = || Fault::new(code::UNKNOWN_WITHDRAWAL, format!("the VRP {vrp} was withdrawn and not announced"));
        match &mut self.vrps {
            VrpChanges::Whole(list) if is_announced => list.push(vrp),
            VrpChanges::Whole(_) => return Err(unknown()),
            VrpChanges::Since(before, changes) => {
                if changes.insert(vrp, is_announced).unwrap_or_else(|| before.vrps.contains(vrp)) == is_announced {
                    return Err(if is_announced { duplicate(vrp) } else { unknown() });
                }
            }
        }
        self.grow(1)
    }

    /// An announcement replaces the customer's earlier record.
    pub fn aspa(&mut self, Aspa { layout, customer, is_ipv6, providers, is_announced }: Aspa) -> Result<(), Fault> {
        let key = (customer, is_ipv6);
        self.grow(1 + providers.len())?;
        if is_announced {
            self.aspas.insert(key, providers);
            self.announced_aspas.insert(key);
            return Ok(());
        }
        // To change a record, StayRTR 0.5 announces the new one and then withdraws the old.
        let is_of_earlier = layout == Layout::ByFamily
            && self.announced_aspas.contains(&key)
            && self.aspas.get(&key) != Some(&providers);
        if is_of_earlier || self.aspas.remove(&key).is_some() {
            return Ok(());
        }
        Err(Fault::new(code::UNKNOWN_WITHDRAWAL, format!("the ASPA of {customer} was withdrawn and not announced")))
    }

    /// Fails with a VRP that came twice, which in a whole transfer shows only once they are sorted.
    pub fn finish(self) -> Result<Held, Vrp> {
        let aspas = self.aspas.iter().map(|((customer, _), providers)| (*customer, providers)).collect();
        let records = match self.vrps {
            VrpChanges::Since(before, changes) if changes.is_empty() && before.aspas == aspas => before,
            VrpChanges::Since(before, changes) => {
                Arc::new(Records { vrps: before.vrps.changed(changes.into_iter()), aspas })
            }
            VrpChanges::Whole(list) => match list.finish() {
                (vrps, None) => Arc::new(Records { vrps, aspas }),
                (_, Some(repeated)) => return Err(repeated),
            },
        };
        Ok(Held { records, aspas: self.aspas })
    }
}
