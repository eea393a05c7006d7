//! The settings of a neighbour, and how it inherits them from peer groups and templates.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::parse_cluster_id;
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::words::printable;

use crate::device::Omissions;
use crate::error::{Error, Result};

/// Far more than any router allows.
const MAX_DEPTH: usize = 32;

/// Each kind has names of its own. They are in the order of precedence that IOS XR gives them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum StanzaKind {
    Neighbour,
    /// `template peer-session`, `session-group`.
    Session,
    /// `template peer-policy`, `af-group`.
    Policy,
    /// `peer-group`, `peer group`, `template peer`, `neighbor-group`.
    Group,
}

impl StanzaKind {
    pub fn of_template(keyword: &str) -> Option<Self> {
        match keyword {
            "peer-session" | "session-group" => Some(Self::Session),
            "peer-policy" | "af-group" => Some(Self::Policy),
            "peer" | "neighbor-group" => Some(Self::Group),
            _ => None,
        }
    }
}

pub type StanzaId = (StanzaKind, String);

#[derive(Clone, Copy, PartialEq)]
pub enum AsSetting {
    Number(Asn),
    /// The router's own.
    Own,
    /// Any of several, or unreadable.
    Unsettled,
}

#[derive(Clone, Default)]
pub struct Inheritable {
    pub remote_as: Option<AsSetting>,
    pub local_as: Option<AsSetting>,
    pub update_source: Option<String>,
    pub cluster_id: Option<Ipv4Addr>,
    /// `route-reflector-client`, by address family. The name is empty outside any.
    pub client: BTreeMap<String, bool>,
    pub route_server_client: bool,
    pub local_role: Option<Role>,
    /// The stanza inherits from something that the input does not define.
    pub incomplete: bool,
}

impl Inheritable {
    fn inherit(&mut self, parent: &Self, family: &str) {
        self.remote_as = self.remote_as.or(parent.remote_as);
        self.local_as = self.local_as.or(parent.local_as);
        self.update_source = self.update_source.take().or_else(|| parent.update_source.clone());
        self.cluster_id = self.cluster_id.or(parent.cluster_id);
        self.route_server_client |= parent.route_server_client;
        self.local_role = self.local_role.or(parent.local_role);
        self.incomplete |= parent.incomplete;
        for (own_family, client) in &parent.client {
            let family = if own_family.is_empty() { family } else { own_family };
            self.client.entry(family.to_owned()).or_insert(*client);
        }
    }
}

#[derive(Default)]
pub struct PeerStanza {
    pub line: usize,
    pub description: Option<String>,
    own: Inheritable,
    /// What the stanza inherits from and in which address family, with the line that says so.
    parents: BTreeMap<(StanzaId, String), usize>,
}

impl PeerStanza {
    pub fn at(line: usize) -> Self {
        Self { line, ..Self::default() }
    }

    pub fn read(&mut self, mut words: &[&str], family: &str, line: usize, omissions: &mut Omissions) {
        // FRR goes on with the settings after saying that a neighbour is an interface.
        if let ["interface", "v6only", rest @ ..] | ["interface", rest @ ..] = words {
            words = rest;
        }
        if let ["no", "peer-group" | "peer", ..] = words {
            self.parents.retain(|((kind, _), _), _| *kind != StanzaKind::Group);
        }
        let mut inherit = |kind, name: &str| self.parents.insert(((kind, name.to_owned()), family.to_owned()), line);
        // EOS goes on with the AS after the group of a range or an interface.
        if let ["peer-group", name, rest @ ..] | ["peer", "group", name, rest @ ..] = words {
            inherit(StanzaKind::Group, name);
            words = rest;
        }
        let mut number = |word: &str, what| {
            omissions.or_note(word.parse().ok(), line, what).map_or(AsSetting::Unsettled, AsSetting::Number)
        };
        let own = &mut self.own;
        match *words {
            ["inherit" | "use", keyword, name, ..] => {
                StanzaKind::of_template(keyword).and_then(|kind| inherit(kind, name));
            }
            ["description", ref text @ ..] => self.description = Some(text.join(" ")),
            ["remote-as", "internal"] => own.remote_as = Some(AsSetting::Own),
            ["remote-as", "external" | "auto" | "route-map", ..]
            | ["remote-as", _, "alternate-as", ..]
            | ["remote-as-list" | "peer-filter", ..] => own.remote_as = Some(AsSetting::Unsettled),
            ["remote-as", asn, ..] => own.remote_as = Some(number(asn, "a remote AS")),
            ["local-as", "inheritance-disable"] | ["no", "local-as", ..] => own.local_as = Some(AsSetting::Own),
            ["local-as", asn, ..] => own.local_as = Some(number(asn, "a local AS")),
            ["update-source", source] | ["local", "address", source] => own.update_source = Some(source.to_owned()),
            ["cluster-id", id] => own.cluster_id = omissions.or_note(parse_cluster_id(id).ok(), line, "a cluster id"),
            ["route-reflector-client", "inheritance-disable" | "disable"] | ["no", "route-reflector-client", ..] => {
                own.client.insert(family.to_owned(), false);
            }
            ["route-reflector-client", ..] => drop(own.client.insert(family.to_owned(), true)),
            ["local-role" | "otc-local-role", role, ..] => own.local_role = Role::named(role),
            ["no", "local-role" | "otc-local-role", ..] => own.local_role = None,
            ["route-server-client", ..] => own.route_server_client = true,
            ["no", "route-server-client", ..] => own.route_server_client = false,
            ["no", "description", ..] => self.description = None,
            ["no", "update-source", ..] => own.update_source = None,
            _ => {}
        }
    }
}

/// Works out each template once, however many inherit from it.
pub struct Inheritance<'a> {
    stanzas: &'a BTreeMap<StanzaId, PeerStanza>,
    resolved: BTreeMap<&'a StanzaId, Inheritable>,
    path: Vec<&'a StanzaId>,
}

impl<'a> Inheritance<'a> {
    pub fn new(stanzas: &'a BTreeMap<StanzaId, PeerStanza>) -> Self {
        Self { stanzas, resolved: BTreeMap::new(), path: Vec::new() }
    }

    pub fn resolve(&mut self, stanza: &'a PeerStanza, omissions: &mut Omissions) -> Result<Inheritable> {
        let mut settings = stanza.own.clone();
        for ((id, family), line) in &stanza.parents {
            let name = printable(id.1.as_bytes());
            let Some(parent) = self.stanzas.get(id) else {
                omissions.add(*line, format_args!("the group or template {}, which the input does not define", id.1));
                // The missing template would have outranked the parents that follow.
                if id.0 == StanzaKind::Session {
                    settings.remote_as.get_or_insert(AsSetting::Unsettled);
                }
                settings.incomplete = true;
                continue;
            };
            if !self.resolved.contains_key(id) {
                if self.path.contains(&id) {
                    return Err(Error::Malformed(format!("line {line}: {name} inherits from itself: break the loop")));
                }
                if self.path.len() >= MAX_DEPTH {
                    return Err(Error::Malformed(format!(
                        "line {line}: {name} is inherited through over {MAX_DEPTH} templates: shorten the chain"
                    )));
                }
                self.path.push(id);
                let resolved = self.resolve(parent, omissions)?;
                self.path.pop();
                self.resolved.insert(id, resolved);
            }
            settings.inherit(&self.resolved[id], family);
        }
        Ok(settings)
    }
}
