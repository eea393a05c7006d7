//! The numbers by which one header names the next.

pub mod ether {
    /// Up to this, the field is the length of an IEEE 802.3 frame.
    pub const MAX_LENGTH: u16 = 1500;
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const IPV6: u16 = 0x86dd;
    pub const VLAN: u16 = 0x8100;
    pub const QINQ: u16 = 0x88a8;
    pub const OLD_QINQ: u16 = 0x9100;
    pub const OLD_QINQ_2: u16 = 0x9200;
    pub const OLD_QINQ_3: u16 = 0x9300;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE: u16 = 0x8864;
    pub const BRIDGED: u16 = 0x6558;
    pub const ERSPAN_2: u16 = 0x88be;
    pub const ERSPAN_3: u16 = 0x22eb;
    pub const MACSEC: u16 = 0x88e5;
    /// IEEE 802.1ah and 802.1BR.
    pub const BACKBONE: u16 = 0x88e7;
    pub const E_TAG: u16 = 0x893f;
    pub const FABRICPATH: u16 = 0x8903;
    pub const CISCO_METADATA: u16 = 0x8909;
    pub const VN_TAG: u16 = 0x8926;
    pub const NEXUS_TAG: u16 = 0x8988;
    pub const ARISTA: u16 = 0xd28b;

    /// Protocols that run beside IP on routers' links, and carry none.
    #[inline(always)]
    pub fn is_control(kind: u16) -> bool {
        const NHRP: u16 = 0x2001;
        const MOP: u16 = 0x6002;
        const RARP: u16 = 0x8035;
        const PAUSE: u16 = 0x8808;
        const LACP: u16 = 0x8809;
        const PPPOE_DISCOVERY: u16 = 0x8863;
        const JUMBO_LLC: u16 = 0x8870;
        const EAPOL: u16 = 0x888e;
        const LLDP: u16 = 0x88cc;
        const PTP: u16 = 0x88f7;
        const CFM: u16 = 0x8902;
        const LOOPBACK: u16 = 0x9000;
        matches!(kind, ARP | NHRP | MOP | RARP | PAUSE | LACP | PPPOE_DISCOVERY)
            || matches!(kind, JUMBO_LLC | EAPOL | LLDP | PTP | CFM | LOOPBACK)
    }
}

pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ESP: u8 = 50;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION: u8 = 60;
    pub const MPLS: u8 = 137;
    pub const ETHERNET: u8 = 143;
}

/// UDP ports.
pub mod port {
    pub const GRE: u16 = 4754;
    pub const VXLAN: u16 = 4789;
    pub const VXLAN_GPE: u16 = 4790;
    pub const GENEVE: u16 = 6081;
    pub const MPLS: u16 = 6635;
    pub const LINUX_VXLAN: u16 = 8472;
    pub const TZSP: u16 = 37008;

    #[inline(always)]
    pub fn is_tunnel(port: u16) -> bool {
        matches!(port, GRE | VXLAN | VXLAN_GPE | GENEVE | MPLS | LINUX_VXLAN | TZSP)
    }
}
