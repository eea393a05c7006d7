//! Where a pair of addresses has its meaning: on which link, in which VLANs, in which VXLAN network or VRF.

use std::sync::Arc;

use bgp_inspect_wire::words::printable;
use serde::{Deserialize, Serialize};

/// An interface's name, or its index where a file gives no name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Interface(Arc<str>);

impl Interface {
    pub fn new(name: impl AsRef<[u8]>) -> Self {
        Self(printable(name.as_ref()).into())
    }

    pub fn numbered(index: u32) -> Self {
        Self(index.to_string().into())
    }

    pub fn name(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Zone {
    /// Both as in [`bgp_inspect_ebpf::maps::Key`].
    pub vni: u32,
    pub vlans: u64,
    /// Only for link-local addresses. Others mean the same on every interface.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<Interface>,
    /// Tells links apart where the input does not name them.
    #[serde(default)]
    pub link: u64,
    /// The distinguisher that BMP gives an instance other than the global one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vrf: Option<u64>,
}

impl Zone {
    /// Outermost first.
    pub fn vlans(&self) -> Vec<u16> {
        (0..5).rev().map(|index| (self.vlans >> (12 * index) & 0xfff) as u16).filter(|id| *id != 0).collect()
    }

    pub fn vni(&self) -> Option<u32> {
        self.vni.checked_sub(1)
    }
}
