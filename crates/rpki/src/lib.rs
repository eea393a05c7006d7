//! What the RPKI says of a route, and the two ways in which a validator tells us. Nothing here does I/O.
//!
//! | To | Begin at |
//! | --- | --- |
//! | Validate an origin (RFC 6811) or a path (ASPA) | [`Rpki`] |
//! | Read a validator's JSON | [`Export`] |
//! | Follow a cache (RFC 8210) | [`rtr::Client`] |
//!
//! This crate is a part of bgp-inspect. It is not published, and promises no stable API.

mod aspa;
mod export;
pub mod rtr;
mod table;
mod vrps;

use std::fmt;
use std::sync::Arc;

pub use aspa::{Aspas, Flaw, Procedure, Verification};
use bgp_inspect_wire::{Asn, Prefix, Route};
pub use export::{Export, ExportError};
pub use vrps::{Validity, Vrp, Vrps};

const TOGETHER: usize = 16;

/// All that one source says.
#[derive(Default)]
pub struct Records {
    pub vrps: Vrps,
    pub aspas: Aspas,
}

impl Records {
    pub fn is_empty(&self) -> bool {
        self.vrps.is_empty() && self.aspas.is_empty()
    }
}

/// What all sources say together. A copy shares the records, and two are equal only if they share them.
#[derive(Clone)]
pub struct Rpki {
    pub records: Arc<Records>,
    /// Some source has no data, so that the lack of a record proves nothing.
    pub is_partial: bool,
}

impl Rpki {
    /// Validation does not tell sources apart (RFC 8210 §10). A source with no data is `None`.
    pub fn of(sources: impl IntoIterator<Item = Option<Arc<Records>>>) -> Self {
        let sources: Vec<_> = sources.into_iter().collect();
        let is_partial = sources.iter().any(Option::is_none);
        let unite = |all: Arc<Records>, more: Arc<Records>| {
            let aspas = all.aspas.iter().chain(more.aspas.iter()).collect();
            if aspas == all.aspas && all.vrps.differences(&more.vrps).all(|(_, is_new)| !is_new) {
                return all;
            }
            let added = all.vrps.differences(&more.vrps).filter(|(_, is_new)| *is_new);
            Arc::new(Records { vrps: all.vrps.changed(added), aspas })
        };
        Self { records: sources.into_iter().flatten().reduce(unite).unwrap_or_default(), is_partial }
    }

    /// A route whose path ends in a set has no `origin`.
    #[inline]
    pub fn validate(&self, prefix: Prefix, origin: Option<Asn>) -> Validity {
        match self.records.vrps.validate(prefix, origin) {
            Validity::NotFound if self.is_partial => Validity::Unknown,
            validity => validity,
        }
    }

    /// The state of each route. Most of a look-up is waiting for memory, so several wait at once.
    #[inline]
    pub fn validate_all(&self, routes: &[Route], origin: Option<Asn>) -> impl Iterator<Item = Validity> {
        routes.iter().enumerate().map(move |(place, route)| {
            if place % TOGETHER == 0 && routes.len() > 1 {
                routes[place..].iter().take(TOGETHER).for_each(|route| self.records.vrps.warm(route.prefix));
            }
            self.validate(route.prefix, origin)
        })
    }
}

impl PartialEq for Rpki {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.records, &other.records) && self.is_partial == other.is_partial
    }
}

impl fmt::Debug for Rpki {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} VRPs and {} ASPAs", self.records.vrps.len(), self.records.aspas.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_add_up_and_a_missing_one_leaves_doubt() {
        let source = |prefix: &str, provider: u32| {
            let json = format!(
                r#"{{"roas":[{{"asn":7,"prefix":"{prefix}"}}],"aspas":[{{"customer_asid":7,"providers":[{provider}]}}]}}"#
            );
            Some(Arc::new(Export::read(json.as_bytes()).unwrap().records))
        };
        let states = |rpki: &Rpki| {
            let prefixes = ["10.0.0.0/8", "2001:db8::/32", "11.0.0.0/8"];
            prefixes.map(|prefix| rpki.validate(Prefix::from_net(prefix.parse().unwrap()), Some(Asn(7))).name())
        };
        let both = Rpki::of([source("10.0.0.0/8", 1), source("2001:db8::/32", 2)]);
        assert_eq!(states(&both), ["valid", "valid", "not-found"]);
        assert!(both.records.aspas.iter().eq([(Asn(7), &[Asn(1), Asn(2)][..])]));
        assert_eq!(states(&Rpki::of([None, source("10.0.0.0/8", 1)])), ["valid", "unknown", "unknown"]);
        let first = source("10.0.0.0/8", 1);
        assert_eq!(Rpki::of([first.clone(), source("10.0.0.0/8", 1)]), Rpki::of([first]), "twins share one copy");
    }
}
