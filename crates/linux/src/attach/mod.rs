//! Keeps the programs attached to the links that were asked for, as those come and go.

mod attachment;
mod hold;
pub mod plan;
pub mod selection;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, Instant};

use attachment::Attachment;
use bgp_inspect_capture::Monotonic;
use bgp_inspect_ebpf::hook::Hook;
use bgp_inspect_wire::words::join;
use hold::{Hold, Holder};
use plan::hook_name;
use selection::{Selected, Selection};

use crate::clock::clocks;
use crate::error::{Error, Result};
use crate::kernel::pins::Pins;
use crate::kernel::{Programs, TC, XDP};
use crate::netlink::host::{Host, Link};
use crate::settings::TapSettings;

/// How long a link that could not be attached is left alone.
const RETRY: Duration = Duration::from_secs(9);
/// The kernel takes about 13 ms to detach a program, so a round lets go of links for this long at most.
const LETTING_GO: Duration = Duration::from_secs(1);
/// The names that a message lists.
const EXAMPLES: usize = 12;

/// Removes all that is pinned in a directory, and returns the number of programs that were attached.
pub fn detach(directory: &Path) -> Result<usize> {
    let holder = Holder::new(Some(Pins::open(directory)?), false);
    let count = holder.sweep(|_, _| false, || true)?;
    if let Some(pins) = &holder.pins {
        pins.remove()?;
    }
    Ok(count)
}

pub fn no_such_interface(name: &str, host: &Host) -> String {
    let more = if host.links.len() > EXAMPLES { " and others" } else { "" };
    let names = join(host.links.values().map(|link| &link.name).take(EXAMPLES), ", ");
    format!("there is no interface `{name}`, so it is not watched until it appears: this machine has {names}{more}")
}

pub struct Attachments {
    /// The attachments are dropped before the holder, whose lock must outlast them.
    attached: BTreeMap<u32, Attachment>,
    failed: BTreeMap<u32, (Instant, String)>,
    holder: Holder,
    programs: Programs,
    settings: TapSettings,
    selection: Selection,
    selected: Selected,
    /// Whether what an earlier agent pinned, and we do not want, has been let go.
    swept: bool,
    /// Whether every link has been attached once.
    began: bool,
    /// Whether there are links yet to be let go.
    pub has_leftovers: bool,
    /// When a link last ceased to be watched.
    pub narrowed: Monotonic,
}

impl Attachments {
    pub fn new(programs: Programs, pins: Option<Pins>, settings: &TapSettings) -> Result<Self> {
        Ok(Self {
            attached: BTreeMap::new(),
            failed: BTreeMap::new(),
            holder: Holder::new(pins, settings.span),
            programs,
            settings: settings.clone(),
            selection: Selection::new(&settings.interfaces, settings.span)?,
            selected: Selected::default(),
            swept: false,
            began: false,
            has_leftovers: false,
            narrowed: clocks().now,
        })
    }

    /// Loads the program that most links will need, so that the verifier's time is not taken from theirs.
    pub fn load_programs(&mut self) -> Result<()> {
        self.programs.get(if self.settings.span && self.settings.hook != Hook::Tc { XDP } else { TC }).map(drop)
    }

    pub fn select(&mut self, selection: Selection) {
        self.selection = selection;
        self.failed.clear();
    }

    /// Attaches until that is done or the time is up, and returns whether it is done. Then it lets go of other links.
    /// `thorough` also looks whether each attachment is still in place.
    pub fn follow(&mut self, host: &Host, thorough: bool, time: Duration) -> bool {
        let began = Instant::now();
        self.selected = self.selection.apply(host);
        let wanted = self.selected.links.clone();
        self.failed.retain(|index, _| wanted.contains(index));
        let lost = |attachment: &Attachment| thorough && !attachment.holds.iter().all(Hold::is_in_place);
        let lost: Vec<u32> = self.attached.iter().filter(|(_, found)| lost(found)).map(|(index, _)| *index).collect();
        for index in lost {
            self.remove(index);
        }

        let is_due = |index: &&u32| self.failed.get(index).is_none_or(|(when, _)| when.elapsed() >= RETRY);
        let absent = wanted.iter().filter(|index| !self.attached.contains_key(index)).filter(is_due);
        let mut absent: Vec<&Link> = absent.filter_map(|index| host.links.get(index)).collect();
        absent
            .sort_by_key(|link| (!self.selected.named.contains(&link.index), link.addresses.is_empty(), !link.carrier));
        for link in absent {
            if began.elapsed() > time {
                return false;
            }
            self.attach(link);
        }
        self.began = true;
        // What takes a link's place is attached by now, so nothing passes unseen in between.
        self.let_go(host);
        true
    }

    fn let_go(&mut self, host: &Host) {
        let began = Instant::now();
        let has_time = || began.elapsed() < LETTING_GO;
        let unwanted: Vec<u32> =
            self.attached.keys().copied().filter(|index| !self.selected.links.contains(index)).collect();
        for index in unwanted.into_iter().take_while(|_| has_time()) {
            if let Some(link) = host.links.get(&index) {
                log::info!("{}: no longer watched", link.name);
            }
            self.remove(index);
        }
        if !self.swept {
            let swept = self.sweep(has_time).inspect_err(|error| log::warn!("{}", error.in_full()));
            self.swept = swept.unwrap_or(true);
        }
        self.has_leftovers = !self.swept || !has_time();
    }

