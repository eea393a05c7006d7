//! Namespaces and the links between them. They have no names, so none can outlive its process.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use bgp_inspect_testkit::{keepalive, open};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::Signal;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, SockaddrLike};

use super::{run, tool};

pub struct Namespace(File);

impl Namespace {
    /// Fails without the privilege to make one.
    pub fn try_new() -> std::io::Result<Self> {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| File::open("/proc/thread-self/ns/net"))
        };
        thread::spawn(create).join().expect("a thread").map(Self)
    }

    pub fn create() -> Self {
        let namespace = Self::try_new().expect("a network namespace");
        namespace.ip("link set lo up");
        namespace
    }

    /// The virtual machine's own, where its service manager starts things.
    pub fn of_guest() -> Self {
        super::assert_in_guest();
        Self(File::open("/proc/1/ns/net").expect("the first process"))
    }

    /// Runs code inside. A socket that it opens stays there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || setns(&self.0, CloneFlags::CLONE_NEWNET).map(|()| work()).expect("to enter the namespace");
        thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Makes a command run inside, and die with the thread that starts it.
    #[expect(unsafe_code, reason = "entering a namespace between fork and exec has no safe form")]
    pub fn command(&self, mut command: Command) -> Command {
        // No proxy of the host's can be reached from inside.
        for name in ["http_proxy", "https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"] {
            command.env_remove(name);
        }
        let namespace = self.0.try_clone().expect("a descriptor");
        let enter = move || {
            Ok(setns(&namespace, CloneFlags::CLONE_NEWNET).and(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL))?)
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        command
    }

    /// Runs a tool with arguments that are split at spaces.
    pub fn run(&self, name: &str, arguments: &str) -> String {
        run(self.command(tool(name)).args(arguments.split_whitespace()))
    }

    pub fn ip(&self, arguments: &str) {
        self.run("ip", arguments);
    }

    /// Joins two namespaces with a veth pair, and brings it up.
    pub fn connect(&self, name: &str, other: &Self, other_name: &str) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.ip(&format!("link add {name} up mtu 9000 type veth peer name {other_name} mtu 9000 netns {path}"));
        other.ip(&format!("link set {other_name} up"));
    }

    /// Gives `eth0` the addresses 192.0.2.`host` and 2001:db8::`host`.
    pub fn address(&self, host: u8) {
        self.ip(&format!("address add 192.0.2.{host}/24 dev eth0"));
        self.ip(&format!("address add 2001:db8::{host}/64 dev eth0 nodad"));
    }

    /// A way to put raw frames on an interface.
    #[expect(unsafe_code, reason = "nix has no constructor for a link-layer address")]
    pub fn injector(&self, name: &str) -> Injector {
        self.enter(|| {
            let socket = socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)
                .expect("a packet socket");
            let sll_ifindex = nix::net::if_::if_nametoindex(name).expect("the interface") as i32;
            let sll_family = nix::libc::AF_PACKET as u16;
            let raw = nix::libc::sockaddr_ll {
                sll_family,
                sll_protocol: 0,
                sll_ifindex,
                sll_hatype: 0,
                sll_pkttype: 0,
                sll_halen: 0,
                sll_addr: [0; 8],
            };
            // SAFETY: the pointer is to a whole `sockaddr_ll` of the size given.
            let address =
                unsafe { socket::LinkAddr::from_raw((&raw const raw).cast(), Some(size_of_val(&raw) as u32)) };
            socket::bind(socket.as_raw_fd(), &address.expect("a link address")).expect("to bind");
            Injector(socket)
        })
    }

    /// Puts a TC program first on an interface's ingress that lets no later one run, until the result is dropped.
    /// `None` if the kernel has no TCX.
    #[expect(unsafe_code, reason = "a program of two instructions is not worth an object file")]
    pub fn overtake(&self, name: &str) -> Option<OwnedFd> {
        const RETURN_ZERO: [u64; 2] = [0xb7, 0x95];
        const TCX_INGRESS: u64 = 46;
        const BEFORE: u64 = 8;
        let bpf = |command: u32, attribute: [u64; 3]| {
            // SAFETY: the attribute's pointers are to constants, and both commands return a new descriptor.
            unsafe {
                let result =
                    nix::libc::syscall(nix::libc::SYS_bpf, command, attribute.as_ptr(), size_of_val(&attribute));
                (result >= 0).then(|| OwnedFd::from_raw_fd(result as i32))
            }
        };
        let code: &'static [u64; 2] = &RETURN_ZERO;
        let program = bpf(5, [3 | 2 << 32, code.as_ptr() as u64, c"MIT".as_ptr() as u64]).expect("a classifier");
        self.enter(|| {
            let index = u64::from(nix::net::if_::if_nametoindex(name).expect("the interface"));
            bpf(28, [program.as_raw_fd() as u64 | index << 32, TCX_INGRESS | BEFORE << 32, 0])
        })
    }

    /// The body of a page served inside, and its status.
    pub fn get(&self, port: u16, path: &str) -> Option<(u16, String)> {
        let mut stream = self.enter(|| TcpStream::connect(("127.0.0.1", port))).ok()?;
        let mut reply = String::new();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).ok()?;
        stream.read_to_string(&mut reply).ok()?;
        Some((reply.get(9..12)?.parse().ok()?, reply.split_once("\r\n\r\n")?.1.to_owned()))
    }
}

