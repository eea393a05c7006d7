//! Where the programs can be attached.

/// Where a program sees arriving packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Auto,
    Xdp,
    XdpGeneric,
    Tc,
}

impl Hook {
    pub const ALL: [Self; 4] = [Self::Auto, Self::Xdp, Self::XdpGeneric, Self::Tc];

    /// The name in the settings.
    pub fn name(self) -> &'static str {
        ["auto", "xdp", "xdp-generic", "tc"][self as usize]
    }
}

impl core::fmt::Display for Hook {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.pad(self.name())
    }
}
