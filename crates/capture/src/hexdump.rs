//! BGP messages written as hex: bare, in a dump with offsets and text, or in a router's log.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bgp_inspect_wire::header;
use bgp_inspect_wire::header::{HEADER_LEN, MARKER_LEN};

/// A message, or as much of it as the text holds.
#[derive(Debug, PartialEq, Eq)]
pub struct Logged {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub bytes: Vec<u8>,
    /// The length that the message's header gives.
    pub length: usize,
}

/// Words of hex that follow each other on a line, all of one width but for a shorter last one.
struct HexRun {
    first: usize,
    last: usize,
    width: usize,
    bytes: Vec<u8>,
    closed: bool,
}

/// A word's bytes, and the digits that it has to a group.
fn bytes_of(word: &str) -> Option<(Vec<u8>, usize)> {
    let word = word.trim_matches(['"', '\'']);
    let pairs: Vec<&str> = word.split([':', '-']).collect();
    // A time of day has three pairs.
    if pairs.len() > 1 && pairs.len() != 3 && pairs.iter().all(|pair| pair.len() == 2) {
        return Some((hex::decode(pairs.concat()).ok()?, 2));
    }
    let digits = word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word).replace("\\x", "");
    hex::decode(&digits).ok().filter(|bytes| !bytes.is_empty()).map(|bytes| (bytes, digits.len()))
}

fn words(line: &str) -> Vec<&str> {
    let pieces = line.split(|c: char| c.is_whitespace() || ",;[](){}=<>".contains(c));
    // A label may touch the hex, as in `data:ffff`.
    let pieces = pieces.map(|word| match word.rsplit_once(':') {
        Some((_, rest)) if rest.len() >= 2 * MARKER_LEN => rest,
        _ => word,
    });
    pieces.filter(|word| !word.is_empty()).collect()
}

fn runs(words: &[&str]) -> Vec<HexRun> {
    let mut runs: Vec<HexRun> = Vec::new();
    for (index, (bytes, width)) in words.iter().enumerate().filter_map(|(index, word)| Some((index, bytes_of(word)?))) {
        match runs.last_mut() {
            Some(run) if run.last + 1 == index && !run.closed && width <= run.width => {
                run.bytes.extend(bytes);
                run.last = index;
                run.closed = width < run.width;
            }
            _ => runs.push(HexRun { first: index, last: index, width, bytes, closed: false }),
        }
    }
    runs
}

/// The value of a line's first word, if it can be an offset.
fn offset(words: &[&str]) -> Option<usize> {
    words.first().filter(|word| (4..=8).contains(&word.len())).and_then(|word| usize::from_str_radix(word, 16).ok())
}

/// Whether lines begin with offsets that look like data: numbers that rise by a line's length.
fn has_offsets(lines: &[Vec<&str>]) -> bool {
    let offsets: Vec<usize> = lines.iter().filter_map(|words| offset(words)).collect();
    let is_step = |pair: &[usize]| matches!(pair[1].wrapping_sub(pair[0]), 8 | 16 | 32) && pair[0].is_multiple_of(8);
    let regular = offsets.len() > 1 && offsets.windows(2).all(is_step);
    regular || offsets.windows(2).any(|pair| matches!(pair, [0, 8 | 16 | 32])) || (offsets == [0] && lines.len() == 1)
}

/// Drops the column of text that dumps put after the hex, as parts of it can look like hex too.
fn without_text_column(line: &str) -> &str {
    let line = line.trim_end();
    let is_text_of = |at: usize| {
        let before = runs(&words(&line[..at]));
        let text = line[at..].trim().trim_matches('|');
        let shown = |byte: &u8| if byte.is_ascii_graphic() || *byte == b' ' { char::from(*byte) } else { '.' };
        let rendered: String = before.iter().flat_map(|run| &run.bytes).map(shown).collect();
        // The text of a short last line stands far off, and may be short or all hex.
        let apart = line[at..].starts_with("    ") || (text.len() > 2 && bytes_of(text).is_none());
        apart && rendered.trim_end().ends_with(text.trim_end())
    };
    let mut gaps = line.match_indices("  ").map(|(at, _)| at).filter(|at| line.len() < 200 && line.len() - at < 100);
    gaps.find(|at| is_text_of(*at)).map_or(line, |at| &line[..at])
}

