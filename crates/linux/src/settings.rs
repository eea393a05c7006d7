//! What the kernel programs are told.

use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_ebpf::session::Offer;
use bgp_inspect_wire::Asn;
use ipnet::IpNet;

/// Where and how to watch.
#[derive(Clone, Debug)]
pub struct TapSettings {
    pub interfaces: Vec<String>,
    pub span: bool,
    pub hook: Hook,
    pub port: u16,
    pub ring_size: u32,
}

/// The operator's network, for the four rules that the kernel decides.
pub struct Network {
    pub asn: Option<Asn>,
    /// The confederation's identifier, unless a member has the same number.
    pub identifier: Option<Asn>,
    pub members: Vec<Asn>,
    /// What the router at each address would say in its OPEN.
    pub routers: Vec<(IpNet, Offer)>,
}
