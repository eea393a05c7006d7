//! One thing that we hold on an interface: a link, a filter, a qdisc or promiscuous mode.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use crate::error::{Result, Step, refuse};
use crate::kernel::link;
use crate::kernel::link::{BpfLink, LinkTarget};
use crate::kernel::pins::Pins;
use crate::netlink::filters::{TcFilter, TcSide};
use crate::netlink::host::Link;
use crate::netlink::{device, filters};

/// A priority holds filters of one kind only, so ours keeps clear of the low ones that people type.
const PRIORITY: u16 = 179;
/// How the name of a filter begins if it is to end with its sensor.
pub const FLEETING: &str = "bgp_inspect_";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Link(LinkTarget),
    Filter(TcSide),
    Clsact,
    Promiscuous,
}

impl Point {
    /// In the order in which they are let go.
    const NAMES: [(Self, &str); 8] = [
        (Self::Link(LinkTarget::XDP), "xdp"),
        (Self::Link(LinkTarget::XDP_GENERIC), "generic"),
        (Self::Link(LinkTarget::INGRESS), "ingress"),
        (Self::Link(LinkTarget::EGRESS), "egress"),
        (Self::Filter(TcSide::Ingress), "ingress-filter"),
        (Self::Filter(TcSide::Egress), "egress-filter"),
        (Self::Clsact, "clsact"),
        (Self::Promiscuous, "promiscuous"),
    ];

    fn order(self) -> usize {
        Self::NAMES.iter().position(|(point, _)| *point == self).unwrap_or(0)
    }
}

/// Unless it is pinned, dropping it lets go.
pub struct Hold {
    index: u32,
    point: Point,
    link: Option<BpfLink>,
    socket: Option<Arc<OwnedFd>>,
    filter_name: Arc<str>,
    /// A pinned link, or an empty directory that stands for anything else.
    pub pin: Option<PathBuf>,
    /// Whether an earlier agent took this hold.
    pub inherited: bool,
}

/// Takes holds, and takes over those that an earlier agent pinned.
pub struct Holder {
    pub pins: Option<Pins>,
    /// Indexes mean something only in one network namespace.
    namespace: u64,
    filter_name: Arc<str>,
    packet_socket: Option<Arc<OwnedFd>>,
}

impl Holder {
    pub fn new(pins: Option<Pins>, span: bool) -> Self {
        let filter_name = match &pins {
            Some(pins) => format!("bgp-inspect:{}", pins.directory().display()),
            None => format!("{FLEETING}{}", std::process::id()),
        };
        Self {
            namespace: fs::metadata("/proc/thread-self/ns/net").map_or(0, |file| file.ino()),
            filter_name: filter_name.into(),
            packet_socket: (span && pins.is_none()).then(device::packet_socket).flatten().map(Arc::new),
            pins,
        }
    }

    fn path(&self, index: u32, point: Point) -> Option<PathBuf> {
        let name = Point::NAMES[point.order()].1;
        Some(self.pins.as_ref()?.links().join(format!("{}-{index}-{name}", self.namespace)))
    }

    fn hold(&self, index: u32, point: Point) -> Hold {
        let filter_name = Arc::clone(&self.filter_name);
        let pin = self.path(index, point);
        Hold { index, point, link: None, socket: None, filter_name, pin, inherited: false }
    }

    /// What an earlier agent pinned here, if it is still in place.
    pub fn inherited(&self, index: u32, point: Point) -> Option<Hold> {
        let path = self.path(index, point).filter(|path| path.exists())?;
        let mut hold = self.hold(index, point);
        hold.link = BpfLink::open(&path).ok();
        hold.inherited = true;
        if hold.is_in_place() {
            return Some(hold);
        }
        let _ = hold.release();
        None
    }

    /// The note comes first, so that nothing is ever in place without one.
    fn noted(&self, index: u32, point: Point, take: impl FnOnce() -> io::Result<bool>) -> io::Result<Option<Hold>> {
        let path = self.path(index, point);
        let inherited = path.as_ref().is_some_and(|path| path.exists());
        if let Some(path) = &path {
            fs::create_dir_all(path)?;
        }
        let taken = take();
        if !matches!(taken, Ok(true))
            && !inherited
            && let Some(path) = &path
        {
            fs::remove_dir(path)?;
        }
        Ok(taken?.then(|| {
            let mut hold = self.hold(index, point);
            hold.inherited = inherited;
            hold
        }))
    }

    pub fn link(&self, index: u32, target: LinkTarget, program: BorrowedFd<'_>) -> io::Result<Hold> {
        if let Some(hold) = self.inherited(index, Point::Link(target)) {
            if let Some(link) = &hold.link {
                link.update(program)?;
            }
            return Ok(hold);
        }
        let mut hold = self.hold(index, Point::Link(target));
        let link = BpfLink::create(index, target, program)?;
        if let Some(path) = &hold.pin {
            link.pin(path)?;
        }
        hold.link = Some(link);
        Ok(hold)
    }

    /// `None` if the qdisc is somebody else's. One that had a killed sensor's filters is taken for ours.
    pub fn clsact(&self, index: u32, abandoned: bool) -> io::Result<Option<Hold>> {
        match self.inherited(index, Point::Clsact) {
            Some(hold) => filters::ensure_clsact(index).map(|_| Some(hold)),
            None => self.noted(index, Point::Clsact, || filters::ensure_clsact(index).map(|made| made || abandoned)),
        }
    }