/// The neighbour that a line names, and whether the message was sent to it.
fn neighbour(words: &[&str]) -> Option<(IpAddr, bool)> {
    let address = |word: &str| {
        // Junos adds the port after a plus sign.
        let word = word.trim_matches(['"', '\'']).split(['+', '%']).next()?;
        word.parse().or_else(|_| word.trim_end_matches([':', '.']).parse()).ok()
    };
    let is = |word: &str, names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
    let found: Vec<(usize, IpAddr)> =
        words.iter().enumerate().filter_map(|(index, word)| Some((index, address(word)?))).collect();
    // Junos writes `RECV a -> b` and `SEND a -> b`, whose arrow has lost its head to `words`.
    if let [(first, src), (second, dst)] = found[..]
        && second == first + 2
        && words[first + 1] == "-"
    {
        return Some(if words.contains(&"SEND") { (dst, true) } else { (src, false) });
    }
    let introduced = |(index, _): &&(usize, IpAddr)| {
        index.checked_sub(1).is_some_and(|before| is(words[before], &["from", "to", "neighbor", "neighbour", "peer"]))
    };
    let (index, address) = *found.iter().find(introduced).or(found.last().filter(|_| found.len() == 1))?;
    // A NOTIFICATION that was sent to a neighbour quotes what came from it.
    let answer = words.iter().any(|word| word.to_ascii_uppercase().contains("NOTIFICATION"));
    Some((address, !answer && index != 0 && is(words[index - 1], &["to"])))
}

/// Hex that runs on from line to line.
#[derive(Default)]
struct Passage {
    neighbour: Option<(IpAddr, bool)>,
    bytes: Vec<u8>,
}

/// Joins lines that a terminal has broken in the middle of a byte.
fn unwrapped(text: &str) -> String {
    let mut whole = String::new();
    for line in text.lines() {
        let last = line.split_whitespace().last().unwrap_or_default();
        let broken =
            last.len() > 2 * MARKER_LEN && last.len() % 2 == 1 && last.bytes().all(|byte| byte.is_ascii_hexdigit());
        whole.extend([line.trim_end(), if broken { "" } else { "\n" }]);
    }
    whole
}

/// A NOTIFICATION that a log gives in words: `3/11 (…) 4 bytes 40 02 …`, or `code 3 (…) subcode 11 (…), Data: 40 02 …`.
fn notification(line: &str) -> Option<Logged> {
    let words = words(&line[line.find("NOTIFICATION")?..]);
    let after = |name: &str| words.iter().position(|word| *word == name).map(|index| &words[index + 1..]);
    let codes = |word: &&str| {
        word.split_once('/').and_then(|(code, subcode)| code.parse::<u8>().ok().zip(subcode.parse().ok()))
    };
    let named = || {
        Some((
            after("code")?.first()?.parse().ok()?,
            after("subcode").map_or(Some(0), |rest| rest.first()?.parse().ok())?,
        ))
    };
    let (code, subcode) = words.iter().find_map(codes).or_else(named)?;
    let data = after("bytes").or_else(|| after("Data:")).unwrap_or_default();
    let data: Vec<u8> = data.iter().map_while(|word| bytes_of(word)).flat_map(|(bytes, _)| bytes).take(4000).collect();
    let length = HEADER_LEN + 2 + data.len();
    let bytes =
        [&[0xff; MARKER_LEN][..], &(length as u16).to_be_bytes(), &[header::NOTIFICATION, code, subcode], &data]
            .concat();
    let (src, dst) = ends(Some((neighbour(&words)?.0, words.contains(&"sent"))));
    Some(Logged { src, dst, bytes, length })
}

