//! Small scenes for the rules' tests: one session, or two through a router.

use bgp_inspect_testkit::{CONFEDERATION, Open, Tcp, Update, open};

use super::{ADD_PATH, Bench, rules};
use crate::export::testing::assert_station_agrees;
use crate::records::Finding;

/// One session, on which 192.0.2.1 sends to 192.0.2.2.
#[derive(Clone)]
pub struct Wire {
    settings: String,
    opens: [Open; 2],
    late: bool,
}

pub fn confederation(sender: u32, receiver: u32) -> Wire {
    Wire::new(CONFEDERATION, sender, receiver)
}

pub fn unconfigured(sender: u32, receiver: u32) -> Wire {
    Wire::new("", sender, receiver)
}

pub fn to_outsider() -> Wire {
    confederation(64500, 64496)
}

pub fn from_outsider() -> Wire {
    confederation(64496, 64500)
}

pub fn between_members() -> Wire {
    confederation(65001, 65002)
}

pub fn internal() -> Wire {
    confederation(65001, 65001)
}

impl Wire {
    pub fn new(settings: &str, sender: u32, receiver: u32) -> Self {
        Self {
            settings: settings.to_owned(),
            opens: [open(sender, "192.0.2.1"), open(receiver, "192.0.2.2")],
            late: false,
        }
    }

    pub fn with(self, more: &str) -> Self {
        Self { settings: format!("{}\n{more}", self.settings), ..self }
    }

    /// The OPENs are not seen.
    pub fn joined_late(self) -> Self {
        Self { late: true, ..self }
    }

    pub fn sender_open(mut self, change: impl Fn(&mut Open)) -> Self {
        change(&mut self.opens[0]);
        self
    }

    pub fn receiver_open(mut self, change: impl Fn(&mut Open)) -> Self {
        change(&mut self.opens[1]);
        self
    }

    pub fn two_octet(self) -> Self {
        self.receiver_open(|open| open.four_octet = false)
    }

    pub fn roles(self, sender: u8, receiver: u8) -> Self {
        self.sender_open(|open| open.capabilities.extend([9, 1, sender]))
            .receiver_open(|open| open.capabilities.extend([9, 1, receiver]))
    }

    /// Both ends offer this capability.
    pub fn offering(self, capability: &[u8]) -> Self {
        let offer = |open: &mut Open| open.capabilities.extend(capability);
        self.sender_open(offer).receiver_open(offer)
    }

    /// Another connection between the same ends, up to its KEEPALIVEs.
    pub fn connect(&self, bench: &mut Bench, port: u16) -> Tcp {
        let mut tcp = Tcp::v4(port);
        let greeting = tcp.greet(self.opens.each_ref().map(Open::bytes));
        bench.feed(greeting.into_iter().filter(|_| !self.late));
        tcp
    }

    pub fn family(self, afi: u8, safi: u8) -> Self {
        self.offering(&[1, 4, 0, afi, 0, safi])
    }

    pub fn add_path(self) -> Self {
        self.offering(ADD_PATH)
    }

    /// The engine and the connection, with the session up.
    pub fn start(&self) -> (Bench, Tcp) {
        let mut bench = Bench::new(&self.settings);
        bench.engine.start_export("sensor");
        let tcp = self.connect(&mut bench, 40000);
        (bench, tcp)
    }

    pub fn answered(&self, sent: &[Vec<u8>], replies: &[Vec<u8>]) -> Vec<Finding> {
        let (mut bench, mut tcp) = self.start();
        bench.feed(sent.iter().map(|message| tcp.send(0, message)));
        bench.feed(replies.iter().map(|message| tcp.send(1, message)));
        bench.finish()
    }

    pub fn findings(&self, sent: &[Vec<u8>]) -> Vec<Finding> {
        self.answered(sent, &[])
    }

    #[track_caller]
    #[expect(clippy::needless_pass_by_value, reason = "tests read better without the borrow")]
    pub fn finding(&self, update: Update) -> Finding {
        let [finding] = self.findings(&[update.bytes()]).try_into().expect("exactly one finding");
        finding
    }

    /// Asserts that an UPDATE raises these rules and no others, of any severity, on the wire and at a station.
    #[track_caller]
    #[expect(clippy::needless_pass_by_value, reason = "tests read better without the borrow")]
    pub fn raises(&self, update: Update, expected: &[&str]) {
        let (mut bench, mut tcp) = self.start();
        bench.feed([tcp.send(0, &update.bytes())]);
        assert_eq!(rules(&bench.finish()), expected);
        if !self.late {
            assert_station_agrees(&self.settings, &mut bench, expected);
        }
    }
}

/// Two sessions: 192.0.2.1 sends to the router 192.0.2.2, which sends to 192.0.2.3.
pub struct Through {
    inbound: Wire,
    outbound: [u32; 2],
}

pub fn reflector() -> Through {
    Through::new("asn = 64500", [64500; 4])
}

pub fn transit() -> Through {
    Through::new("asn = 64500", [700, 64500, 64500, 900])
}

impl Through {
    /// The AS numbers in the four OPENs, in the order that a route meets them.
    pub fn new(settings: &str, [source, inner, outer, target]: [u32; 4]) -> Self {
        Self { inbound: Wire::new(&format!("routes = true\n{settings}"), source, inner), outbound: [outer, target] }
    }

    pub fn with(self, more: &str) -> Self {
        Self { inbound: self.inbound.with(more), ..self }
    }

    pub fn joined_late(self) -> Self {
        Self { inbound: self.inbound.joined_late(), ..self }
    }

    #[track_caller]
    #[expect(clippy::needless_pass_by_value, reason = "tests read better without the borrow")]
    pub fn raises(&self, received: &[Update], sent: Update, expected: &[&str]) {
        let ((mut bench, mut inbound), mut outbound) =
            (self.inbound.start(), Tcp::new("192.0.2.2:40001", "192.0.2.3:179"));
        bench.feed(outbound.establish(self.outbound));
        bench.feed(received.iter().map(|update| inbound.send(0, &update.bytes())));
        bench.feed([outbound.send(0, &sent.bytes())]);
        assert_eq!(rules(&bench.finish()), expected);
        assert_station_agrees(&self.inbound.settings, &mut bench, expected);
    }
}
