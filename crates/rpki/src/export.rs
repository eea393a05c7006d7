//! The JSON that Routinator, rpki-client and StayRTR write. It is read as it streams by, as it is five times the size
//! of what is kept.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};

use bgp_inspect_wire::{Asn, Prefix, Time};
use ipnet::IpNet;
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::vrps::VrpList;
use crate::{Records, Vrp};

pub struct Export {
    pub records: Records,
    /// When the last of its VRPs expires, if each says when it does.
    pub expires: Option<Time>,
}

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error("it cannot be read: {0}")]
    Read(#[from] io::Error),
    #[error("it is not a list of VRPs ({0}): write one with `routinator vrps -f json` or `rpki-client -j`")]
    Json(String),
}

#[derive(Deserialize)]
#[serde(expecting = "an object with `roas`")]
struct Document {
    roas: Option<Roas>,
    aspas: Option<Vec<Aspa>>,
    /// The older form has a list for each family.
    provider_authorizations: Option<ByFamily>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ByFamily {
    ipv4: Option<Vec<Aspa>>,
    ipv6: Option<Vec<Aspa>>,
}

#[derive(Deserialize)]
struct Aspa {
    #[serde(alias = "customer_asid")]
    customer: Number,
    providers: Vec<Number>,
}

#[derive(Deserialize)]
struct Roa {
    asn: Number,
    prefix: IpNet,
    #[serde(rename = "maxLength")]
    max_length: Option<u8>,
    expires: Option<u32>,
}

/// An AS number: `64500`, `"AS64500"` or `{"asid": 64500}`. AS 0 is one too.
#[derive(Default)]
struct Number(Asn);

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Number {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an AS number")
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self, E> {
        let wrong = |_| E::invalid_value(de::Unexpected::Unsigned(number), &self);
        u32::try_from(number).map(|number| Self(Asn(number))).map_err(wrong)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        let asn = if matches!(text, "AS0" | "as0" | "0") { Ok(Asn(0)) } else { text.parse() };
        asn.map(Self).map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        struct Provider {
            asid: u32,
        }
        Ok(Self(Asn(Provider::deserialize(de::value::MapAccessDeserializer::new(map))?.asid)))
    }
}

#[derive(Default)]
struct Roas {
    list: VrpList,
    last_expiry: Option<u32>,
}

impl<'de> Deserialize<'de> for Roas {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Roas {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Roa { asn: Number(asn), prefix, max_length, expires }) = items.next_element()? {
            let prefix = Prefix::from_net(prefix);
            let vrp = Vrp { prefix, max_length: max_length.unwrap_or(prefix.length), asn };
            if !vrp.is_sound() {
                return Err(de::Error::custom(format_args!("{prefix} cannot have the maxLength {}", vrp.max_length)));
            }
            self.list.push(vrp);
            self.last_expiry = self.last_expiry.max(Some(expires.unwrap_or(u32::MAX)));
        }
        Ok(self)
    }
}

impl Export {
    /// Records that have expired are kept, as an old export is the right one for an old capture.
    pub fn read(json: impl Read) -> Result<Self, ExportError> {
        let mut json = BufReader::with_capacity(64 << 10, json);
        if json.fill_buf()?.starts_with("\u{feff}".as_bytes()) {
            json.consume(3);
        }
        let Document { roas, aspas, provider_authorizations } = serde_json::from_reader(json).map_err(|error| {
            if error.is_io() { ExportError::Read(error.into()) } else { ExportError::Json(error.to_string()) }
        })?;
        if roas.is_none() && aspas.is_none() && provider_authorizations.is_none() {
            return Err(ExportError::Json("it has no `roas`".to_owned()));
        }
        let Roas { list, last_expiry } = roas.unwrap_or_default();
        let ByFamily { ipv4, ipv6 } = provider_authorizations.unwrap_or_default();
        let record = |aspa: Aspa| (aspa.customer.0, aspa.providers.iter().map(|asn| asn.0).collect::<Vec<Asn>>());
        let aspas = [aspas, ipv4, ipv6].into_iter().flatten().flatten().map(record).collect();
        let expires = last_expiry.filter(|seconds| *seconds != u32::MAX).map(|seconds| Time::new(seconds, 0));
        Ok(Self { records: Records { vrps: list.finish().0, aspas }, expires })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_validators_dialect_gives_the_same_records() {
        let numbers = r#""roas":[{"asn":7,"prefix":"10.0.0.0/8","maxLength":16},{"asn":0,"prefix":"2001:db8::/32"}]"#;
        for json in [
            r#"{"metadata":{"generated":1},"roas":[{"asn":"AS0","prefix":"2001:db8::/32","maxLength":32,"ta":"x"},
                {"asn":"AS7","prefix":"10.0.0.0/8","maxLength":16,"source":[{"type":"roa"}]},
                {"asn":"AS7","prefix":"10.0.0.0/8","maxLength":16,"ta":"y"}],
                "aspas":[{"customer":"AS7","providers":["AS9","AS8"]}]}"#
                .to_owned(),
            format!("\u{feff}{{{numbers},\r\n\"aspas\":[{{\"customer_asid\":7,\"expires\":1,\"providers\":[8,9]}}]}}"),
            format!(
                r#"{{{numbers},"aspas":[{{"customer_asid":7,"providers":[{{"asid":8,"afi_limit":"ipv4"}},{{"asid":9}}]}}]}}"#
            ),
            format!(
                r#"{{{numbers},"provider_authorizations":{{"ipv4":[{{"customer_asid":7,"providers":[8]}}],
                "ipv6":[{{"customer_asid":7,"providers":[8,9]}}]}}}}"#
            ),
        ] {
            let Export { records, expires } = Export::read(json.as_bytes()).unwrap();
            let vrps: Vec<_> =
                crate::Vrps::default().differences(&records.vrps).map(|(vrp, _)| vrp.to_string()).collect();
            assert_eq!(vrps, ["10.0.0.0/8 up to /16 from AS7", "2001:db8::/32 up to /32 from AS0"]);
            assert!(records.aspas.iter().eq([(Asn(7), &[Asn(8), Asn(9)][..])]) && expires.is_none(), "{json}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (json, words) in [
            ("ASN,IP Prefix,Max Length", "line 1"),
            ("{}", "no `roas`"),
            ("{\"roas\":[\n{\"asn\":7,\"prefix\":\"10.0.0.0/8\",\"maxLength\":33}]}", "maxLength 33 at line 2"),
            (r#"{"roas":[{"asn":4294967296,"prefix":"10.0.0.0/8"}]}"#, "expected an AS number"),
            (r#"{"roas":[{"asn":7,"prefix":"10.0.0.0/8"},"#, "EOF"),
        ] {
            let error = Export::read(json.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(words) && error.contains("routinator vrps"), "{error}");
        }
    }
}
