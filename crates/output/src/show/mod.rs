//! Chooses logged messages, and prints them or saves them as a capture.

pub mod bmp;
mod details;
pub mod evidence;
mod filter;
mod json;
mod line;
pub mod mrt;
mod pcapng;
mod view;

use std::io::{self, Write};

use bgp_inspect_engine::engine::log::{MessageBlock, Shape};
use bgp_inspect_engine::records::MessageRecord;
use bgp_inspect_engine::rules::Policy;
use details::Extras;
pub use filter::{Among, MessageFilter, Peer};
use line::Lines;
use mrt::MrtWriter;
use pcapng::PcapngWriter;
use serde::{Deserialize, Serialize};
use view::MessageView;

use crate::text::json_line;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rendering {
    Text { verbose: bool, hex: bool, colour: bool },
    Json { hex: bool },
    Pcapng,
    Mrt,
}

enum Renderer {
    Text(Lines, Extras),
    Json(bool),
    Pcapng(Option<PcapngWriter>),
    Mrt(MrtWriter),
}

/// A block's messages as `show` gives them in JSON. One that is logged again only adds findings, and is left out.
pub fn each_record(block: &MessageBlock, policy: &Policy, mut take: impl FnMut(MessageRecord)) {
    let mut scratch = Vec::new();
    for logged in block.iter().filter(|logged| logged.shape != Shape::Again) {
        let update = view::update_of(&logged);
        let view = MessageView::new(logged, update.as_ref(), policy, &mut scratch);
        take(json::record(&view, &view.findings(&[]), false));
    }
}

pub struct Shower {
    pub filter: MessageFilter,
    policy: Policy,
    renderer: Renderer,
    pub shown: u64,
}

impl Shower {
    pub fn new(filter: MessageFilter, rendering: Rendering, policy: Policy) -> Self {
        let renderer = match rendering {
            Rendering::Text { verbose, hex, colour } => Renderer::Text(Lines::new(colour), Extras { verbose, hex }),
            Rendering::Json { hex } => Renderer::Json(hex),
            Rendering::Pcapng => Renderer::Pcapng(None),
            Rendering::Mrt => Renderer::Mrt(MrtWriter::default()),
        };
        Self { filter, policy, renderer, shown: 0 }
    }

    /// Appends the block's messages that pass the filter.
    pub fn show(&mut self, block: &MessageBlock, out: &mut Vec<u8>) -> io::Result<()> {
        let mut scratch = Vec::new();
        for logged in block.iter().filter(|logged| self.filter.among.admits_message(logged)) {
            let update = view::update_of(&logged);
            let mut view = MessageView::new(logged, update.as_ref(), &self.policy, &mut scratch);
            view.wanted = &self.filter.prefixes;
            if !self.filter.admits(&view) {
                continue;
            }
            let findings = view.findings(&self.filter.rules);
            let is_named = |rule: &String| findings.iter().any(|found| found.finding.rule == *rule);
            let is_news = logged.shape != Shape::Again || !findings.is_empty();
            if !is_news || !(self.filter.rules.is_empty() || self.filter.rules.iter().any(is_named)) {
                continue;
            }
            // A file holds each message once.
            let is_saved = logged.shape != Shape::Again || !self.filter.rules.is_empty();
            match &mut self.renderer {
                Renderer::Text(lines, Extras { verbose: false, hex: false }) => lines.write(&view, &findings, out)?,
                Renderer::Text(lines, extras) => {
                    details::write(lines, &view, &findings, *extras, out)?;
                }
                Renderer::Json(hex) => json_line(out, &json::record(&view, &findings, *hex))?,
                _ if !is_saved => continue,
                Renderer::Mrt(writer) => writer.write(&logged, out)?,
                Renderer::Pcapng(writer) => {
                    let writer = match writer {
                        Some(writer) => writer,
                        None => writer.insert(PcapngWriter::new("", [&**logged.direction].into_iter())?),
                    };
                    writer.write(&logged)?;
                    writer.move_to(out);
                }
            }
            self.shown += 1;
        }
        Ok(())
    }

    /// Writes what has to come last.
    pub fn finish(&mut self, out: &mut impl Write) -> io::Result<()> {
        match &mut self.renderer {
            Renderer::Mrt(writer) => writer.finish(out),
            Renderer::Pcapng(None) => {
                let mut empty = Vec::new();
                PcapngWriter::new("", std::iter::empty())?.move_to(&mut empty);
                out.write_all(&empty)
            }
            _ => Ok(()),
        }
    }
}
