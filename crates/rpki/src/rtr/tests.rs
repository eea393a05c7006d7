use std::time::Duration;

use bgp_inspect_testkit::Rtr;

use super::*;
use crate::Vrps;

const TIMERS: [u32; 3] = [30, 20, 700];
const V2: Rtr = Rtr(2);

/// Feeds a byte at a time, and puts each step into words.
fn feed(client: &mut Client, bytes: &[u8]) -> Result<Vec<String>, Failure> {
    let mut steps = Vec::new();
    for byte in bytes {
        client.receive(&[*byte]);
        while let Some(step) = client.step()? {
            steps.push(match step {
                Step::Send(query) => format!("{query:?}"),
                Step::NoData => "no data".to_owned(),
                Step::Synced { records, .. } => {
                    let none = Vrps::default();
                    let vrps = none.differences(&records.vrps).map(|(vrp, _)| vrp.to_string());
                    let aspas = records.aspas.iter().map(|(customer, providers)| format!("{customer} {providers:?}"));
                    vrps.chain(aspas).collect::<Vec<_>>().join("; ")
                }
            });
        }
    }
    Ok(steps)
}

fn asked() -> Client {
    let mut client = Client::new(NEWEST_VERSION);
    assert_eq!(client.query(), [2, 2, 0, 0, 0, 0, 0, 8]);
    client
}

/// It has these records, and has asked for changes.
fn holding(records: &[Vec<u8>]) -> Client {
    let mut client = asked();
    feed(&mut client, &[V2.response(1, TIMERS, records), V2.notify(2)].concat()).unwrap();
    client
}

#[test]
fn each_version_is_followed_through_a_change_and_a_reset() {
    for cache in (0..=2).map(Rtr) {
        let first = cache.response(1, TIMERS, &[cache.vrp(true, "10.0.0.0/8", 16, 7)]);
        let change = [cache.vrp(true, "2001:db8::/32", 48, 0), cache.vrp(false, "10.0.0.0/8", 16, 7)];
        let sent = [
            Rtr(9).notify(5),
            first.clone(),
            cache.notify(1),
            cache.notify(2),
            // A notice that comes while we wait is acted on afterwards.
            cache.notify(3),
            cache.response(2, TIMERS, &change),
            cache.pdu(8, 0, &[]),
            first,
        ];
        let expected = [
            "10.0.0.0/8 up to /16 from AS7".to_owned(),
            format!("{:?}", cache.pdu(1, 7, &[0, 0, 0, 1])),
            "2001:db8::/32 up to /48 from AS0".to_owned(),
            format!("{:?}", cache.pdu(1, 7, &[0, 0, 0, 2])),
            format!("{:?}", cache.pdu(2, 0, &[])),
            "10.0.0.0/8 up to /16 from AS7".to_owned(),
        ];
        assert_eq!(feed(&mut asked(), &sent.concat()).unwrap(), expected);
    }
}

#[test]
fn timers_stay_within_the_bounds_and_refresh_before_the_data_expires() {
    for (cache, stated, expected) in [
        (Rtr(0), TIMERS, [3600, 600, 7200]),
        (Rtr(1), TIMERS, TIMERS),
        (V2, [0, 0, u32::MAX], [1, 1, 172_800]),
        (V2, [3600, 9999, 600], [300, 7200, 600]),
    ] {
        let mut client = asked();
        client.receive(&cache.response(1, stated, &[]));
        let Ok(Some(Step::Synced { timers, .. })) = client.step() else { panic!() };
        assert_eq!(
            [timers.refresh, timers.retry, timers.expire],
            expected.map(|time| Duration::from_secs(time.into()))
        );
    }
}

