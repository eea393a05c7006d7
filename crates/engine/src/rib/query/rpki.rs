//! Origin validation (RFC 6811) against the JSON that Routinator and rpki-client write.

use std::io::Read;

use bgp_inspect_wire::Asn;
use foldhash::HashMap;
use ipnet::IpNet;
use serde::Deserialize;

use crate::records::Impact;

#[derive(Deserialize)]
struct Export {
    roas: Vec<Roa>,
}

#[derive(Deserialize)]
struct Roa {
    asn: Origin,
    prefix: IpNet,
    #[serde(rename = "maxLength")]
    max_length: Option<u8>,
}

/// rpki-client writes a number and Routinator `"AS64500"`.
#[derive(Deserialize)]
#[serde(untagged)]
enum Origin {
    Number(u32),
    Text(String),
}

#[derive(Debug, thiserror::Error)]
pub enum VrpError {
    #[error("it is not a list of VRPs: write one with `routinator vrps -f json` or `rpki-client -j`")]
    Json(#[from] serde_json::Error),
    #[error("{0}: {1}")]
    Origin(IpNet, <Asn as std::str::FromStr>::Err),
}

pub struct Vrps(HashMap<IpNet, Vec<(Asn, u8)>>);

impl Vrps {
    pub fn read(json: impl Read) -> Result<Self, VrpError> {
        let export: Export = serde_json::from_reader(json)?;
        let mut vrps: HashMap<IpNet, Vec<(Asn, u8)>> = HashMap::default();
        for roa in export.roas {
            let asn = match roa.asn {
                Origin::Number(number) => Asn(number),
                Origin::Text(text) if text.trim_start_matches("AS") == "0" => Asn(0),
                Origin::Text(text) => text.parse().map_err(|problem| VrpError::Origin(roa.prefix, problem))?,
            };
            vrps.entry(roa.prefix.trunc()).or_default().push((asn, roa.max_length.unwrap_or(roa.prefix.prefix_len())));
        }
        Ok(Self(vrps))
    }

    /// No VRP matches a route with no origin, and one for AS 0 matches nothing.
    fn state(&self, prefix: IpNet, origin: Option<Asn>) -> &'static str {
        let covering = std::iter::successors(Some(prefix), IpNet::supernet).filter_map(|cover| self.0.get(&cover));
        let matches =
            covering.flatten().map(|&(asn, max)| asn.0 != 0 && Some(asn) == origin && prefix.prefix_len() <= max);
        matches.max().map_or("not-found", |valid| if valid { "valid" } else { "invalid" })
    }

    pub fn annotate(&self, impact: &mut Impact) {
        for route in &mut impact.routes {
            route.rpki = Some(self.state(impact.prefix, route.origin_as).to_owned());
            route.rpki_after = Some(self.state(impact.prefix, route.aggregation.brief_origin).to_owned());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn states_follow_rfc_6811_in_both_dialects() {
        let json = r#"{"metadata":{},"roas":[{"asn":"AS700","prefix":"10.0.0.0/8","maxLength":16,"ta":"x"},
            {"asn":0,"prefix":"2001:db8::/32","maxLength":48,"expires":1}]}"#;
        let vrps = Vrps::read(json.as_bytes()).unwrap();
        let state = |prefix: &str, origin: Option<u32>| vrps.state(prefix.parse().unwrap(), origin.map(Asn));
        assert_eq!(state("10.1.0.0/16", Some(700)), "valid");
        assert_eq!(state("10.1.0.0/17", Some(700)), "invalid");
        assert_eq!(state("10.1.0.0/16", None), "invalid");
        assert_eq!(state("2001:db8::/32", Some(0)), "invalid");
        assert_eq!(state("11.0.0.0/8", None), "not-found");
    }
}
