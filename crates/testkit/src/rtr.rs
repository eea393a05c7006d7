//! What an RPKI cache sends.

use std::net::IpAddr;

use crate::octets;

/// A cache's PDUs in one version, with the session id 7.
#[derive(Clone, Copy)]
pub struct Rtr(pub u8);

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

impl Rtr {
    pub fn pdu(self, kind: u8, field: u16, body: &[u8]) -> Vec<u8> {
        [&[self.0, kind][..], &field.to_be_bytes(), &words(&[8 + body.len() as u32]), body].concat()
    }

    pub fn notify(self, serial: u32) -> Vec<u8> {
        self.pdu(0, 7, &words(&[serial]))
    }

    pub fn vrp(self, is_announced: bool, prefix: &str, max_length: u8, asn: u32) -> Vec<u8> {
        let (address, length) = prefix.split_once('/').expect("a prefix");
        let address: IpAddr = address.parse().expect("an address");
        let head = [is_announced.into(), length.parse().expect("a length"), max_length, 0];
        self.pdu(if address.is_ipv4() { 4 } else { 6 }, 0, &[&head[..], &octets(address), &words(&[asn])].concat())
    }

    pub fn aspa(self, is_announced: bool, customer: u32, providers: &[u32]) -> Vec<u8> {
        self.pdu(11, u16::from(is_announced) << 8, &[words(&[customer]), words(providers)].concat())
    }

    /// In the layout of draft 10, for IPv4.
    pub fn older_aspa(self, is_announced: bool, customer: u32, providers: &[u32]) -> Vec<u8> {
        let head = u32::from(is_announced) << 24 | providers.len() as u32;
        self.pdu(11, 0, &[words(&[head, customer]), words(providers)].concat())
    }

    pub fn error(self, code: u16, text: &str) -> Vec<u8> {
        self.pdu(10, code, &[&words(&[0, text.len() as u32]), text.as_bytes()].concat())
    }

    /// A Cache Response, these PDUs, and an End of Data with the refresh, retry and expire times.
    pub fn response(self, serial: u32, timers: [u32; 3], records: &[Vec<u8>]) -> Vec<u8> {
        let end = [words(&[serial]), words(if self.0 == 0 { &[] } else { &timers })].concat();
        [self.pdu(3, 7, &[]), records.concat(), self.pdu(7, 7, &end)].concat()
    }
}