/// The end that wrote the log has the unspecified address. So has the other, if the log does not name it.
fn ends(neighbour: Option<(IpAddr, bool)>) -> (IpAddr, IpAddr) {
    let (other, sent) = neighbour.unwrap_or((Ipv4Addr::UNSPECIFIED.into(), false));
    let own: IpAddr = if other.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    if sent { (own, other) } else { (other, own) }
}

fn passages(text: &str) -> Vec<Passage> {
    let lines: Vec<Vec<&str>> = text.lines().map(without_text_column).map(words).collect();
    let offsets = has_offsets(&lines);
    let mut passages = vec![Passage::default()];
    let mut column = None;
    for line in &lines {
        let words = &line[usize::from(offsets && offset(line).is_some())..];
        // A date or a number in a sentence is not data.
        let is_data = |run: &HexRun| {
            let ends_line = run.last + 1 == words.len();
            run.bytes.len() >= 8 || (Some(run.first) == column && (ends_line || run.first == 0))
        };
        let all = runs(words);
        // Where every word is hex, their widths do not matter.
        let whole: Option<Vec<_>> = words.iter().map(|word| bytes_of(word)).collect();
        let data = match whole {
            Some(groups) => Some((0, groups.into_iter().flat_map(|(bytes, _)| bytes).collect())),
            None => all.into_iter().filter(is_data).max_by_key(|run| run.bytes.len()).map(|run| (run.first, run.bytes)),
        };
        let named = neighbour(words).filter(|named| passages.last().is_some_and(|last| last.neighbour != Some(*named)));
        if named.is_some() {
            passages.push(Passage { neighbour: named, bytes: Vec::new() });
        }
        if let Some(((first, bytes), passage)) = data.filter(|(_, bytes)| !bytes.is_empty()).zip(passages.last_mut()) {
            column = Some(first);
            passage.bytes.extend(bytes);
        }
    }
    passages
}

/// Where the next message begins: at the last sixteen of a run of ones, unless its length begins with ones too.
fn next_marker(bytes: &[u8]) -> Option<usize> {
    let start = bytes.windows(MARKER_LEN).position(|window| window == [0xff; MARKER_LEN])?;
    let last = start + bytes[start + MARKER_LEN..].iter().take_while(|byte| **byte == 0xff).count();
    let is_header = |at: &usize| bytes[*at..].first_chunk().and_then(header::parse).is_some();
    Some((last.saturating_sub(2).max(start)..=last).rev().find(is_header).unwrap_or(last))
}

/// The whole messages in a text. If it has none, the NOTIFICATIONs that it describes.
pub fn messages(text: &str) -> Vec<Logged> {
    let mut found = Vec::new();
    for Passage { neighbour, bytes } in passages(&unwrapped(text)) {
        let (src, dst) = ends(neighbour);
        let mut rest = &bytes[..];
        while let Some(start) = next_marker(rest) {
            rest = &rest[start..];
            let length = rest.first_chunk().and_then(header::parse).map_or(HEADER_LEN, |(length, _)| length as usize);
            // A message that the log cut short is followed by the next one's header.
            let is_header = |at: &usize| rest[*at..].first_chunk().and_then(header::parse).is_some();
            let adds_up = rest.get(length..).is_some_and(|after| after.is_empty() || after.starts_with(&[0xff; 2]));
            let next = (HEADER_LEN..length.min(rest.len())).filter(|_| !adds_up).find(is_header);
            let (message, after) = rest.split_at(next.unwrap_or(length).min(rest.len()));
            found.push(Logged { src, dst, bytes: message.to_vec(), length });
            rest = after;
        }
    }
    if found.is_empty() { text.lines().filter_map(notification).collect() } else { found }
}

