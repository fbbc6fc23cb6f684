//! Questions to the kernel's sequencer that alsa-lib can't ask: another client's free room, and
//! names that are not UTF-8. The layouts are those of `<sound/asequencer.h>`, with their
//! padding spelled out so that the kernel is handed no byte that was never set.

use std::ffi::{CStr, c_int};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use alsa::seq::{PortCap, PortType};

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub client: u8,
    pub port: u8,
}

#[repr(C)]
pub struct Client {
    pub number: c_int,
    kind: c_int,
    name: [u8; 64],
    filter: u32,
    filters_and_counts: [c_int; 12],
    card: c_int,
    pid: c_int,
    midi_version: u32,
    reserved: [u8; 52],
}

#[repr(C)]
pub struct Port {
    pub address: Address,
    name: [u8; 64],
    padding: [u8; 2],
    capability: u32,
    kind: u32,
    channels_and_uses: [c_int; 5],
    kernel: usize,
    flags: u32,
    queue_and_direction: [u8; 2],
    /// Counts from 1.
    group: u8,
    reserved: [u8; 57],
}

#[repr(C)]
struct Pool {
    client: c_int,
    output_size: c_int,
    input_size: c_int,
    output_room_and_free: [c_int; 2],
    input_free: c_int,
    reserved: [u8; 64],
}

#[repr(C)]
struct Subscription {
    root: Address,
    padding: [u8; 2],
    /// 0 asks who reads the root, and 1 who writes to it.
    side: c_int,
    index: c_int,
    count: c_int,
    peer: Address,
    reserved: [u8; 70],
}

#[repr(C)]
struct QueueTimer {
    queue: c_int,
    settings: [c_int; 7],
    reserved: [u8; 64],
}

const _: () = assert!(size_of::<QueueTimer>() == 96);
const _: () = assert!(
    size_of::<Client>() == 188 && size_of::<Pool>() == 88 && size_of::<Subscription>() == 88
);
const _: () = assert!(size_of::<Port>() == 160 + size_of::<usize>());

/// # Safety
/// Only for the kernel's structs, which are integers alone: any bytes are a valid value.
unsafe trait Plain: Sized {
    fn zeroed() -> Self {
        // SAFETY: the trait's contract.
        unsafe { std::mem::zeroed() }
    }

    /// The struct goes in as the question, and comes back as the answer.
    fn ask(mut self, fd: BorrowedFd, request: u32) -> Option<Self> {
        // SAFETY: the request carries the struct's size, so the kernel stays within it.
        let result = unsafe {
            libc::ioctl(fd.as_raw_fd(), libc::_IOWR::<Self>(b'S'.into(), request), &raw mut self)
        };
        (result >= 0).then_some(self)
    }

    fn tell(&self, fd: BorrowedFd, request: u32) -> bool {
        let request = libc::_IOW::<Self>(b'S'.into(), request);
        // SAFETY: the request carries the struct's size, and the kernel only reads it.
        unsafe { libc::ioctl(fd.as_raw_fd(), request, std::ptr::from_ref(self)) >= 0 }
    }
}

// SAFETY: integers alone.
unsafe impl Plain for Client {}
// SAFETY: integers alone.
unsafe impl Plain for Port {}
// SAFETY: integers alone.
unsafe impl Plain for Pool {}
// SAFETY: integers alone.
unsafe impl Plain for Subscription {}

// SAFETY: integers alone.
unsafe impl Plain for QueueTimer {}
// SAFETY: an integer.
unsafe impl Plain for c_int {}

/// Makes a client one of MIDI 2.0, to which the kernel hands everything as it was sent.
pub fn ask_for_packets(fd: BorrowedFd, number: u8) -> bool {
    const PROTOCOL_WITH_PACKETS: c_int = 0x01_0003;
    const NO_CONVERSION: u32 = 1 << 30;
    let wanted = |client: Client| Client {
        midi_version: 2,
        filter: client.filter | NO_CONVERSION,
        ..client
    };
    PROTOCOL_WITH_PACKETS.tell(fd, 0x04)
        && Client::get(fd, number).map(wanted).is_some_and(|client| client.tell(fd, 0x11))
        && Client::get(fd, number).is_some_and(|client| client.takes_packets())
}

/// Gives a queue a new timer that has not been started.
pub fn renew_timer(fd: BorrowedFd, queue: c_int) -> bool {
    let timer = QueueTimer { queue, ..QueueTimer::zeroed() }.ask(fd, 0x45);
    timer.is_some_and(|timer| timer.tell(fd, 0x46))
}

fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(CStr::from_bytes_until_nul(name).map_or(name, CStr::to_bytes))
        .into_owned()
}

impl Client {
    pub fn get(fd: BorrowedFd, number: u8) -> Option<Self> {
        Self { number: number.into(), ..Self::zeroed() }.ask(fd, 0x10)
    }

    pub fn all(fd: BorrowedFd) -> impl Iterator<Item = Self> {
        let after = move |number| Self { number, ..Self::zeroed() }.ask(fd, 0x51);
        std::iter::successors(after(-1), move |client| after(client.number))
    }

    pub fn ports<'a>(&self, fd: BorrowedFd<'a>) -> impl Iterator<Item = Port> + use<'a> {
        let after = move |address| Port { address, ..Port::zeroed() }.ask(fd, 0x52);
        // The kernel adds one to the port's number, in a byte.
        let before_first = Address { client: self.number as u8, port: u8::MAX };
        std::iter::successors(after(before_first), move |port| after(port.address))
    }

    pub fn name(&self) -> String {
        text(&self.name)
    }

    pub fn card(&self) -> Option<c_int> {
        (self.card >= 0).then_some(self.card)
    }

    /// The kernel gives such a client MIDI 2.0 packets in place of events.
    pub const fn takes_packets(&self) -> bool {
        self.midi_version > 0
    }

    /// The kernel calls it a pid, but records the thread.
    pub fn was_opened_by_this_thread(&self) -> bool {
        // SAFETY: it takes no arguments and cannot fail.
        self.pid == unsafe { libc::gettid() } || u32::try_from(self.pid) == Ok(std::process::id())
    }
}

impl Port {
    pub fn get(fd: BorrowedFd, address: Address) -> Option<Self> {
        Self { address, ..Self::zeroed() }.ask(fd, 0x22)
    }

    pub fn name(&self) -> String {
        text(&self.name)
    }

    pub const fn capability(&self) -> PortCap {
        PortCap::from_bits_truncate(self.capability)
    }

    pub const fn group(&self) -> Option<u8> {
        self.group.checked_sub(1)
    }

    pub fn is_hardware(&self, client: &Client) -> bool {
        client.card().is_some() || self.is(PortType::HARDWARE)
    }

    /// A card's built-in synthesizer is not one, and nor is virmidi.
    pub fn is_cable(&self) -> bool {
        self.is(PortType::HARDWARE | PortType::PORT)
    }

    const fn is(&self, kind: PortType) -> bool {
        PortType::from_bits_truncate(self.kind).contains(kind)
    }
}

/// The size of a client's input pool and what is free of it, in cells. Drivers have none.
pub fn input_pool(fd: BorrowedFd, client: u8) -> Option<(usize, usize)> {
    let pool = Pool { client: client.into(), ..Pool::zeroed() }.ask(fd, 0x4B)?;
    Some((
        pool.input_size.try_into().ok().filter(|&size| size > 0)?,
        pool.input_free.try_into().ok()?,
    ))
}

pub fn readers(fd: BorrowedFd, root: Address) -> impl Iterator<Item = Address> {
    peers(fd, root, 0)
}

pub fn writers(fd: BorrowedFd, root: Address) -> impl Iterator<Item = Address> {
    peers(fd, root, 1)
}

fn peers(fd: BorrowedFd, root: Address, side: c_int) -> impl Iterator<Item = Address> {
    let nth =
        move |index| Subscription { root, side, index, ..Subscription::zeroed() }.ask(fd, 0x4F);
    let next = move |last: &Subscription| {
        if last.index + 1 < last.count { nth(last.index + 1) } else { None }
    };
    std::iter::successors(nth(0), next).map(|subscription| subscription.peer)
}

pub fn read(fd: BorrowedFd, buffer: &mut [u8]) -> io::Result<usize> {
    // SAFETY: the kernel writes at most `len` bytes into the buffer.
    let result = unsafe { libc::read(fd.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len()) };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Returns how many bytes were delivered. The kernel stops at the first event that fails.
pub fn write(fd: BorrowedFd, events: &[u8]) -> usize {
    // SAFETY: the kernel reads at most `len` bytes of the buffer. libc's own `write` would add a
    // cancellation point, which costs time and serves nothing here.
    let result =
        unsafe { libc::syscall(libc::SYS_write, fd.as_raw_fd(), events.as_ptr(), events.len()) };
    usize::try_from(result).unwrap_or(0)
}