#[test]
fn both_layouts_of_an_aspa_are_replaced_and_withdrawn() {
    let after = |first: Vec<u8>, then: &[Vec<u8>]| feed(&mut holding(&[first]), &V2.response(2, TIMERS, then)).unwrap();
    let replaced = ["AS7 [Asn(0), Asn(9)]"];
    assert_eq!(after(V2.aspa(true, 7, &[8]), &[V2.aspa(true, 7, &[9, 0])]), replaced);
    let older = V2.older_aspa(true, 7, &[8]);
    assert_eq!(after(older.clone(), &[V2.older_aspa(true, 7, &[9, 0]), V2.older_aspa(false, 7, &[8])]), replaced);
    assert_eq!(after(older, &[V2.older_aspa(false, 7, &[8])]), [""]);
    assert_eq!(after(V2.aspa(true, 7, &[8]), &[V2.aspa(false, 7, &[])]), [""]);
    // These bytes would also be a withdrawal in the older layout.
    assert_eq!(after(V2.aspa(true, 1, &[8, 9]), &[V2.aspa(false, 1, &[8, 9])]), [""]);
}

#[test]
fn a_faulty_pdu_gets_its_error_report_and_gives_no_data() {
    let held = V2.vrp(true, "10.0.0.0/8", 16, 7);
    for (pdu, code) in [
        (V2.vrp(true, "10.0.0.0/33", 33, 7), 0),
        (V2.vrp(true, "10.0.0.0/16", 8, 7), 0),
        (V2.vrp(true, "2001:db8::/200", 200, 7), 0),
        (V2.vrp(true, "10.0.0.1/8", 8, 7), 0),
        (vec![2, 4, 0, 0, 0xff, 0xff, 0xff, 0xff], 0),
        (vec![2, 11, 1, 0, 0, 0, 0, 3], 0),
        (V2.aspa(true, 7, &[]), 0),
        (V2.pdu(3, 7, &[]), 0),
        (V2.pdu(99, 0, &[]), 5),
        (V2.vrp(false, "11.0.0.0/8", 8, 7), 6),
        (V2.aspa(false, 7, &[]), 6),
        (held.clone(), 7),
        (Rtr(1).pdu(8, 0, &[]), 8),
    ] {
        let response = V2.response(2, TIMERS, &[V2.vrp(true, "12.0.0.0/8", 8, 7), pdu.clone()]);
        let failure = feed(&mut holding(std::slice::from_ref(&held)), &response);
        let Err(Failure::Faulty { report, text, flushes: false }) = failure else { panic!("{pdu:?}: {failure:?}") };
        let sized = |part: &[u8]| [&(part.len() as u32).to_be_bytes(), part].concat();
        assert_eq!(report, V2.pdu(10, code, &[sized(&pdu), sized(text.as_bytes())].concat()), "{text}");
    }
    let twice = feed(&mut asked(), &V2.response(1, TIMERS, &[held.clone(), held.clone()]));
    assert!(matches!(twice, Err(Failure::Faulty { report, .. }) if report[3] == 7 && report[12..].starts_with(&held)));
    assert!(matches!(feed(&mut holding(&[]), &V2.pdu(3, 8, &[])), Err(Failure::Faulty { flushes: true, .. })));
}

#[test]
fn a_caches_error_is_never_answered() {
    let answer = |pdu: Vec<u8>| feed(&mut asked(), &pdu);
    assert_eq!(answer(Rtr(1).error(4, "")), Err(Failure::Downgrade(1)));
    assert_eq!(answer(Rtr(0).error(4, "")), Err(Failure::Downgrade(0)));
    assert_eq!(answer(V2.error(1, "a\x1b[2J")), Err(Failure::Reported(r#"error 1, "a\u{1b}[2J""#.to_owned())));
    assert!(matches!(answer(vec![2, 10, 0, 0, 0, 0, 0, 1]), Err(Failure::Reported(_))));
    let later = answer([Rtr(1).error(2, ""), Rtr(1).notify(1)].concat());
    assert_eq!(later.unwrap(), ["no data".to_owned(), format!("{:?}", Rtr(1).pdu(2, 0, &[]))]);
}
