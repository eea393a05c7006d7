//! Writes our configuration from a router's. An entry overrides the OPENs, so what the input leaves open is left out.

mod bird;
mod cisco;
mod device;
mod dialect;
mod error;
mod junos;
mod paste;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};
use std::net::{IpAddr, Ipv4Addr};

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::is_link_local;
use bgp_inspect_wire::capability::Role;
use bgp_inspect_wire::words::{join, printable};
use ipnet::IpNet;

use self::dialect::{Dialect, WHAT_TO_GIVE};
pub use self::error::Error;
use self::error::Result;

#[derive(Clone, Default)]
struct Neighbour {
    /// As the input names the neighbour: by address, range or interface.
    key: String,
    net: Option<IpNet>,
    name: Option<String>,
    asn: Option<Asn>,
    /// The AS that we use towards the neighbour, if the input says.
    local_as: Option<Asn>,
    client: Option<bool>,
    route_server_client: Option<bool>,
    /// Our own role towards the neighbour (RFC 9234), if the input states one.
    local_role: Option<Role>,
    id: Option<Ipv4Addr>,
    /// The interface whose subnet the neighbour is in.
    link: Option<String>,
}

#[derive(Default)]
struct Found {
    name: Option<String>,
    own_as: Option<Asn>,
    identifier: Option<Asn>,
    /// Whether the router's own AS may be a member of a confederation that the input does not show.
    public_as_unknown: bool,
    members: BTreeSet<Asn>,
    /// A router need list only the members that it peers with.
    members_are_partial: bool,
    addresses: BTreeSet<IpAddr>,
    cluster_id: Option<Ipv4Addr>,
    neighbours: Vec<Neighbour>,
    notes: Vec<String>,
    /// Whether the reader has listed, by line, each neighbour that gets no entry.
    notes_name_lines: bool,
}

fn host(text: &str) -> Option<IpAddr> {
    text.split(['/', '%']).next()?.parse::<IpAddr>().ok().map(|address| address.to_canonical())
}

fn quoted(text: &str) -> String {
    toml::Value::from(printable(text.as_bytes())).to_string()
}

fn list(nets: impl IntoIterator<Item = IpNet>) -> String {
    let short =
        |net: IpNet| if net.prefix_len() == net.max_prefix_len() { net.addr().to_string() } else { net.to_string() };
    format!("[{}]", join(nets.into_iter().map(|net| quoted(&short(net))), ", "))
}

impl Neighbour {
    /// A link-local address may be another router's on the next link.
    fn network(&self) -> Option<IpNet> {
        self.net.filter(|net| !is_link_local(net.addr()))
    }

    /// What would show that two neighbours in one AS are one router, strongest first.
    fn marks(&self) -> impl Iterator<Item = (usize, Option<Asn>, String)> {
        let marks = [self.id.map(|id| id.to_string()), self.name.clone(), self.link.clone()];
        marks.into_iter().enumerate().filter_map(|(kind, mark)| Some((kind, self.asn, mark?)))
    }
}

impl Found {
    /// Takes back the numbers that hold for some sessions only. Returns the AS of this router's own entry.
    fn settle(&mut self) -> Option<Asn> {
        let own_as = self.own_as;
        let identifier = self.identifier;
        let mut uniform = true;
        let mut numbers: BTreeMap<IpNet, BTreeSet<Option<Asn>>> = BTreeMap::new();
        for neighbour in &mut self.neighbours {
            if let Some(alias) = neighbour.local_as.filter(|local| ![own_as, identifier].contains(&Some(*local))) {
                uniform = false;
                // Beside our own AS its number would give the session the wrong kind.
                neighbour.asn.take_if(|asn| *asn == alias || Some(*asn) == own_as || self.members.contains(asn));
            }
            numbers.entry(neighbour.net.unwrap_or_default()).or_default().insert(neighbour.asn);
        }
        for neighbour in &mut self.neighbours {
            neighbour.asn.take_if(|_| numbers[&neighbour.net.unwrap_or_default()].len() > 1);
            if neighbour.network().is_none() && !self.notes_name_lines {
                let key = &neighbour.key;
                self.notes.push(format!(
                    "The neighbour {key} has no address of its own here, and is known by its OPEN only."
                ));
            }
        }
        if !uniform {
            self.notes.push("Some sessions use another local AS, so this router's entry has no `asn`.".to_owned());
        }
        self.addresses.retain(|address| !is_link_local(*address) && !numbers.contains_key(&IpNet::from(*address)));
        own_as.filter(|_| uniform && !self.public_as_unknown)
    }

