//! Questions to the kernel's sequencer that alsa-lib can't ask: another client's free room, and
//! names that are not UTF-8. The layouts are those of `<sound/asequencer.h>`, with their
//! padding spelled out so that the kernel is handed no byte that was never set.
//!
//! Each query returns the kernel's error. Clients and ports come and go at any moment, so
//! [`is_absent`] tells the errors that only mean "not there" from real failures.

use std::ffi::{CStr, c_int};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use alsa::seq::{PortCap, PortType};

// The numbers of the requests, named as in the header without `SNDRV_SEQ_IOCTL_`.
const USER_PVERSION: u32 = 0x04;
const GET_CLIENT_INFO: u32 = 0x10;
const SET_CLIENT_INFO: u32 = 0x11;
const GET_PORT_INFO: u32 = 0x22;
const GET_QUEUE_TIMER: u32 = 0x45;
const SET_QUEUE_TIMER: u32 = 0x46;
const GET_CLIENT_POOL: u32 = 0x4B;
const QUERY_SUBS: u32 = 0x4F;
const QUERY_NEXT_CLIENT: u32 = 0x51;
const QUERY_NEXT_PORT: u32 = 0x52;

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
    fn ask(mut self, fd: BorrowedFd, request: u32) -> io::Result<Self> {
        let request = libc::_IOWR::<Self>(b'S'.into(), request);
        // SAFETY: the request carries the struct's size, so the kernel stays within it.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), request, &raw mut self) })?;
        Ok(self)
    }

    fn tell(&self, fd: BorrowedFd, request: u32) -> io::Result<()> {
        let request = libc::_IOW::<Self>(b'S'.into(), request);
        // SAFETY: the request carries the struct's size, and the kernel only reads it.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), request, std::ptr::from_ref(self)) })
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

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Whether the error only says that there is no such client, port or subscription.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENXIO))
}

/// Collects one of the kernel's lists. `next` is given the items so far, and asks for one more.
fn collect<T>(next: impl Fn(&[T]) -> io::Result<T>) -> io::Result<Vec<T>> {
    let mut items = Vec::new();
    loop {
        match next(&items) {
            Ok(item) => items.push(item),
            Err(error) if is_absent(&error) => return Ok(items),
            Err(error) => return Err(error),
        }
    }
}

/// Makes a client one of MIDI 2.0, to which the kernel hands everything as it was sent.
pub fn ask_for_packets(fd: BorrowedFd, number: u8) -> io::Result<()> {
    const PROTOCOL_WITH_PACKETS: c_int = 0x01_0003;
    const NO_CONVERSION: u32 = 1 << 30;
    PROTOCOL_WITH_PACKETS.tell(fd, USER_PVERSION)?;
    let client = Client::get(fd, number)?;
    Client { midi_version: 2, filter: client.filter | NO_CONVERSION, ..client }
        .tell(fd, SET_CLIENT_INFO)?;
    if Client::get(fd, number)?.takes_packets() {
        Ok(())
    } else {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Gives a queue a new timer that has not been started.
pub fn renew_timer(fd: BorrowedFd, queue: c_int) -> io::Result<()> {
    QueueTimer { queue, ..QueueTimer::zeroed() }.ask(fd, GET_QUEUE_TIMER)?.tell(fd, SET_QUEUE_TIMER)
}

fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(CStr::from_bytes_until_nul(name).map_or(name, CStr::to_bytes))
        .into_owned()
}

impl Client {
    pub fn get(fd: BorrowedFd, number: u8) -> io::Result<Self> {
        Self { number: number.into(), ..Self::zeroed() }.ask(fd, GET_CLIENT_INFO)
    }

    pub fn all(fd: BorrowedFd) -> io::Result<Vec<Self>> {
        collect(|clients: &[Self]| {
            let number = clients.last().map_or(-1, |last| last.number);
            Self { number, ..Self::zeroed() }.ask(fd, QUERY_NEXT_CLIENT)
        })
    }

    pub fn ports(&self, fd: BorrowedFd) -> io::Result<Vec<Port>> {
        // The kernel adds one to the port's number, in a byte.
        let before_first = Address { client: self.number as u8, port: u8::MAX };
        collect(|ports: &[Port]| {
            let address = ports.last().map_or(before_first, |last| last.address);
            Port { address, ..Port::zeroed() }.ask(fd, QUERY_NEXT_PORT)
        })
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
    pub fn get(fd: BorrowedFd, address: Address) -> io::Result<Self> {
        Self { address, ..Self::zeroed() }.ask(fd, GET_PORT_INFO)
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

/// The size of a client's input pool and what is free of it, in cells. It is `None` for a driver,
/// which has no pool, and for a client that has gone.
pub fn input_pool(fd: BorrowedFd, client: u8) -> io::Result<Option<(usize, usize)>> {
    match (Pool { client: client.into(), ..Pool::zeroed() }).ask(fd, GET_CLIENT_POOL) {
        Ok(pool) if pool.input_size > 0 => {
            Ok(Some((pool.input_size as usize, pool.input_free.max(0) as usize)))
        }
        Err(error) if !is_absent(&error) => Err(error),
        _ => Ok(None),
    }
}

pub fn readers(fd: BorrowedFd, root: Address) -> io::Result<Vec<Address>> {
    peers(fd, root, 0)
}

pub fn writers(fd: BorrowedFd, root: Address) -> io::Result<Vec<Address>> {
    peers(fd, root, 1)
}

fn peers(fd: BorrowedFd, root: Address, side: c_int) -> io::Result<Vec<Address>> {
    let subscriptions = collect(|known: &[Subscription]| {
        let index = known.len() as c_int;
        // Each answer tells how many there are, which saves the last system call.
        if known.last().is_some_and(|last| index >= last.count) {
            return Err(io::Error::from_raw_os_error(libc::ENOENT));
        }
        Subscription { root, side, index, ..Subscription::zeroed() }.ask(fd, QUERY_SUBS)
    })?;
    Ok(subscriptions.iter().map(|subscription| subscription.peer).collect())
}

pub fn read(fd: BorrowedFd, buffer: &mut [u8]) -> io::Result<usize> {
    // SAFETY: the kernel writes at most `len` bytes into the buffer.
    let result = unsafe { libc::read(fd.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len()) };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Returns how many bytes were delivered. The kernel stops at the first event that fails.
///
/// There is no error code, because the kernel gives none once an earlier event of the same write
/// has been delivered. The caller finds the cause by asking whether the port is still connected.
pub fn write(fd: BorrowedFd, events: &[u8]) -> usize {
    // SAFETY: the kernel reads at most `len` bytes of the buffer. libc's own `write` would add a
    // cancellation point, which costs time and serves nothing here.
    let result =
        unsafe { libc::syscall(libc::SYS_write, fd.as_raw_fd(), events.as_ptr(), events.len()) };
    usize::try_from(result).unwrap_or(0)
}