pub struct Injector(OwnedFd);

impl Injector {
    /// A full queue on the other side is waited out, so that every frame arrives.
    pub fn send(&self, frame: &[u8]) {
        while let Err(error) = socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()) {
            assert_eq!(error, nix::errno::Errno::ENOBUFS);
            thread::yield_now();
        }
    }
}

/// Two hosts on a veth pair, each with an `eth0`. The sensor goes on `near`, 192.0.2.2; `far` is 192.0.2.1.
pub struct Pair {
    pub far: Namespace,
    pub near: Namespace,
}

impl Pair {
    pub fn create() -> Self {
        let pair = Self { far: Namespace::create(), near: Namespace::create() };
        pair.plug();
        pair
    }

    pub fn plug(&self) {
        self.far.connect("eth0", &self.near, "eth0");
        self.far.address(1);
        self.near.address(2);
    }

    /// A real TCP connection to port 179, as the far and the near end.
    pub fn tcp(&self, address: &str) -> [TcpStream; 2] {
        let listener = self.near.enter(|| TcpListener::bind((address, 179))).expect("to listen");
        let far = self.far.enter(|| TcpStream::connect((address, 179))).expect("to connect");
        let ends = [far, listener.accept().expect("to accept").0];
        for end in &ends {
            end.set_nodelay(true).expect("a socket");
        }
        ends
    }

    /// Another veth pair of this name, with 10.0.`number`.1 at the far end and 10.0.`number`.2 at the near one.
    pub fn add_link(&self, name: &str, number: u8) {
        self.far.connect(name, &self.near, name);
        self.number_link(name, number);
    }

    pub fn number_link(&self, name: &str, number: u8) {
        self.far.ip(&format!("address add 10.0.{number}.1/24 dev {name}"));
        self.near.ip(&format!("address add 10.0.{number}.2/24 dev {name}"));
    }

    /// A session on the link with this number.
    pub fn session_on(&self, number: u8, asns: [u32; 2]) -> [TcpStream; 2] {
        greet(self.tcp(&format!("10.0.{number}.2")), asns)
    }

    /// The same over IPv4, with OPENs for these AS numbers and KEEPALIVEs already exchanged.
    pub fn session(&self, asns: [u32; 2]) -> [TcpStream; 2] {
        greet(self.tcp("192.0.2.2"), asns)
    }
}

pub fn greet(ends: [TcpStream; 2], asns: [u32; 2]) -> [TcpStream; 2] {
    for side in 0..2 {
        transfer(&ends[side], &ends[1 - side], &open(asns[side], &format!("192.0.2.{}", side + 1)).bytes());
    }
    (0..2).for_each(|side| transfer(&ends[side], &ends[1 - side], &keepalive()));
    ends
}

/// Sends bytes, and checks that they arrive unchanged.
pub fn transfer(mut from: &TcpStream, mut to: &TcpStream, bytes: &[u8]) {
    thread::scope(|scope| {
        scope.spawn(move || from.write_all(bytes).expect("to send"));
        let mut buffer = vec![0; bytes.len().min(1 << 16)];
        for expected in bytes.chunks(1 << 16) {
            to.read_exact(&mut buffer[..expected.len()]).expect("to receive");
            assert!(buffer[..expected.len()] == *expected, "the bytes changed on the way");
        }
    });
}
