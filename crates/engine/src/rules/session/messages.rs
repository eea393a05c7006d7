//! Headers, OPEN, ROUTE-REFRESH and NOTIFICATION.

use bgp_inspect_wire::header::{HEADER_LEN, MARKER_LEN};
use bgp_inspect_wire::{Notification, header, is_malformed_marker};

use crate::rules::prelude::*;

pub static OPEN_INVALID: Rule = Rule {
    id: "open-invalid",
    severity: Some(Error),
    reference: "RFC 4271 §6.2",
    action: Action::SessionReset,
    needs: &[need::SENDER_OPEN],
    text: Text {
        what: "An OPEN has a wrong version, a hold time of 1 or 2, AS 0, two AS numbers that disagree, \
            an identifier that is 0 or the same at both \
            ends of an internal session, an optional parameter that is broken or unknown, or a capability of the wrong length.",
        why: "The receiver refuses the session.",
        cause: "A copied configuration with the same router id, or a router with no IPv4 address to take one from.",
        frr: "Set a unique `bgp router-id`, and a hold time of 0 or at least 3 in `timers bgp`.",
        bird: "Set a unique `router id`, and a `hold time` of 0 or at least 3.",
        false_alarm: "No. Routers in different ASes may share an identifier (RFC 6286), and that does not raise it.",
    },
    ..Rule::checking(Check::Open(open_invalid))
};

fn open_invalid(opening: &Opening<'_>, detail: Detail) -> Option<FindingDraft> {
    let open = opening.open;
    let one_as = opening.direction.kind == Internal;
    Some(match open.hold_time {
        _ if open.version != 4 => draft!(detail, "the OPEN is for BGP version {}", open.version),
        seconds @ (1 | 2) => draft!(detail, "a hold time of {seconds} s is not allowed"),
        _ if open.asn == Asn(0) => draft!(detail, "the OPEN claims AS 0"),
        _ if ![open.asn, Asn::TRANS].contains(&open.two_octet_asn()) => {
            draft!(
                detail,
                "the OPEN claims {} in its AS field, and {} in its capability",
                open.two_octet_asn(),
                open.asn
            )
        }
        _ if open.id.is_unspecified() => draft!(detail, "the BGP identifier is 0"),
        _ if open.broken => draft!(detail, "the lengths of the optional parameters do not add up"),
        _ if let Some(kind) = open.unknown_parameter => {
            draft!(detail, "the optional parameter of type {kind} is unknown")
        }
        _ if let Some((code, length)) = open.misfit => {
            draft!(detail, "capability {code} cannot have a length of {length}")
        }
        _ if one_as && opening.earlier?.id == open.id => {
            draft!(detail, "both ends have the BGP identifier {}", open.id)
        }
        _ => return None,
    })
}

pub static HEADER_MALFORMED: Rule = Rule {
    id: "header-malformed",
    severity: Some(Error),
    reference: "RFC 4271 §6.1",
    action: Action::SessionReset,
    text: Text {
        what: "A message header has a bad marker, length or type, in a stream with no gap.",
        why: "The receiver cannot find the next message, and resets the session.",
        cause: "The message before it had a wrong length, or something other than BGP is talking to the port.",
        frr: "Upgrade the sender, or filter the port so that only neighbours reach it.",
        bird: "Upgrade the sender, or filter the port so that only neighbours reach it.",
        false_alarm: "If a mirror damaged the bytes or a segment was forged: checksums are not verified, as offloads \
            leave them wrong.",
    },
    ..Rule::checking(Check::Header(header_malformed))
};

#[expect(clippy::unnecessary_wraps, reason = "every check has this signature")]
fn header_malformed(head: &[u8; HEADER_LEN], detail: Detail) -> Option<FindingDraft> {
    let length = u16::from_be_bytes([head[16], head[17]]);
    let kind = head[18];
    Some(if head[..MARKER_LEN] != [0xff; MARKER_LEN] {
        draft!(detail, "a message does not begin with the marker")
    } else if kind == header::KEEPALIVE || header::plausible(4096, kind) {
        draft!(detail, "a message of type {kind} cannot be {length} bytes long")
    } else {
        draft!(detail, "message type {kind} does not exist")
    })
}

