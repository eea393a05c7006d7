//! Findings and alerts as they are shown and stored. The field names are a public interface.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::config::Severity;
use crate::message::Asn;
use crate::message::aggregate::Aggregation;
use crate::rules::Action;
use crate::session::{Link, Source};
use crate::time::Time;
use crate::words::{counted, join};

/// Who sent to whom.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ends {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub session_kind: Cow<'static, str>,
    pub kind_source: Option<Source>,
    pub src_as: Option<Asn>,
    pub dst_as: Option<Asn>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub src_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dst_name: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vlans: Vec<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vni: Option<u32>,
}

impl Ends {
    pub fn of(link: &Link) -> Self {
        Self {
            src: link.sender.address,
            dst: link.receiver.address,
            session_kind: link.kind.name().into(),
            kind_source: link.kind_source,
            src_as: link.sender.presented,
            dst_as: link.receiver.presented,
            src_name: link.sender.name().map(str::to_owned),
            dst_name: link.receiver.name().map(str::to_owned),
            vlans: link.scope.vlans(),
            vni: link.scope.vni(),
        }
    }

    /// `VLAN 10.20 VNI 5`, or nothing.
    pub fn scope(&self) -> String {
        let vlans = (!self.vlans.is_empty()).then(|| format!("VLAN {}", join(&self.vlans, ".")));
        join(vlans.into_iter().chain(self.vni.map(|vni| format!("VNI {vni}"))), " ")
    }
}

/// `192.0.2.2 (AS64500) → 192.0.2.3 (AS64496), external`
impl fmt::Display for Ends {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = |address: IpAddr, name: &Option<String>, asn: Option<Asn>| {
            let about = join(name.iter().cloned().chain(asn.map(|asn| asn.to_string())), ", ");
            if about.is_empty() { address.to_string() } else { format!("{address} ({about})") }
        };
        let (src, dst) = (end(self.src, &self.src_name, self.src_as), end(self.dst, &self.dst_name, self.dst_as));
        write!(f, "{src} → {dst}, {}", self.session_kind)?;
        if self.kind_source == Some(Source::Inferred) {
            f.write_str(" (inferred)")?;
        }
        match self.scope() {
            scope if scope.is_empty() => Ok(()),
            scope => write!(f, ", {scope}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Agent,
    Kernel,
}

/// One rule broken by one message or table entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub time: Time,
    pub rule: Cow<'static, str>,
    pub severity: Severity,
    #[serde(flatten)]
    pub ends: Ends,
    pub as_path: Option<String>,
    pub prefixes: Vec<IpNet>,
    /// One for each prefix, if any of them is a VPN route.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub route_distinguishers: Vec<Option<String>>,
    pub families: Vec<String>,
    pub action: Action,
    pub reference: Cow<'static, str>,
    pub source: Tier,
    pub message: String,
    /// For a NOTIFICATION, the rule of the finding before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<Cow<'static, str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<Box<Aggregation>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Firing,
    Resolved,
}

/// One rule on one direction of a session, or a way in which the sensor is blind.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alert {
    pub state: State,
    pub rule: Cow<'static, str>,
    pub severity: Severity,
    #[serde(flatten)]
    pub ends: Option<Ends>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// The times of its first and latest finding, and of its end.
    pub first: Time,
    pub last: Time,
    pub resolved: Option<Time>,
    pub findings: u64,
    /// The routes that are announced with the fault now, and whether that count is certain.
    pub prefixes: u64,
    pub exact: bool,
    pub examples: Vec<IpNet>,
    pub as_path: Option<String>,
    pub action: Action,
    pub reference: Cow<'static, str>,
    pub message: String,
}

pub const EXAMPLES: usize = 5;

impl Alert {
    pub fn from_finding(finding: &Finding) -> Self {
        Self {
            ends: Some(finding.ends.clone()),
            examples: finding.prefixes.iter().copied().take(EXAMPLES).collect(),
            as_path: finding.as_path.clone(),
            action: finding.action,
            reference: finding.reference.clone(),
            ..Self::new(finding.rule.clone(), finding.severity, finding.message.clone(), finding.time)
        }
    }

    pub fn new(rule: Cow<'static, str>, severity: Severity, message: String, time: Time) -> Self {
        Self {
            state: State::Firing,
            rule,
            severity,
            ends: None,
            interface: None,
            first: time,
            last: time,
            resolved: None,
            findings: 0,
            prefixes: 0,
            exact: true,
            examples: Vec::new(),
            as_path: None,
            action: Action::None,
            reference: "".into(),
            message,
        }
    }

    /// The same for as long as it is the same fault in the same place.
    pub fn identity(&self) -> String {
        let place = self.ends.as_ref().map(|ends| format!("{} {} {}", ends.src, ends.dst, ends.scope()));
        format!("{} {}", self.rule, place.as_deref().or(self.interface.as_deref()).unwrap_or_default())
    }

    /// One line that says it all, for a pager.
    pub fn headline(&self) -> String {
        let state = if self.state == State::Firing { self.severity.to_string() } else { "resolved".to_owned() };
        let place = self.ends.as_ref().map_or(String::new(), |ends| format!(" {ends}"));
        let routes = match self.examples.first().filter(|_| self.prefixes != 0) {
            Some(example) => format!(" ({}, such as {example})", counted(self.prefixes, "prefix")),
            None => String::new(),
        };
        format!("{state} {}{place}: {}{routes}", self.rule, self.message)
    }
}

/// What is needed to show an alert's cause in a packet analyser.
#[derive(Debug)]
pub struct Evidence {
    pub link: Arc<Link>,
    pub message: Box<[u8]>,
}