    /// An address that is not listed counts as no client's, so the list is whole or absent.
    fn clients(&mut self) -> Option<BTreeSet<IpNet>> {
        let mut clients = self.neighbours.iter().filter(|neighbour| neighbour.client != Some(false)).peekable();
        let any = self.neighbours.iter().any(|neighbour| neighbour.client == Some(true));
        clients.peek()?;
        let known: Option<BTreeSet<IpNet>> =
            clients.map(|neighbour| neighbour.client.and(neighbour.network())).collect();
        if known.is_none() && any {
            self.notes.push("An internal session is down or unnumbered, so `clients` was left out.".to_owned());
        }
        known
    }

    /// The key holds for all of a router's sessions, and would hide a fault towards an outsider that is no client.
    fn is_route_server(&mut self) -> bool {
        let is_inside = |asn: Asn| Some(asn) == self.own_as || self.members.contains(&asn);
        let outsiders = self.neighbours.iter().filter(|neighbour| !neighbour.asn.is_some_and(is_inside));
        let [some, others] = [true, false]
            .map(|wanted| outsiders.clone().any(|neighbour| neighbour.route_server_client == Some(wanted)));
        if some && others {
            self.notes.push(
                "Only some outside neighbours are route server clients, so `route-server` was left out.".to_owned(),
            );
        }
        some && !others
    }

    /// The neighbours that have one address, with those of one router together. A range is many routers.
    fn routers(&self) -> Vec<Vec<&Neighbour>> {
        let single =
            |neighbour: &&Neighbour| neighbour.network().is_some_and(|net| net.prefix_len() == net.max_prefix_len());
        let hosts: BTreeMap<Option<IpNet>, &Neighbour> =
            self.neighbours.iter().filter(single).map(|found| (found.net, found)).collect();
        let hosts: Vec<&Neighbour> = hosts.into_values().collect();
        let mut marked: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (index, neighbour) in hosts.iter().enumerate() {
            neighbour.marks().for_each(|mark| marked.entry(mark).or_default().push(index));
        }
        let mut router: Vec<usize> = (0..hosts.len()).collect();
        for ((kind, ..), sharing) in marked {
            // A description or a link says it only of one IPv4 and one IPv6 neighbour that nothing else sets apart.
            let is_v4 = |index: usize| matches!(hosts[index].net, Some(IpNet::V4(_)));
            let is_pair = matches!(sharing[..], [a, b] if is_v4(a) && !is_v4(b) && router[b] == b && hosts[a].id.and(hosts[b].id).is_none());
            if kind == 0 || is_pair {
                let first = router[sharing[0]];
                for index in sharing {
                    router[index] = first;
                }
            }
        }
        let mut routers: BTreeMap<usize, Vec<&Neighbour>> = BTreeMap::new();
        router
            .into_iter()
            .zip(hosts)
            .for_each(|(router, neighbour)| routers.entry(router).or_default().push(neighbour));
        routers.into_values().collect()
    }