#[cfg(test)]
mod tests {
    use super::*;
    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }
    use bgp_inspect_testkit::{keepalive, update};

    fn lines(bytes: &[u8], size: usize, group: usize, line: impl Fn(usize, String, &[u8]) -> String) -> String {
        let each = |(index, chunk): (usize, &[u8])| {
            line(index * size, chunk.chunks(group).map(hex::encode).collect::<Vec<_>>().join(" "), chunk)
        };
        bytes.chunks(size).enumerate().map(each).collect::<Vec<_>>().join("\n")
    }

    fn shown(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| if (0x20..0x7f).contains(byte) { char::from(*byte) } else { '.' }).collect()
    }

    #[test]
    fn every_way_of_writing_a_message_gives_its_bytes() {
        // The attribute's text looks like hex, and the lengths leave last lines of every size.
        for padding in 0..34 {
            let value = [&b"ab cd 1234 ef 00 11 22 33 44 55 66 77"[..], &vec![7; padding]].concat();
            let bytes = update("700 {1,2}").attribute(0xc0, 200, &value).bytes();
            let pairs: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            for text in [
                pairs.concat(),
                format!("0x{}", pairs.concat().to_uppercase()),
                pairs.join(":"),
                format!("{{0x{}}}", pairs.join(", 0x")),
                format!("\"\\x{}\"", pairs.join("\\x")),
                format!("Dec 21 10:00:00 r1 bgpd[22]: bad packet, data:{} (len 54)", pairs.concat()),
                format!("{} {} {}", pairs[..16].concat(), pairs[16..18].concat(), pairs[18..].concat()),
                lines(&bytes, 30, 30, |_, hex, _| hex),
                lines(&bytes, 32, 2, |_, hex, _| hex.to_uppercase()),
                lines(&bytes, 16, 2, |at, hex, raw| format!("{at:08x}: {hex:<39}  {}", shown(raw))),
                lines(&bytes, 16, 1, |at, hex, raw| format!("{at:08x}  {hex:<48}  |{}|", shown(raw))),
                lines(&bytes, 16, 1, |at, hex, raw| format!("{at:04x}   {hex:<47}   {}", shown(raw))),
                lines(&bytes, 16, 2, |at, hex, _| format!("\t0x{at:04x}:  {hex}")),
                lines(&bytes, 16, 2, |at, hex, _| format!("{at:04x} {hex}")),
                lines(&bytes, 16, 1, |at, hex, _| format!("{:04x}   {hex}", at + 0x30)),
                format!("{}\n{}", &pairs.concat()[..75], &pairs.concat()[75..]),
                lines(&bytes, 16, 4, |_, hex, _| format!("Dec 21 10:00:00.123 r1 rpd[1234]: BGP RECV {hex}")),
                lines(&bytes, 16, 1, |_, hex, _| format!("2026-12-21 10:00:00 Data: {hex}\nDec 21 10:00:01 took 20")),
            ] {
                assert_eq!(messages(&text).iter().map(|found| &found.bytes).collect::<Vec<_>>(), [&bytes], "{text}");
            }
        }
    }

    #[test]
    fn a_notification_in_words_is_a_message() {
        for line in [
            "%NOTIFICATION: sent to neighbor 192.0.2.1 3/11 (UPDATE Message Error/Malformed AS_PATH) 3 bytes 40 02 10",
            "NOTIFICATION sent to 192.0.2.1 (External AS 64496): code 3 (Update Message Error) subcode 11 (AS path), Data:  40 02 10",
        ] {
            let [found] = messages(line).try_into().unwrap();
            assert_eq!((found.dst, &found.bytes[18..]), (address("192.0.2.1"), &[3, 3, 11, 0x40, 2, 0x10][..]));
        }
    }

    #[test]
    fn a_log_gives_each_message_its_neighbour_and_shows_where_one_is_cut() {
        let (whole, alive) = (hex::encode(update("700").bytes()), hex::encode(keepalive()));
        let log = format!(
            "Dec 21 10.0.0.9 %BGP-4-MSGDUMP: message received from 192.0.2.1:\n{}\n{alive}\nsent to 2001:db8::7: {whole}",
            &whole[..60]
        );
        let found: Vec<_> = messages(&log).iter().map(|m| (m.src, m.dst, m.bytes.len() == m.length)).collect();
        let [first, second] = [["192.0.2.1", "0.0.0.0"], ["::", "2001:db8::7"]].map(|ends| ends.map(address));
        assert_eq!(found, [(first[0], first[1], false), (first[0], first[1], true), (second[0], second[1], true)]);
    }
}
