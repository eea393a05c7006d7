//! BPF links. aya's belong to their program and find a device by its name; ours outlive both.

#![expect(unsafe_code, reason = "the bpf system call has no safe wrapper")]

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;
use nix::libc;

const OBJ_PIN: u32 = 6;
const OBJ_GET: u32 = 7;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const PROG_QUERY: u32 = 16;
const LINK_CREATE: u32 = 28;
const LINK_UPDATE: u32 = 29;
const LINK_DETACH: u32 = 34;
/// As many programs as one TCX hook takes.
const MAX_PROGRAMS: usize = 64;

/// An attach type and its flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkTarget(u32, u32);

impl LinkTarget {
    pub const XDP: Self = Self(37, 1 << 2);
    pub const XDP_GENERIC: Self = Self(37, 1 << 1);
    /// Both go ahead of the programs that are there.
    pub const INGRESS: Self = Self(46, 1 << 3);
    pub const EGRESS: Self = Self(47, 1 << 3);
}

/// # Safety
/// Each pointer among the fields must be valid for what the command does with it.
unsafe fn bpf(command: u32, fields: &[u32]) -> io::Result<(i32, [u32; 16])> {
    let mut attribute = [0_u32; 16];
    attribute[..fields.len()].copy_from_slice(fields);
    // SAFETY: the kernel reads and writes no more of the attribute than its size, and the caller vouches for the rest.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attribute.as_mut_ptr(), size_of_val(&attribute)) };
    Ok((Errno::result(result)? as i32, attribute))
}

/// The halves of a pointer, on the little-endian machines that the sensor is built for.
fn halves<T>(pointer: *const T) -> [u32; 2] {
    let address = pointer.expose_provenance() as u64;
    [address as u32, (address >> 32) as u32]
}

pub struct BpfLink(OwnedFd);

impl BpfLink {
    pub fn create(index: u32, LinkTarget(kind, flags): LinkTarget, program: BorrowedFd<'_>) -> io::Result<Self> {
        // SAFETY: no field is a pointer, and the command returns a new descriptor.
        unsafe {
            Ok(Self(OwnedFd::from_raw_fd(bpf(LINK_CREATE, &[program.as_raw_fd() as u32, index, kind, flags])?.0)))
        }
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: the path ends in a zero and outlives the call, which returns a new descriptor.
        unsafe { Ok(Self(OwnedFd::from_raw_fd(bpf(OBJ_GET, &halves(path.as_ptr()))?.0))) }
    }

    fn number(&self) -> u32 {
        self.0.as_raw_fd() as u32
    }

    pub fn pin(&self, path: &Path) -> io::Result<()> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let [low, high] = halves(path.as_ptr());
        // SAFETY: the path ends in a zero and outlives the call.
        unsafe { bpf(OBJ_PIN, &[low, high, self.number()]) }.map(drop)
    }

    /// Each packet meets either the old program or this one.
    pub fn update(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        // SAFETY: no field is a pointer.
        unsafe { bpf(LINK_UPDATE, &[self.number(), program.as_raw_fd() as u32]) }.map(drop)
    }

    /// Takes effect at once, whoever else holds the link.
    pub fn detach(&self) -> io::Result<()> {
        // SAFETY: no field is a pointer.
        unsafe { bpf(LINK_DETACH, &[self.number()]) }.map(drop)
    }

    /// The program's id and the device's index, which is 0 once the link is detached.
    pub fn info(&self) -> io::Result<(u32, u32)> {
        let mut info = [0_u32; 6];
        let [low, high] = halves(info.as_mut_ptr());
        // SAFETY: the kernel writes no more than the size that it is given.
        unsafe { bpf(OBJ_GET_INFO_BY_FD, &[self.number(), size_of_val(&info) as u32, low, high]) }?;
        Ok((info[2], info[4]))
    }
}

/// The ids of the programs on a TCX hook, in the order that they run.
pub fn programs_on(index: u32, LinkTarget(kind, _): LinkTarget) -> io::Result<Vec<u32>> {
    let mut ids = vec![0_u32; MAX_PROGRAMS];
    let [low, high] = halves(ids.as_mut_ptr());
    // SAFETY: the kernel writes no more ids than the count that it is given.
    let (_, attribute) = unsafe { bpf(PROG_QUERY, &[index, kind, 0, 0, low, high, MAX_PROGRAMS as u32]) }?;
    ids.truncate(attribute[6] as usize);
    Ok(ids)
}