    /// Goes ahead of the filters that are there, if any priority allows it.
    pub fn filter(&self, index: u32, side: TcSide, program: BorrowedFd<'_>) -> io::Result<Option<Hold>> {
        let put = |place: (u16, u32)| filters::put(index, side, place, &self.filter_name, program);
        let present = filters::list(index, side)?;
        self.noted(index, Point::Filter(side), || {
            if let Some(old) = present.iter().find(|filter| filter.name == *self.filter_name) {
                return put((old.priority, old.handle)).map(|()| true);
            }
            let ahead = present.first().map_or(PRIORITY, |first| first.priority.saturating_sub(1).clamp(1, PRIORITY));
            put((ahead, 0)).or_else(|error| (2..PRIORITY).find_map(|later| put((later, 0)).ok()).ok_or(error))?;
            Ok(true)
        })
    }

    /// `None` if somebody else has turned it on.
    pub fn promiscuous(&self, link: &Link) -> io::Result<Option<Hold>> {
        let index = link.index;
        let point = Point::Promiscuous;
        if let Some(socket) = &self.packet_socket {
            device::hold_promiscuous(socket, index, true)?;
            let mut hold = self.hold(index, point);
            hold.socket = Some(Arc::clone(socket));
            return Ok(Some(hold));
        }
        let ours = self.inherited(index, point).is_some() || !link.promiscuous;
        self.noted(index, point, || device::set_promiscuous(index, true).map(|()| ours))
    }

    /// Lets go of all that is pinned and not to be kept. Returns the number of programs that were detached.
    /// It stops early if `has_time` says so.
    pub fn sweep(&self, keep: impl Fn(&PathBuf, u32) -> bool, has_time: impl Fn() -> bool) -> Result<usize> {
        let Some(pins) = &self.pins else { return Ok(0) };
        let mut holds = Vec::new();
        for entry in fs::read_dir(pins.links())?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let [namespace, index, what] = name.splitn(3, '-').collect::<Vec<_>>()[..] else { continue };
            let known = Point::NAMES.into_iter().find(|(_, name)| *name == what).map(|(point, _)| point);
            let Some((point, index)) = known.zip(index.parse().ok()) else { continue };
            if keep(&entry.path(), index) {
                continue;
            }
            let mut hold = self.hold(index, point);
            hold.link = BpfLink::open(&entry.path()).ok();
            hold.pin = Some(entry.path());
            holds.push((hold, namespace.parse() == Ok(self.namespace)));
        }
        holds.sort_by_key(|(hold, _)| hold.point.order());
        let mut programs = 0;
        let mut elsewhere = false;
        for (hold, here) in holds.into_iter().take_while(|_| has_time()) {
            if here || matches!(hold.point, Point::Link(_)) {
                programs += usize::from(matches!(hold.point, Point::Link(_) | Point::Filter(_)));
                hold.release().step(format_args!("cannot detach from interface {}", hold.index))?;
            } else {
                elsewhere = true;
            }
        }
        if elsewhere {
            refuse!(
                "some of {} belongs to another network namespace: run `detach` there, or remove it if that is gone",
                pins.links().display()
            );
        }
        Ok(programs)
    }
}

impl Hold {
    pub fn is_in_place(&self) -> bool {
        match (self.point, &self.link) {
            (Point::Link(_), link) => {
                link.as_ref().is_some_and(|link| link.info().is_ok_and(|(_, on)| on == self.index))
            }
            (Point::Filter(side), _) => {
                filters::list(self.index, side).iter().flatten().any(|filter| self.owns(filter))
            }
            (Point::Clsact | Point::Promiscuous, _) => true,
        }
    }

    fn owns(&self, filter: &TcFilter) -> bool {
        filter.name == *self.filter_name
    }

    /// A TC program or filter that packets meet before this one.
    pub fn overtaker(&self) -> Option<String> {
        match self.point {
            Point::Link(target @ (LinkTarget::INGRESS | LinkTarget::EGRESS)) => {
                let (own, _) = self.link.as_ref()?.info().ok()?;
                let first = *link::programs_on(self.index, target).ok()?.first()?;
                (first != own).then(|| format!("the TC program with id {first}"))
            }
            Point::Filter(side) => {
                let first =
                    filters::list(self.index, side).ok()?.into_iter().next().filter(|first| !self.owns(first))?;
                Some(format!("a TC {} filter at priority {}", first.kind, first.priority))
            }
            _ => None,
        }
    }

    fn undo(&self) -> io::Result<()> {
        let result = match (self.point, &self.socket) {
            (Point::Link(_), _) => self.link.as_ref().map_or(Ok(()), BpfLink::detach),
            (Point::Filter(side), _) => filters::remove(self.index, side, |name| name == &*self.filter_name).map(drop),
            (Point::Clsact, _) => filters::remove_clsact_if_unused(self.index),
            (Point::Promiscuous, Some(socket)) => device::hold_promiscuous(socket, self.index, false),
            (Point::Promiscuous, None) => device::set_promiscuous(self.index, false),
        };
        // Any other failure means that the device, or what we had on it, is gone.
        result.or_else(|error| if error.kind() == io::ErrorKind::PermissionDenied { Err(error) } else { Ok(()) })
    }

    /// Lets go of it, if it is pinned.
    pub fn release(&self) -> io::Result<()> {
        let Some(path) = &self.pin else { return Ok(()) };
        self.undo()?;
        if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.pin.is_none() {
            let _ = self.undo();
        }
    }
}