    fn attach(&mut self, link: &Link) {
        match Attachment::new(
            link,
            &self.settings,
            self.selected.incidental.contains(&link.index),
            &self.holder,
            &mut self.programs,
        ) {
            Ok(attachment) => {
                let egress = if self.settings.span { "promiscuous, with no egress" } else { "egress on tc" };
                let name = &link.name;
                let hook = hook_name(attachment.hook);
                let reason = &attachment.reason;
                if self.selected.named.contains(&link.index) {
                    log::info!("{name}: ingress on {hook} because {reason}; {egress}");
                } else if self.began {
                    log::info!("{name}: ingress on {hook}; {egress}");
                }
                if link.is_vrf() {
                    log::warn!("{name} is a VRF device, which shows no packets: watch its members, or use `-i any`");
                }
                self.failed.remove(&link.index);
                self.attached.insert(link.index, attachment);
            }
            // A link that has gone since we looked is no failure, and the news of that is on its way.
            Err(_) if nix::net::if_::if_nametoindex(&*link.name) != Ok(link.index) => {}
            Err(error) => _ = self.failed.insert(link.index, (Instant::now(), error.in_full())),
        }
    }

    /// Detaches from a link. If it is wanted, [`Self::follow`] attaches again, ahead of any other program.
    pub fn remove(&mut self, index: u32) {
        if let Some(attachment) = self.attached.remove(&index) {
            attachment.remove();
        }
        self.narrowed = clocks().now;
    }

    /// Returns whether there was time to finish.
    fn sweep(&self, has_time: impl Fn() -> bool) -> Result<bool> {
        let held: BTreeSet<_> =
            self.attached.values().flat_map(|found| &found.holds).flat_map(|hold| &hold.pin).collect();
        self.holder.sweep(|path, index| held.contains(path) || self.failed.contains_key(&index), &has_time)?;
        if !has_time() {
            return Ok(false);
        }
        self.holder.pins.as_ref().map_or(Ok(()), Pins::remove_other_layouts).map(|()| true)
    }

    /// Fails if a link that was asked for by name is there and cannot be attached.
    pub fn require_named(&self) -> Result<()> {
        let failure = self.selected.named.iter().find_map(|index| self.failed.get(index));
        failure.map_or(Ok(()), |(_, problem)| Err(Error::Refused(problem.clone())))
    }

    /// The links that a pattern or `any` has brought in.
    pub fn describe_unnamed(&self, host: &Host) -> Option<String> {
        let unnamed = self.attached.keys().filter(|index| !self.selected.named.contains(index));
        let names: Vec<&String> = unnamed.filter_map(|index| Some(&host.links.get(index)?.name)).collect();
        let more =
            names.len().checked_sub(EXAMPLES + 1).map_or(String::new(), |rest| format!(" and {} more", rest + 1));
        (!names.is_empty()).then(|| format!("watching {}{more}", join(names.iter().take(EXAMPLES), ", ")))
    }

    /// Since when frames that pass a link have been seen there.
    pub fn watched_since(&self, link: &Link) -> Option<Monotonic> {
        self.attached.get(&link.index).filter(|_| !link.is_vrf()).map(|attachment| attachment.since)
    }

    /// A TC program that runs ahead of ours on a link.
    pub fn overtaker(&self, index: u32) -> Option<String> {
        self.attached.get(&index)?.holds.iter().find_map(Hold::overtaker)
    }

    /// Each interface that was asked for and shows nothing, and why.
    pub fn problems(&self, host: &Host) -> Vec<(String, String)> {
        let missing = self.selected.missing.iter().map(|name| (name.clone(), no_such_interface(name, host)));
        // On a router, a session that a pattern fails to cover has an alert of its own.
        let unmatched = self.selected.unmatched.iter().filter(|_| self.settings.span || self.attached.is_empty());
        let unmatched = unmatched.map(|text| (text.clone(), format!("no interface matches `{text}` yet")));
        let present = self.selected.links.iter().filter_map(|index| {
            let link = host.links.get(index)?;
            // A router's link that is down carries no sessions, but the sessions behind a mirror go on.
            let unplugged = self.settings.span && !link.carrier && (self.selected.named.contains(index) || link.up);
            let problem = self.failed.get(index).map(|(_, problem)| problem.clone());
            Some((
                link.name.clone(),
                problem.or(unplugged.then(|| format!("the span port {} has no carrier", link.name)))?,
            ))
        });
        missing.chain(unmatched).chain(present).collect()
    }

    pub fn summary(&self, host: &Host) -> Vec<InterfaceState> {
        let present = self.selected.links.iter().filter_map(|index| {
            let hook = self.attached.get(index).map(|attachment| hook_name(attachment.hook).to_owned());
            Some(InterfaceState { name: host.links.get(index)?.name.clone(), hook })
        });
        let missing = self.selected.missing.iter().map(|name| InterfaceState { name: name.clone(), hook: None });
        let mut all: Vec<InterfaceState> = present.chain(missing).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }
}

/// An interface that is selected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceState {
    pub name: String,
    /// The ingress hook, or `None` while it is detached.
    pub hook: Option<String>,
}