pub static MESSAGE_TOO_LONG: Rule = Rule {
    id: "message-too-long",
    severity: Some(Error),
    reference: "RFC 8654 §4",
    action: Action::SessionReset,
    needs: &[need::RECEIVER_OPEN],
    text: Text {
        what: "A message is over 4,096 bytes, and the receiver did not offer to take extended messages.",
        why: "The receiver resets the session, and does so again each time the route is sent.",
        cause: "A route has gathered too many communities or AS numbers, and the sender does not check the size.",
        frr: "Upgrade the receiver, as current FRR offers extended messages, or trim the communities in a route map.",
        bird: "Set `enable extended messages` at both ends, or trim the communities in the export filter.",
        false_alarm: "No.",
    },
    ..Rule::checking(Check::Message(message_too_long))
};

fn message_too_long(whole: &Whole<'_>, detail: Detail) -> Option<FindingDraft> {
    let length = whole.message.len();
    let receiver = whole.direction.receiver.open.as_ref()?;
    // No OPEN may be longer, whatever was offered.
    let allowed = (receiver.capabilities.extended_messages || receiver.broken) && whole.message[18] != header::OPEN;
    (length > 4096 && !allowed)
        .then(|| draft!(detail, "a message of {length} bytes is over the receiver's limit of 4096"))
}

pub static REFRESH_MALFORMED: Rule = Rule {
    id: "refresh-malformed",
    severity: Some(Error),
    reference: "RFC 7313 §5",
    action: Action::SessionReset,
    needs: &[need::SENDER_OPEN, need::RECEIVER_OPEN],
    text: Text {
        what: "The marker that begins or ends an enhanced route refresh has a body that is not four bytes long.",
        why: "The receiver resets the session, and does so again at each refresh.",
        cause: "A fault in the sender's software.",
        frr: "Upgrade the sender. Until then, refresh nothing on this session.",
        bird: "Upgrade the sender. Until then, `enable route refresh off` keeps it from being asked.",
        false_alarm: "No. It is raised only if both ends offered enhanced route refresh.",
    },
    ..Rule::checking(Check::Message(refresh_malformed))
};

fn refresh_malformed(whole: &Whole<'_>, detail: Detail) -> Option<FindingDraft> {
    let ends = [&whole.direction.sender, &whole.direction.receiver];
    let is_agreed = ends.iter().all(|end| end.capabilities().is_some_and(|offer| offer.enhanced_refresh));
    (is_agreed && is_malformed_marker(whole.message))
        .then(|| draft!(detail, "a refresh marker has a body of {} bytes, and not 4", whole.message.len() - HEADER_LEN))
}

pub static NOTIFICATION: Rule = Rule {
    id: "notification",
    severity: Some(Warning),
    reference: "RFC 4271 §4.5",
    action: Action::SessionReset,
    text: Text {
        what: "A router closed the session with a NOTIFICATION.",
        why: "Every route of the session is withdrawn. The finding decodes the reason, and names an earlier \
            finding, and the route that carried the fault, if those can have caused it.",
        cause: "The error code gives the reason. A Cease that an operator chose is only info. A Cease for a prefix limit, \
            lack of resources, BFD or no stated reason is graver.",
        frr: "`show bgp neighbors X` gives the last reset and its reason.",
        bird: "`show protocols all NAME` gives the last error.",
        false_alarm: "No. The text of a shutdown message is whatever the sender chose to write.",
    },
    ..Rule::checking(Check::Message(notification))
};

fn notification(whole: &Whole<'_>, detail: Detail) -> Option<FindingDraft> {
    let notification = Notification::parse(whole.message).filter(|_| whole.message[18] == header::NOTIFICATION)?;
    Some(match super::causes::of(&notification, whole) {
        _ if notification.is_chosen() => {
            FindingDraft { effect: Some((Info, Action::SessionReset)), ..draft!(detail, "{notification}") }
        }
        Some(rule) => FindingDraft { follows: Some(rule), ..draft!(detail, "{notification}, after {rule}") },
        None => draft!(detail, "{notification}"),
    })
}

#[cfg(test)]
mod tests {
    use crate::engine::testing::*;

