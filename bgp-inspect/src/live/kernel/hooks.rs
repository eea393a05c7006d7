//! Chooses hooks and attaches to them, never in place of another program.

use std::any::Any;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result, anyhow, bail};
use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, Xdp, XdpMode};

use super::netlink::{self, Link};
use super::{Kernel, TC, TC_IP, XDP};
use crate::config::{Hook, SensorSettings};
use crate::engine::report::InterfaceSummary;
use crate::words::join;

/// Drivers that attach native XDP without resetting the link.
const GENTLE_DRIVERS: [&str; 3] = ["veth", "virtio_net", "tun"];

pub fn has_tcx() -> bool {
    super::version().1 >= (6, 6)
}

pub fn hook_name(hook: Hook) -> &'static str {
    match hook {
        Hook::Xdp => "xdp",
        Hook::XdpGeneric => "xdp-generic",
        Hook::Auto | Hook::Tc => "tc",
    }
}

pub fn find(name: &str) -> Result<Link> {
    netlink::link(name)
        .map_err(|_| anyhow!("there is no interface `{name}`: choose from {}", join(netlink::names(), ", ")))
}

/// The ingress hook for a link, and why.
pub fn choose(name: &str, link: &Link, sensor: &SensorSettings) -> Result<(Hook, String)> {
    let driver = netlink::driver(name).unwrap_or_else(|| "its driver".to_owned());
    if !has_tcx() && !sensor.span && netlink::has_ingress_qdisc(link.index) {
        bail!("{name} has an `ingress` qdisc, which keeps this kernel from showing egress: replace it with `clsact`");
    }
    let obstacle = match link.xdp_program {
        Some(id) => Some(format!("another XDP program (id {id}) is attached")),
        None => (!link.ethernet).then(|| "the link has no Ethernet header".to_owned()),
    };
    Ok(match (sensor.hook, obstacle) {
        (Hook::Xdp | Hook::XdpGeneric, Some(obstacle)) => {
            bail!("cannot use XDP on {name}, as {obstacle}: use --hook tc")
        }
        (Hook::Auto, Some(obstacle)) => (Hook::Tc, obstacle),
        (Hook::Auto, None) if sensor.span => {
            (Hook::Xdp, "a span port carries no traffic that a reset could harm".to_owned())
        }
        (Hook::Auto, None) if !link.up => (Hook::Xdp, "the link is down, so a reset harms nothing".to_owned()),
        (Hook::Auto, None) if GENTLE_DRIVERS.contains(&&*driver) => {
            (Hook::Xdp, format!("{driver} attaches it without a reset"))
        }
        (Hook::Auto, None) => (Hook::Tc, format!("{driver} might reset the link to attach XDP")),
        (asked, _) => (asked, "it was asked for".to_owned()),
    })
}

/// Dropping it detaches.
struct Attachment {
    index: u32,
    hook: Hook,
    held: Vec<Box<dyn Any>>,
    /// Whether we set the promiscuous flag itself, for want of a packet socket.
    flagged: bool,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if self.flagged {
            // This fails only if the link is gone, and its flag with it.
            let _ = netlink::set_promiscuous(self.index, false);
        }
    }
}

struct Watched {
    name: String,
    attachment: Option<Attachment>,
    /// Why we see nothing on it, if we do not.
    problem: Option<String>,
}

pub struct Hooks {
    interfaces: Vec<Watched>,
    sensor: SensorSettings,
    packet_socket: Option<OwnedFd>,
}

impl Hooks {
    pub fn attach(kernel: &mut Kernel, sensor: &SensorSettings) -> Result<Self> {
        let packet_socket = sensor.span.then(netlink::packet_socket).flatten();
        let mut hooks = Self { interfaces: Vec::new(), sensor: sensor.clone(), packet_socket };
        for name in &sensor.interfaces {
            let attachment = Some(hooks.attach_one(kernel, name)?);
            hooks.interfaces.push(Watched { name: name.clone(), attachment, problem: None });
        }
        Ok(hooks)
    }

