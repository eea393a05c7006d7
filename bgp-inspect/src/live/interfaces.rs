//! The names of the interfaces that link-local sessions are seen on.

use bgp_inspect_ebpf::maps::Key;
use foldhash::HashMap;

use crate::tcp::needs_interface;
use crate::zone::Interface;

#[derive(Default)]
pub struct InterfaceNames(HashMap<u32, Interface>);

impl InterfaceNames {
    /// `None` if a connection's addresses mean the same on every interface.
    #[inline]
    pub fn of(&mut self, key: &Key, index: u32) -> Option<&Interface> {
        let look_up = || {
            nix::net::if_::if_indextoname(index)
                .map_or(Interface::numbered(index), |name| Interface::new(name.as_bytes()))
        };
        needs_interface(key).then(|| &*self.0.entry(index).or_insert_with(look_up))
    }

    /// An interface may have been renamed, or its index given to another.
    pub fn forget(&mut self) {
        self.0.clear();
    }
}
