//! The receiving end of a webhook.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use serde_json::Value;

use super::wait_for;

/// Takes one POST and answers with this status line and headers. Returns its head, with names in lower case, and body.
pub fn take_post(listener: &TcpListener, answer: &str) -> (Vec<String>, Value) {
    listener.set_nonblocking(true).expect("a socket");
    let mut reader = BufReader::new(wait_for("a POST", || listener.accept().ok()).0);
    let lines = reader.by_ref().lines().map(|line| line.expect("a line")).take_while(|line| !line.is_empty());
    let lower = |line: String| {
        line.split_once(": ").map_or(line.clone(), |(name, value)| format!("{}: {value}", name.to_lowercase()))
    };
    let head: Vec<String> = lines.map(lower).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).expect("a length");
    let mut body = vec![0; length];
    reader.read_exact(&mut body).expect("a body");
    write!(reader.get_mut(), "HTTP/1.1 {answer}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").expect("to answer");
    (head, serde_json::from_slice(&body).expect("JSON"))
}

pub fn serve(listener: &TcpListener, answer: &str) -> Value {
    take_post(listener, answer).1
}