    fn attach_one(&self, kernel: &mut Kernel, name: &str) -> Result<Attachment> {
        let link = find(name)?;
        let (hook, mut reason) = choose(name, &link, &self.sensor)?;
        let mut attachment = Attachment { index: link.index, hook, held: Vec::new(), flagged: false };
        let program = if link.ethernet { TC } else { TC_IP };
        // Loading takes a while. With it done first, the two directions come into view together.
        if hook == Hook::Tc || !self.sensor.span {
            kernel.program(program)?;
        }
        if !has_tcx() {
            attachment.held.extend(remove_stale_filters(name, link.index, program));
        }
        if hook != Hook::Tc {
            let xdp: &mut Xdp = kernel.program(XDP)?.try_into()?;
            match xdp.attach_to_if_index(link.index, if hook == Hook::Xdp { XdpMode::Driver } else { XdpMode::Skb }) {
                Ok(id) => attachment.held.push(Box::new(xdp.take_link(id)?)),
                Err(error) if self.sensor.hook == Hook::Auto => {
                    (attachment.hook, reason) =
                        (Hook::Tc, format!("native XDP was refused ({})", anyhow!(error).root_cause()));
                }
                Err(error) => {
                    bail!("{name} refused {} ({}): use --hook tc", hook_name(hook), anyhow!(error).root_cause())
                }
            }
        }
        let ingress = (attachment.hook == Hook::Tc).then_some(TcAttachType::Ingress);
        for direction in ingress.into_iter().chain((!self.sensor.span).then_some(TcAttachType::Egress)) {
            let classifier: &mut SchedClassifier = kernel.program(program)?.try_into()?;
            attachment.held.push(
                attach_tc(classifier, name, direction).with_context(|| format!("cannot attach to TC on {name}"))?,
            );
        }
        if self.sensor.span {
            attachment.flagged = self.packet_socket.is_none() && !link.promiscuous;
            let promiscuous = match &self.packet_socket {
                Some(socket) => netlink::hold_promiscuous(socket, link.index),
                None => netlink::set_promiscuous(link.index, true),
            };
            promiscuous.with_context(|| format!("cannot make {name} promiscuous"))?;
        }
        let egress = if self.sensor.span { "promiscuous, with no egress" } else { "egress on tc" };
        log::info!("{name}: ingress on {} because {reason}; {egress}", hook_name(attachment.hook));
        Ok(attachment)
    }

    /// Notices interfaces that have gone, and attaches to those that are back.
    pub fn check(&mut self, kernel: &mut Kernel, deleted: &[u32]) {
        for position in 0..self.interfaces.len() {
            let interface = &mut self.interfaces[position];
            let (name, link) = (interface.name.clone(), netlink::link(&interface.name).ok());
            interface.attachment.take_if(|attachment| {
                let same = |link: &Link| {
                    link.index == attachment.index && (attachment.hook == Hook::Tc || link.xdp_program.is_some())
                };
                deleted.contains(&attachment.index) || !link.as_ref().is_some_and(same)
            });
            let problem = match link {
                None => Some(format!("{name} is gone, and will be attached again when it returns")),
                Some(_) if interface.attachment.is_none() => match self.attach_one(kernel, &name) {
                    Ok(attachment) => {
                        self.interfaces[position].attachment = Some(attachment);
                        None
                    }
                    Err(error) => Some(format!("{error:#}")),
                },
                // A router's link that is down carries no sessions, but the sessions behind a mirror go on.
                Some(link) => {
                    (self.sensor.span && !link.carrier).then(|| format!("the span port {name} has no carrier"))
                }
            };
            self.interfaces[position].problem = problem;
        }
    }

    pub fn detach(&mut self) {
        self.interfaces.clear();
    }

    pub fn problems(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.interfaces.iter().map(|interface| (&*interface.name, interface.problem.as_deref()))
    }

    pub fn summary(&self) -> Vec<InterfaceSummary> {
        let hook =
            |interface: &Watched| interface.attachment.as_ref().map(|attachment| hook_name(attachment.hook).to_owned());
        self.interfaces
            .iter()
            .map(|interface| InterfaceSummary { name: interface.name.clone(), hook: hook(interface) })
            .collect()
    }
}

/// Before TCX, a filter outlives a sensor that is killed. Each sensor holds an abstract socket named after
/// the interface, so whoever gets that name knows that filters with our program's name are left over.
fn remove_stale_filters(name: &str, index: u32, program: &str) -> Option<Box<dyn Any>> {
    let claim = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("bgp-inspect/{index}")).ok()?).ok()?;
    for direction in [TcAttachType::Ingress, TcAttachType::Egress] {
        if tc::qdisc_detach_program(name, direction, program).is_ok() {
            log::info!("{name}: removed a filter that an earlier sensor left behind");
        }
    }
    Some(Box::new(claim))
}

fn attach_tc(classifier: &mut SchedClassifier, name: &str, direction: TcAttachType) -> Result<Box<dyn Any>> {
    let id = if has_tcx() {
        classifier.attach_with_options(name, direction, TcAttachOptions::TcxOrder(LinkOrder::first()))?
    } else {
        // If the qdisc is there already it is shared, and if it cannot be made the attach says so.
        let _ = tc::qdisc_add_clsact(name);
        let mut attach = |priority| {
            let options = TcAttachOptions::Netlink(NlOptions { priority, ..NlOptions::default() });
            classifier.attach_with_options(name, direction, options)
        };
        // One priority holds filters of one kind only.
        attach(1).or_else(|error| {
            let id = (2..=32).find_map(|priority| attach(priority).ok()).ok_or(error);
            id.inspect(|_| log::warn!("{name}: another filter has priority 1, so packets that it takes are not seen"))
        })?
    };
    Ok(Box::new(classifier.take_link(id)?))
}
