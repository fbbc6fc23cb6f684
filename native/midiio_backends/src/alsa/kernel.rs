//! Direct system calls on a descriptor of the sequencer.
//!
//! They do what alsa-lib cannot, such as reading the free space of another client's pool, and
//! names that are not UTF-8. The structs have the layouts of `<sound/asequencer.h>`. Their padding
//! is spelled out, so that the kernel is never given an uninitialized byte.
//!
//! Each query returns the kernel's error. Clients and ports come and go at any moment, so
//! [`is_absent`] separates the errors that only mean "not there" from real failures.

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
/// The letter that all the sequencer's requests share.
const IOCTL_TYPE: u8 = b'S';

// The two lists of subscriptions that `QUERY_SUBS` can return for a port.
const QUERY_SUBS_READ: c_int = 0;
const QUERY_SUBS_WRITE: c_int = 1;

/// The client that owns the system's timer port and announcement port.
pub const SYSTEM_CLIENT: u8 = 0;
/// Clients with lower numbers belong to the kernel, and have no pool.
pub const FIRST_USER_CLIENT: u8 = 128;

/// The address of a port, which is `struct snd_seq_addr`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SeqAddress {
    pub client: u8,
    pub port: u8,
}

/// The description of a client, which is `struct snd_seq_client_info`.
#[repr(C)]
pub struct SeqClientInfo {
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

/// The description of a port, which is `struct snd_seq_port_info`.
#[repr(C)]
pub struct SeqPortInfo {
    pub address: SeqAddress,
    name: [u8; 64],
    padding: [u8; 2],
    capability: u32,
    kind: u32,
    channels_and_uses: [c_int; 5],
    kernel: usize,
    flags: u32,
    queue_and_direction: [u8; 2],
    /// The MIDI 2.0 group, counted from 1. It is 0 for a port that has none.
    group: u8,
    reserved: [u8; 57],
}

/// The sizes and levels of a client's pools, which is `struct snd_seq_client_pool`.
#[repr(C)]
struct SeqClientPool {
    client: c_int,
    output_size: c_int,
    input_size: c_int,
    output_room_and_free: [c_int; 2],
    input_free: c_int,
    reserved: [u8; 64],
}

/// A query for one subscription of the port `root`, which is `struct snd_seq_query_subs`.
#[repr(C)]
struct SeqSubscriptionQuery {
    root: SeqAddress,
    padding: [u8; 2],
    /// Either [`QUERY_SUBS_READ`] or [`QUERY_SUBS_WRITE`].
    side: c_int,
    index: c_int,
    count: c_int,
    peer: SeqAddress,
    reserved: [u8; 70],
}

/// The settings of a queue's timer, which is `struct snd_seq_queue_timer`.
#[repr(C)]
struct SeqQueueTimer {
    queue: c_int,
    settings: [c_int; 7],
    reserved: [u8; 64],
}

const _: () = assert!(size_of::<SeqQueueTimer>() == 96);
const _: () = assert!(
    size_of::<SeqClientInfo>() == 188
        && size_of::<SeqClientPool>() == 88
        && size_of::<SeqSubscriptionQuery>() == 88
);
const _: () = assert!(size_of::<SeqPortInfo>() == 160 + size_of::<usize>());

/// A value that is passed to the kernel in an `ioctl`.
///
/// # Safety
/// The type must consist only of integers, so that any bytes are a valid value.
unsafe trait IoctlStruct: Sized {
    fn zeroed() -> Self {
        // SAFETY: Implementors promise that any bytes, including zeros, are a valid value.
        unsafe { std::mem::zeroed() }
    }

    /// Passes the value to the kernel, and returns it as the kernel filled it in.
    fn query(mut self, fd: BorrowedFd, request: u32) -> io::Result<Self> {
        let request = libc::_IOWR::<Self>(IOCTL_TYPE.into(), request);
        // SAFETY: The request carries the struct's size, so the kernel stays within it.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), request, &raw mut self) })?;
        Ok(self)
    }