    /// The entries are commented out, as they turn rules on that the operator should choose.
    fn write_relationships(&self, out: &mut String) -> fmt::Result {
        let is_outside =
            |asn: &Asn| ![self.own_as, self.identifier].contains(&Some(*asn)) && !self.members.contains(asn);
        let mut stated: BTreeMap<Asn, BTreeSet<String>> = BTreeMap::new();
        for neighbour in &self.neighbours {
            let Some(asn) = neighbour.asn.filter(is_outside) else { continue };
            stated.entry(asn).or_default().extend(neighbour.local_role.and_then(Role::counterpart).map(Role::key));
        }
        if !stated.is_empty() {
            let roles = join(Role::ALL.map(Role::key), ", ");
            writeln!(
                out,
                "\n## To find route leaks, take one # off each line below, and say what each AS is to us:\n## {roles}."
            )?;
        }
        for (asn, roles) in stated {
            writeln!(out, "\n# [[neighbor]]\n# asn = {}", asn.0)?;
            match &Vec::from_iter(roles)[..] {
                [] => writeln!(out, "## relationship = \"\"")?,
                [only] => writeln!(out, "# relationship = \"{only}\"")?,
                several => {
                    writeln!(out, "## It is {}: set `relationship` in its [[router]] entries.", several.join(" and "))?;
                }
            }
        }
        Ok(())
    }

    fn write(mut self, source: &str, out: &mut String) -> fmt::Result {
        let route_server = self.is_route_server();
        let entry_as = self.settle();
        let clients = self.clients();
        let asn = self.identifier.or(self.own_as).filter(|_| !self.public_as_unknown);
        writeln!(out, "# Imported from {source}.")?;
        self.notes.iter().try_for_each(|note| writeln!(out, "# {}", printable(note.as_bytes())))?;
        match asn {
            Some(asn) => writeln!(out, "asn = {}", asn.0)?,
            None => log::warn!(
                "the input does not settle which AS outsiders know, so `asn` was left out: import again with --asn, and in a confederation with --members too"
            ),
        }
        if !self.members.is_empty() && asn.is_some() {
            writeln!(out, "members = [{}]", join(self.members.iter().map(|asn| asn.0), ", "))?;
            self.own_as
                .iter()
                .filter(|own| self.members.contains(own))
                .try_for_each(|own| writeln!(out, "member-as = {}", own.0))?;
        }
        let mut names = BTreeSet::new();
        let mut entry = |out: &mut String, name: Option<&str>, addresses: String, asn: Option<Asn>| {
            out.push_str("\n[[router]]\n");
            if let Some(name) =
                name.filter(|name| !name.trim().is_empty()).map(quoted).filter(|name| names.insert(name.clone()))
            {
                writeln!(out, "name = {name}")?;
            }
            writeln!(out, "addresses = {addresses}")?;
            asn.map_or(Ok(()), |asn| writeln!(out, "asn = {}", asn.0))
        };
        if !self.addresses.is_empty() {
            entry(out, self.name.as_deref(), list(self.addresses.iter().copied().map(IpNet::from)), entry_as)?;
            self.cluster_id.iter().try_for_each(|id| writeln!(out, "cluster-id = \"{id}\""))?;
            if route_server {
                out.push_str("route-server = true\n");
            }
            clients.into_iter().try_for_each(|clients| writeln!(out, "clients = {}", list(clients)))?;
        }
        for router in self.routers() {
            let name = router.iter().find_map(|neighbour| neighbour.name.as_deref());
            entry(out, name, list(router.iter().filter_map(|neighbour| neighbour.net)), router[0].asn)?;
        }
        self.write_relationships(out)?;
        if self.members_are_partial && !self.members.is_empty() && asn.is_some() {
            out.push_str("\n[rules]\n# Remove this once `members` is complete.\nconfed-unknown-member = \"info\"\n");
        }
        Ok(())
    }
}

fn read(text: &str, asn: Option<Asn>, members: &[Asn]) -> Result<(Dialect, Found)> {
    if text.contains("BGP state:") {
        return Ok((Dialect::Bird, bird::read(text, asn, members)));
    }
    let lines = paste::lines(text)?;
    let dialect = dialect::recognise(&lines)?;
    let found = match dialect {
        Dialect::Junos => junos::read(&lines)?.into_found(asn),
        _ => cisco::read(&lines, matches!(dialect, Dialect::Frr | Dialect::LikeFrr))?.into_found(asn),
    };
    Ok((dialect, found))
}

