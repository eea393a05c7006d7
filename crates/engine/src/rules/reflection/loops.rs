//! Routes that come back.

use std::net::Ipv4Addr;

use crate::rules::prelude::*;

pub static ORIGINATOR_ID_LOOP: Rule = Rule {
    id: "originator-id-loop",
    severity: Some(Info),
    reference: "RFC 4456 §8",
    action: Action::IgnoreRoute,
    needs: &[need::RECEIVER_OPEN],
    text: Text {
        what: "ORIGINATOR_ID is the receiver's own BGP identifier.",
        why: "The receiver ignores the route. That is right for its own routes, and a silent loss if two routers \
            share an identifier.",
        cause: "FRR reflects a route to the client that sent it.",
        frr: "Nothing, unless two routers have the same `bgp router-id`.",
        bird: "Nothing, unless two routers have the same `router id`.",
        false_alarm: "It is normal with FRR as the reflector.",
    },
    ..Rule::checking(Check::Route(on::OWN_ORIGINATOR, originator_id_loop))
};

fn originator_id_loop(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let id = Ipv4Addr::from_bits(subject.update.word(ORIGINATOR_ID)?);
    let looped = subject.direction.kind != External && subject.direction.receiver.id() == Some(id);
    looped.then(|| draft!(detail, "ORIGINATOR_ID is the receiver's own identifier, {id}"))
}

pub static CLUSTER_LIST_LOOP: Rule = Rule {
    id: "cluster-list-loop",
    severity: Some(Info),
    reference: "RFC 4456 §8",
    action: Action::IgnoreRoute,
    needs: &[CLUSTER_ID],
    text: Text {
        what: "CLUSTER_LIST holds the receiver's cluster id.",
        why: "The receiver ignores the route. A client that has a session to only one reflector of the cluster is \
            then unknown to the others.",
        cause: "Redundant reflectors share a cluster id and peer with each other.",
        frr: "Connect every client to every reflector of its cluster, or give each reflector its own `bgp \
            cluster-id`.",
        bird: "Connect every client to every reflector of its cluster, or give each reflector its own `rr cluster \
            id`.",
        false_alarm: "It is normal between redundant reflectors. Without `cluster-id` in a `[[router]]` entry, the \
            BGP identifier is assumed.",
    },
    ..Rule::checking(Check::Route(on::OWN_CLUSTER, cluster_list_loop))
};

const CLUSTER_ID: Need = |direction, _| {
    direction.receiver.cluster_id().is_none().then_some("the receiver's cluster id is unknown: set `cluster-id`")
};

fn cluster_list_loop(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let id = subject.direction.receiver.cluster_id().filter(|_| subject.direction.kind != External)?;
    let looped = subject.update.words(CLUSTER_LIST).any(|cluster| cluster == id.to_bits());
    looped.then(|| draft!(detail, "CLUSTER_LIST holds the receiver's cluster id, {id}"))
}

pub static CLUSTER_LIST_DUPLICATE: Rule = Rule {
    id: "cluster-list-duplicate",
    severity: Some(Warning),
    reference: "RFC 4456 §8",
    harm: "the routes go on circling among the reflectors",
    text: Text {
        what: "A cluster id appears twice in CLUSTER_LIST.",
        why: "A reflector passed on a route that it should have ignored as a loop, so loop detection is not working \
            there.",
        cause: "Policy edits the list, or a reflector does not check its own cluster id.",
        frr: "Check `bgp cluster-id` on the reflectors with that id.",
        bird: "Check `rr cluster id` on each protocol, and filters that change `bgp_cluster_list`.",
        false_alarm: "No.",
    },
    ..Rule::checking(Check::Route(on::SEVERAL_CLUSTERS, cluster_list_duplicate))
};

fn cluster_list_duplicate(subject: &Subject<'_>, detail: Detail) -> Option<FindingDraft> {
    let ids = subject.update.words(CLUSTER_LIST);
    // Real lists are a few ids long, and are compared in place. A long one is sorted, to stay fast.
    let repeated = if ids.len() <= 16 {
        ids.clone().enumerate().find(|(index, id)| ids.clone().take(*index).any(|earlier| earlier == *id))?.1
    } else {
        let mut sorted: Vec<u32> = ids.collect();
        sorted.sort_unstable();
        sorted.windows(2).find(|pair| pair[0] == pair[1])?[0]
    };
    Some(draft!(detail, "the cluster id {} repeats", Ipv4Addr::from_bits(repeated)))
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    fn reflected(originator: &str, clusters: &[&str]) -> Update {
        update("").local_pref(100).originator(originator).clusters(clusters)
    }

    #[test]
    fn originator_id_loop() {
        internal().raises(reflected("192.0.2.2", &["10.0.0.1"]), &["originator-id-loop"]);
        internal().raises(reflected("192.0.2.1", &["10.0.0.1"]), &[]);
    }

    #[test]
    fn cluster_list_loop() {
        internal().raises(reflected("10.0.0.9", &["10.0.0.1", "192.0.2.2"]), &["cluster-list-loop"]);
        let configured = internal().with("[[router]]\naddresses = '192.0.2.2'\ncluster-id = '10.0.0.1'");
        configured.raises(reflected("10.0.0.9", &["10.0.0.1"]), &["cluster-list-loop"]);
        configured.raises(reflected("10.0.0.9", &["192.0.2.2"]), &[]);
    }

    #[test]
    fn cluster_list_duplicate() {
        internal().raises(reflected("10.0.0.9", &["10.0.0.1", "10.0.0.2", "10.0.0.1"]), &["cluster-list-duplicate"]);
        internal().raises(reflected("10.0.0.9", &["10.0.0.1"; 20]), &["cluster-list-duplicate"]);
        internal().raises(reflected("10.0.0.1", &["10.0.0.1", "10.0.0.2"]), &[]);
    }
}