    #[test]
    fn open_invalid() {
        let breaks: [fn(&mut Open); 8] = [
            |open| open.capabilities.extend([1, 3, 0, 1, 1]),
            |open| open.capabilities.extend([64, 3, 0, 120, 0]),
            |open| open.capabilities.extend([2, 1, 0]),
            |open| open.version = 3,
            |open| open.hold_time = 2,
            |open| open.asn = 0,
            |open| open.id = "0.0.0.0".parse().unwrap(),
            |open| open.capabilities.extend([70, 9]),
        ];
        for change in breaks {
            assert_eq!(rules(&from_outsider().sender_open(change).findings(&[])), ["open-invalid"]);
        }
        let same_id = |open: &mut Open| open.id = "192.0.2.2".parse().unwrap();
        assert_eq!(rules(&internal().sender_open(same_id).findings(&[])), ["open-invalid"]);
        assert!(from_outsider().sender_open(same_id).findings(&[]).is_empty());
        assert!(from_outsider().sender_open(|open| open.hold_time = 0).findings(&[]).is_empty());
        from_outsider().sender_open(|open| open.extended = true).raises(update("64496 {200000}"), &["as-set"]);
    }

    #[test]
    fn header_malformed_is_reported_once_and_the_stream_goes_on() {
        for bad in [vec![0x55; 40], message(9, &[]), message(4, &[0]), message(2, &[0])] {
            let found = from_outsider().findings(&[bad, update("64496 {1}").bytes(), keepalive()]);
            assert_eq!(rules(&found), ["header-malformed", "as-set"]);
        }
        assert!(
            from_outsider()
                .findings(&[message(5, &[0, 1, 0, 1]), message(6, &[]), message(128, &[0, 1, 0, 1])])
                .is_empty()
        );
    }

    #[test]
    fn an_open_may_have_an_unknown_capability_and_no_unknown_parameter() {
        assert!(from_outsider().offering(&[200, 3, 1, 2, 3]).findings(&[]).is_empty());
        let mut bench = Bench::new("");
        let odd = message(1, &[4, 0, 7, 0, 90, 192, 0, 2, 1, 3, 9, 1, 0]);
        bench.feed(Tcp::v4(40000).greet([odd, open(8, "192.0.2.2").bytes()]));
        assert_eq!(bench.finish()[0].message, "the optional parameter of type 9 is unknown");
    }

    #[test]
    fn refresh_malformed() {
        let agreed = from_outsider().offering(ENHANCED_REFRESH);
        for subtype in [1, 2] {
            let long = [message(5, &[0, 1, subtype, 1, 0])];
            assert_eq!(rules(&agreed.findings(&long)), ["refresh-malformed"]);
            assert!(from_outsider().findings(&long).is_empty());
        }
        assert!(agreed.findings(&[begin_refresh(), message(5, &[0, 1, 0, 1, 1, 64, 0, 0])]).is_empty());
    }

    #[test]
    fn message_too_long() {
        let long = update("64496").attribute(0xc0, 8, &[1; 5000]);
        from_outsider().raises(long.clone(), &["message-too-long"]);
        from_outsider()
            .sender_open(|open| open.capabilities.extend([6, 0]))
            .raises(long.clone(), &["message-too-long"]);
        from_outsider().receiver_open(|open| open.capabilities.extend([6, 0])).raises(long, &[]);
    }

    #[test]
    fn a_notification_follows_only_what_can_have_caused_it() {
        let follows = |side: usize, code: [u8; 2], after: u64| {
            let (mut bench, mut tcp) = from_outsider().start();
            bench.feed([tcp.send(0, &update("64496 {1}").bytes())]);
            bench.wait(after);
            bench.feed([tcp.send(side, &message(3, &code))]);
            bench.finish().pop().unwrap().follows.is_some()
        };
        assert!(follows(1, [3, 11], 100) && follows(1, [3, 10], 100));
        assert!(!follows(0, [3, 11], 100), "the offender's own complaint is about something else");
        assert!(!follows(1, [4, 0], 100), "a hold timer");
        assert!(!follows(1, [3, 8], 100), "a next hop");
        assert!(!follows(1, [3, 11], 600_000), "ten minutes later");
    }

    #[test]
    fn notification_is_decoded_and_linked() {
        let found = between_members().answered(&[update("700").bytes()], &[message(3, &[3, 11])]);
        assert_eq!(found[1].message, "UPDATE Message Error: Malformed AS_PATH (3/11), after confed-sequence-missing");
        let cease = &from_outsider().findings(&[message(3, b"\x06\x02\x05hi\x1b[m")])[0];
        assert_eq!(cease.severity.to_string(), "info");
        assert_eq!(cease.message, r#"Cease: Administrative Shutdown (6/2), saying "hi\u{1b}[m""#);
    }
}