/// `asn` and `members` come from the command line, and override what the text says.
pub fn import(text: &str, asn: Option<Asn>, members: &[Asn]) -> Result<String> {
    let (dialect, mut found) = read(text, asn, members)?;
    if found.own_as.is_none() && (dialect != Dialect::Bird || found.neighbours.is_empty()) {
        let has_others = found.notes_name_lines && !found.notes.is_empty();
        let remedy = if has_others {
            "those cannot be imported, so write `asn`, `members` and the routers by hand"
        } else {
            WHAT_TO_GIVE
        };
        return Err(Error::NoBgp(format!("no BGP settings were found outside a VRF or a view: {remedy}")));
    }
    if found.notes_name_lines && !found.notes.is_empty() {
        log::warn!("some of the input was left out: the comments at the top of the output say what and why");
    }
    if !members.is_empty() && asn.or(found.identifier).is_none() {
        return Err(Error::MembersWithoutAsn);
    }
    if !members.is_empty() {
        found.members = members.iter().copied().collect();
    }
    // An identifier alone does not say which neighbours are members.
    found.public_as_unknown |=
        found.members.is_empty() && found.identifier.is_none() && asn.is_some_and(|asn| Some(asn) != found.own_as);
    found.members_are_partial = members.is_empty();
    let in_confederation = found.identifier.is_some() || asn.is_some_and(|asn| Some(asn) != found.own_as);
    found.identifier = asn.or(found.identifier);
    if in_confederation {
        found.members.extend(found.own_as);
    }
    if !found.members.is_empty() && !found.public_as_unknown {
        found.notes.push("Add any member ASes that this router does not know of to `members`.".to_owned());
    }
    let mut out = String::new();
    found.write(dialect.name(), &mut out).expect("a string takes any text");
    Ok(out)
}

#[cfg(test)]
mod tests {
    mod cisco;
    mod frr;
    mod junos;
    mod network;

    use bgp_inspect_engine::settings::Settings;

    use super::*;

    #[test]
    fn an_empty_description_is_no_name() {
        let imported = import("router bgp 1\n neighbor 192.0.2.2 description\n", None, &[]).unwrap();
        assert_eq!(bgp_inspect_engine::engine::testing::settings(&imported).routers.entries()[0].name, None);
    }

    #[test]
    fn each_outside_as_gets_a_commented_entry_with_the_role_that_its_router_states() {
        let frr = "router bgp 700\nneighbor G peer-group\nneighbor G local-role rs-client strict-mode\n\
            neighbor 192.0.2.1 remote-as 1\nneighbor 192.0.2.1 peer-group G\nneighbor 192.0.2.2 remote-as 2\n\
            neighbor 192.0.2.3 remote-as 700\nneighbor 192.0.2.4 remote-as 4\nneighbor 192.0.2.4 local-role peer\n\
            neighbor 192.0.2.5 remote-as 4\nneighbor 192.0.2.5 local-role provider\n";
        let junos = "set routing-options autonomous-system 700\nset protocols bgp group G otc-local-role customer\n\
            set protocols bgp group G neighbor 192.0.2.1 peer-as 1\n";
        for (text, expected) in
            [(frr, &[(1, Some(Role::ROUTE_SERVER)), (2, None), (4, None)][..]), (junos, &[(1, Some(Role::PROVIDER))])]
        {
            let settings = bgp_inspect_engine::engine::testing::settings;
            let output = import(text, None, &[]).unwrap();
            assert!(settings(&output).routing.neighbors.is_empty());
            let uncommented = settings(&output[output.find("\n##").unwrap()..].replace("\n#", "\n"));
            let found = uncommented.routing.neighbors.iter().map(|(asn, terms)| (asn.0, terms.relationship));
            assert_eq!(found.collect::<Vec<_>>(), expected, "{output}");
        }
    }