    fn set(&self, fd: BorrowedFd, request: u32) -> io::Result<()> {
        let request = libc::_IOW::<Self>(IOCTL_TYPE.into(), request);
        // SAFETY: The request carries the struct's size, and the kernel only reads it.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), request, std::ptr::from_ref(self)) })
    }
}

// SAFETY: The struct consists only of integers.
unsafe impl IoctlStruct for SeqClientInfo {}
// SAFETY: The struct consists only of integers.
unsafe impl IoctlStruct for SeqPortInfo {}
// SAFETY: The struct consists only of integers.
unsafe impl IoctlStruct for SeqClientPool {}
// SAFETY: The struct consists only of integers.
unsafe impl IoctlStruct for SeqSubscriptionQuery {}
// SAFETY: The struct consists only of integers.
unsafe impl IoctlStruct for SeqQueueTimer {}
// SAFETY: The type is an integer.
unsafe impl IoctlStruct for c_int {}

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Whether the error only says that there is no such client, port or subscription.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENXIO))
}

/// Whether a [`read`] failed because the client's pool has overflowed, which loses its events.
pub fn is_pool_overflow(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOSPC)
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

/// Turns our client into a MIDI 2.0 client, which receives events without any conversion.
pub fn enable_packets(fd: BorrowedFd, number: u8) -> io::Result<()> {
    /// Version 1.0.3 of the sequencer's protocol.
    const PROTOCOL_WITH_PACKETS: c_int = 0x01_0003;
    const FILTER_NO_CONVERT: u32 = 1 << 30;
    const UMP_MIDI_2_0: u32 = 2;
    PROTOCOL_WITH_PACKETS.set(fd, USER_PVERSION)?;
    let client = SeqClientInfo::get(fd, number)?;
    let filter = client.filter | FILTER_NO_CONVERT;
    SeqClientInfo { midi_version: UMP_MIDI_2_0, filter, ..client }.set(fd, SET_CLIENT_INFO)?;
    if SeqClientInfo::get(fd, number)?.takes_packets() {
        Ok(())
    } else {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Gives a queue a new timer that has not been started.
pub fn replace_queue_timer(fd: BorrowedFd, queue: c_int) -> io::Result<()> {
    SeqQueueTimer { queue, ..SeqQueueTimer::zeroed() }
        .query(fd, GET_QUEUE_TIMER)?
        .set(fd, SET_QUEUE_TIMER)
}

fn decode_name(name: &[u8]) -> String {
    String::from_utf8_lossy(CStr::from_bytes_until_nul(name).map_or(name, CStr::to_bytes))
        .into_owned()
}

impl SeqClientInfo {
    pub fn get(fd: BorrowedFd, number: u8) -> io::Result<Self> {
        Self { number: number.into(), ..Self::zeroed() }.query(fd, GET_CLIENT_INFO)
    }

    pub fn all(fd: BorrowedFd) -> io::Result<Vec<Self>> {
        collect(|clients: &[Self]| {
            let number = clients.last().map_or(-1, |last| last.number);
            Self { number, ..Self::zeroed() }.query(fd, QUERY_NEXT_CLIENT)
        })
    }

    pub fn ports(&self, fd: BorrowedFd) -> io::Result<Vec<SeqPortInfo>> {
        // The kernel adds one to the port's number, which wraps round to port 0.
        let before_first = SeqAddress { client: self.number as u8, port: u8::MAX };
        collect(|ports: &[SeqPortInfo]| {
            let address = ports.last().map_or(before_first, |last| last.address);
            SeqPortInfo { address, ..SeqPortInfo::zeroed() }.query(fd, QUERY_NEXT_PORT)
        })
    }

    pub fn name(&self) -> String {
        decode_name(&self.name)
    }

    /// Returns the number of the sound card that the client belongs to.
    pub fn card(&self) -> Option<c_int> {
        (self.card >= 0).then_some(self.card)
    }

    /// Whether this is a MIDI 2.0 client, whose events hold Universal MIDI Packets.
    pub const fn takes_packets(&self) -> bool {
        self.midi_version > 0
    }

    /// The field is called `pid`, but the kernel records the thread that opened the client.
    pub fn was_opened_by_this_thread(&self) -> bool {
        // SAFETY: `gettid` takes no arguments and cannot fail.
        self.pid == unsafe { libc::gettid() } || u32::try_from(self.pid) == Ok(std::process::id())
    }
}

impl SeqPortInfo {
    pub fn get(fd: BorrowedFd, address: SeqAddress) -> io::Result<Self> {
        Self { address, ..Self::zeroed() }.query(fd, GET_PORT_INFO)
    }

    pub fn name(&self) -> String {
        decode_name(&self.name)
    }

    pub const fn capability(&self) -> PortCap {
        PortCap::from_bits_truncate(self.capability)
    }

    pub const fn group(&self) -> Option<u8> {
        self.group.checked_sub(1)
    }

    pub fn is_hardware(&self, client: &SeqClientInfo) -> bool {
        client.card().is_some() || self.has_type(PortType::HARDWARE)
    }

    /// Whether the port leads to an external device. That is not true of a card's built-in
    /// synthesizer, or of virmidi.
    pub fn is_physical(&self) -> bool {
        self.has_type(PortType::HARDWARE | PortType::PORT)
    }

    const fn has_type(&self, kind: PortType) -> bool {
        PortType::from_bits_truncate(self.kind).contains(kind)
    }
}

/// Returns the size of a client's input pool and its free space, both in cells. The result is
/// `None` for a driver, which has no pool, and for a client that has gone.
pub fn input_pool(fd: BorrowedFd, client: u8) -> io::Result<Option<(usize, usize)>> {
    match (SeqClientPool { client: client.into(), ..SeqClientPool::zeroed() })
        .query(fd, GET_CLIENT_POOL)
    {
        Ok(pool) if pool.input_size > 0 => {
            Ok(Some((pool.input_size as usize, pool.input_free.max(0) as usize)))
        }
        Err(error) if !is_absent(&error) => Err(error),
        _ => Ok(None),
    }
}

/// Returns the ports that are subscribed to receive from `root`.
pub fn readers(fd: BorrowedFd, root: SeqAddress) -> io::Result<Vec<SeqAddress>> {
    peers(fd, root, QUERY_SUBS_READ)
}

/// Returns the ports that are subscribed to send to `root`.
pub fn writers(fd: BorrowedFd, root: SeqAddress) -> io::Result<Vec<SeqAddress>> {
    peers(fd, root, QUERY_SUBS_WRITE)
}

fn peers(fd: BorrowedFd, root: SeqAddress, side: c_int) -> io::Result<Vec<SeqAddress>> {
    let subscriptions = collect(|known: &[SeqSubscriptionQuery]| {
        let index = known.len() as c_int;
        // Each answer includes the total, which saves the system call that would find the end.
        if known.last().is_some_and(|last| index >= last.count) {
            return Err(io::Error::from_raw_os_error(libc::ENOENT));
        }
        SeqSubscriptionQuery { root, side, index, ..SeqSubscriptionQuery::zeroed() }
            .query(fd, QUERY_SUBS)
    })?;
    Ok(subscriptions.iter().map(|subscription| subscription.peer).collect())
}

/// Reads whole events into the buffer, and returns their length in bytes.
pub fn read(fd: BorrowedFd, buffer: &mut [u8]) -> io::Result<usize> {
    // SAFETY: The kernel writes at most `len` bytes into the buffer. As in `write`, the direct
    // call avoids a cancellation point.
    let result =
        unsafe { libc::syscall(libc::SYS_read, fd.as_raw_fd(), buffer.as_mut_ptr(), buffer.len()) };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Returns how many bytes were delivered. The kernel stops at the first event that fails.
///
/// There is no error code, because the kernel gives none once an earlier event of the same write
/// has been delivered. The caller finds the cause by asking whether the port is still connected.
pub fn write(fd: BorrowedFd, events: &[u8]) -> usize {
    // SAFETY: The kernel reads at most `len` bytes of the buffer. libc's own `write` would add a
    // cancellation point, which costs time and has no use here.
    let result =
        unsafe { libc::syscall(libc::SYS_write, fd.as_raw_fd(), events.as_ptr(), events.len()) };
    usize::try_from(result).unwrap_or(0)
}
