//! Commands that need no sensor, and mistakes on the command line.

use crate::prelude::*;

#[test]
fn mistakes_name_their_remedy() {
    inspect("stats --socket nowhere", &[]).fails_with("bgp-inspect run -i any");
    inspect("run -i swp[", &[]).fails_with("is not a pattern");
    inspect("detach", &[]).fails_with("--pin DIR");
    inspect("detach --pin .", &[]).fails_with("mount -t bpf");
    inspect("run", &[]).fails_with("-i IFACE");
    inspect("run -i x --backlog-size 512", &[]).fails_with("1MiB to 64GiB");
    inspect("run -i x --ring-size 3MiB", &[]).fails_with("power of two");
    inspect("config check 0", &[b"asn = 64500\n\nmember = [1]"])
        .fails_with("line 3: unknown key `member`: did you mean `members`?");
    inspect("scan x --members 65001", &[]).fails_with("--asn");
    inspect("explain as_set", &[]).fails_with("did you mean `as-set`?");
    inspect("config import 0", &[b"hello"]).fails_with("show running-config");
}

#[test]
fn flags_override_the_file() {
    let outcome = inspect("config check 0 --asn AS1.10 --format json", &[b"asn = 1\nmembers = [2]"]);
    assert_eq!(
        (&outcome.records("config")[0]["asn"], &outcome.records("config")[0]["members"]),
        (&json!(65546), &json!([2]))
    );
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_disk_is_an_error() {
    let capture = workspace().join("tests/fixtures/rs-client-leak.pcap");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(Outcome::of(Command::new(binary()).arg("scan").arg(&capture).stdout(writer)).log, "");
    let full = fs::File::create("/dev/full").unwrap();
    Outcome::of(Command::new(binary()).arg("scan").arg(&capture).stdout(full)).fails_with("No space left");
}

#[test]
fn a_description_in_a_legacy_code_page_does_not_stop_an_import() {
    let text = b"router bgp 700\n neighbor 192.0.2.2 remote-as 8\n neighbor 192.0.2.2 description Z\xfcrich\n";
    assert!(inspect("config import 0", &[text]).out.contains("name = \"Z\u{fc}rich\""));
}