    #[test]
    fn frr_peer_groups_and_vrfs_are_followed() {
        let text = "hostname edge1\ninterface eth0\n ip address 192.0.2.1/24\nexit\nrouter bgp 65001\n bgp cluster-id 7\n \
            bgp confederation identifier 64500\n bgp confederation peers 65002 1.10\n neighbor RR peer-group\n \
            neighbor RR remote-as internal\n neighbor 192.0.2.2 peer-group RR\n neighbor 2001:DB8::3 remote-as 64496\n \
            neighbor 2001:DB8::3 description big \"isp\"\n neighbor swp1 interface remote-as external\n \
            address-family ipv4 unicast\n  neighbor RR route-reflector-client\nexit\n\
            router bgp 9 vrf red\n neighbor 10.0.0.1 remote-as 8\n";
        let imported = import(text, None, &[]).unwrap();
        assert!(imported.contains("swp1") && imported.contains("VRF red"), "{imported}");
        let config = bgp_inspect_engine::engine::testing::settings(&imported);
        assert_eq!((config.asn, &config.members[..]), (Some(Asn(64500)), &[Asn(65001), Asn(65002), Asn(65546)][..]));
        assert_eq!(config.member_as, Some(Asn(65001)));
        let router = |address: &str| config.routers.find(address.parse().unwrap());
        let own = router("192.0.2.1").unwrap();
        assert_eq!((own.name.as_deref(), own.cluster_id), (Some("edge1"), Some(Ipv4Addr::new(0, 0, 0, 7))));
        assert_eq!(own.clients, Some(["192.0.2.2/32".parse().unwrap()].into_iter().collect()));
        assert_eq!(router("192.0.2.2").unwrap().asn, Some(Asn(65001)));
        assert_eq!(router("2001:db8::3").unwrap().name.as_deref(), Some("big \"isp\""));
        assert!(router("10.0.0.1").is_none());
    }

    fn imported(text: &str, flags: bool) -> Settings {
        let (asn, members) = if flags { (Some(Asn(64500)), &[Asn(65001), Asn(65002)][..]) } else { (None, &[][..]) };
        bgp_inspect_engine::engine::testing::settings(&import(text, asn, members).unwrap())
    }

    fn asn_of(config: &Settings, address: &str) -> Option<u32> {
        Some(config.routers.find(address.parse().unwrap())?.asn?.0)
    }

    /// A BIRD protocol, which is up if it has the words of a `Session:` line.
    fn protocol(peer: &str, [local, remote]: [u32; 2], session: &str, id: u8) -> String {
        let up = format!("    Neighbor ID: 10.0.0.{id}\n    Session: {session}\n    Source address: 192.0.2.1\n");
        format!(
            "p{id}{} BGP --- up 10:00:00\n  BGP state: x\n    Neighbor address: {peer}\n    Neighbor AS: {remote}\n    Local AS: {local}\n{}",
            peer.len(),
            if session.is_empty() { "" } else { &up }
        )
    }

    #[test]
    fn birds_own_as_is_the_member_in_whatever_order_it_comes() {
        let protocols = [
            protocol("192.0.2.2", [64500, 64496], "external", 2),
            protocol("192.0.2.3", [65001, 65002], "external", 3),
        ];
        for text in [protocols.concat(), format!("{}{}", protocols[1], protocols[0])] {
            assert_eq!(asn_of(&imported(&text, true), "192.0.2.1"), Some(65001));
            let unsettled = imported(&text, false);
            assert_eq!((unsettled.asn, asn_of(&unsettled, "192.0.2.1")), (None, None));
        }
        assert_eq!(asn_of(&imported(&protocols[0], true), "192.0.2.1"), None);
        assert_eq!([0, 1].map(|index| imported(&protocols[index], false).asn), [Some(Asn(64500)), None]);
    }

