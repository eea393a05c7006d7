//! Routes that are well formed, and that the operator's policy or the RPKI says should not be there.

pub mod leaks;
pub mod prefixes;
pub mod rpki;

#[cfg(test)]
mod scenes {
    use crate::engine::testing::Wire;

    /// We have the provider 700, the peer 800, and the customers 900 and 64999.
    pub const NEIGHBORS: &str = "asn = 64500
        members = [65001, 65002]
        prefixes = ['11.0.0.0/16', '2a00::/32']
        transit-free = [174]
        neighbor = [
            { asn = 700, relationship = 'provider' }, { asn = 800, relationship = 'peer' },
            { asn = 900, relationship = 'customer', prefixes = ['12.0.0.0/16', '11.0.9.0/24', '198.51.100.0/24'] },
            { asn = 64999, relationship = 'customer', prefixes = ['14.0.0.0/16'] },
        ]\n";

    pub fn to(neighbor: u32) -> Wire {
        Wire::new(NEIGHBORS, 64500, neighbor)
    }

    pub fn from(neighbor: u32) -> Wire {
        Wire::new(NEIGHBORS, neighbor, 64500)
    }
}