    #[test]
    fn a_list_of_members_is_not_guessed_or_taken_for_complete() {
        let parsed =
            |text: &str| bgp_inspect_engine::engine::testing::settings(&import(text, Some(Asn(64500)), &[]).unwrap());
        assert_eq!(parsed(&protocol("192.0.2.3", [65001, 65002], "external", 3)).asn, None);
        let chain = parsed("router bgp 65001\nbgp confederation identifier 64500\nbgp confederation peers 65002");
        assert_eq!((chain.members.len(), chain.rules.len()), (2, 1));
    }

    #[test]
    fn link_local_neighbours_and_clients_that_are_down_are_left_out() {
        let client = protocol("192.0.2.2", [65001; 2], "internal route-reflector", 2);
        let clients = |more: &str| {
            imported(&format!("{client}{more}"), true)
                .routers
                .find("192.0.2.1".parse().unwrap())
                .unwrap()
                .clients
                .is_some()
        };
        assert!(clients(&protocol("192.0.2.3", [65001, 700], "", 3)));
        assert!(!clients(&protocol("192.0.2.3", [65001; 2], "", 3)));
        assert!(!clients(&protocol("fe80::2%eth0", [65001; 2], "internal route-reflector", 3)));
        let links = protocol("fe80::2%eth0", [65001, 700], "external", 3)
            + &protocol("fe80::2%eth1", [65001, 65002], "external", 4);
        assert!(imported(&links, true).routers.find("fe80::2".parse().unwrap()).is_none());
    }

    #[test]
    fn a_vrfs_addresses_get_no_as_whether_or_not_its_interfaces_say_so() {
        for vrf in [" vrf red", ""] {
            let text = format!(
                "interface eth0\n ip address 192.0.2.1/24\ninterface eth1{vrf}\n ip address 10.1.0.1/24\ninterface eth2{vrf}\n \
                 ip address 10.2.0.1/24\nrouter bgp 700\n neighbor 192.0.2.2 remote-as 8\n neighbor 10.9.9.9 remote-as 8\n\
                 router bgp 900 vrf red\n neighbor 10.1.0.2 remote-as 900\n neighbor 10.9.9.9 remote-as 9\n"
            );
            let numbers = ["192.0.2.1", "10.1.0.1", "10.2.0.1", "10.9.9.9"]
                .map(|address| asn_of(&imported(&text, false), address));
            assert_eq!(numbers, [Some(700), None, None, None]);
        }
    }

    #[test]
    fn a_session_through_local_as_keeps_the_kind_that_its_opens_give() {
        for lines in [
            "neighbor 192.0.2.2 local-as 800",
            "neighbor G peer-group\nneighbor G local-as 800 no-prepend\nneighbor 192.0.2.2 peer-group G",
        ] {
            let text = format!(
                "router bgp 700\nbgp router-id 192.0.2.1\nneighbor 192.0.2.2 remote-as 800\n{lines}\nneighbor 192.0.2.3 remote-as 9"
            );
            assert_eq!(
                ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|address| asn_of(&imported(&text, false), address)),
                [None, None, Some(9)]
            );
        }
    }

    #[test]
    fn a_dual_stack_neighbour_is_one_entry_where_the_input_shows_it() {
        let both = "router bgp 700\nneighbor 192.0.2.2 remote-as 8\nneighbor 2001:db8::2 remote-as 8\n";
        let link = "interface eth0\nip address 192.0.2.1/24\nipv6 address 2001:db8::1/64\n";
        for (text, addresses) in [
            (format!("{both}neighbor 192.0.2.2 description x\nneighbor 2001:db8::2 description x"), 2),
            (format!("{link}{both}"), 2),
            (format!("{link}{both}neighbor 192.0.2.3 remote-as 8"), 1),
            (both.to_owned(), 1),
            (protocol("192.0.2.2", [700, 8], "external", 2) + &protocol("2001:db8::2", [700, 8], "external", 2), 2),
        ] {
            assert_eq!(
                imported(&text, false).routers.find("192.0.2.2".parse().unwrap()).unwrap().addresses.len(),
                addresses,
                "{text}"
            );
        }
    }
}
