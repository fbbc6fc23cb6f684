//! Reads the events of one of our clients, and passes each to the sink of its port.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Instant;

use midiio_core::loss::Loss;
use midiio_core::status::SYSEX_START;

use super::event::{self, SeqEvent};
use super::kernel::{self, FIRST_USER_CLIENT, SYSTEM_CLIENT, SeqAddress};
use super::overruns::OverrunDetector;
use super::sequencer::Sequencer;
use super::timestamp_queue::TimestampQueue;
use crate::piece_kind::PieceKind;
use crate::{Sink, WireFormat};

/// A whole pool fits in a buffer of this size, and so does the largest event that a pool can hold.
pub const READ_BUFFER_SIZE: usize = 64 << 10;

/// A read of at most this many bytes has emptied the pool, because any further event would have
/// fitted in the rest of the buffer.
const SHORT_READ: usize = 8 << 10;

/// The receiving side of one client.
///
/// The poller thread calls [`read`](Self::read) whenever the client has input, and a port that
/// closes or loses its peer calls it to deliver its last events. Both hold the client's lock on the
/// reader, so events reach each sink in order.
pub struct AlsaReader {
    sequencer: Arc<Sequencer>,
    wire_format: WireFormat,
    /// Without a queue, an event gets the time at which it was read.
    pub timestamp_queue: Option<TimestampQueue>,
    /// The sink of each of our ports, by port number.
    sinks: BTreeMap<u8, Arc<dyn Sink>>,
    /// The key is one of our ports and a source of its events. `None` records that the source is
    /// not a cable, so that the kernel is not asked again.
    detectors: BTreeMap<(u8, SeqAddress), Option<OverrunDetector>>,
    buffer: Vec<u8>,
}

impl AlsaReader {
    pub fn new(
        sequencer: Arc<Sequencer>,
        wire_format: WireFormat,
        timestamp_queue: Option<TimestampQueue>,
    ) -> Self {
        Self {
            sequencer,
            wire_format,
            timestamp_queue,
            sinks: BTreeMap::new(),
            detectors: BTreeMap::new(),
            buffer: vec![0; READ_BUFFER_SIZE],
        }
    }

    pub fn add_port(&mut self, port: u8, sink: Arc<dyn Sink>) {
        self.sinks.insert(port, sink);
    }

    /// Starts to detect overruns of `source`, which is about to be connected to `port`. A source
    /// that someone else connects gets its detector when its first event arrives.
    pub fn watch_for_overruns(&mut self, port: u8, source: SeqAddress, fd: BorrowedFd) {
        if let Some(mut detector) = OverrunDetector::for_source(fd, source) {
            detector.ignore_earlier_losses();
            self.detectors.insert((port, source), Some(detector));
        }
    }

    pub fn remove_port(&mut self, port: u8) {
        self.sinks.remove(&port);
        self.detectors.retain(|(other, _), _| *other != port);
    }

    /// Reads from the pool once, and delivers the events. Returns whether to read again.
    pub fn read(&mut self) -> bool {
        let Self { sequencer, wire_format, timestamp_queue, sinks, detectors, buffer } = self;
        let events = read_events(sequencer.as_fd(), *wire_format, buffer);
        let now = Instant::now();
        for event in event::parse(events.unwrap_or_default(), *wire_format) {
            let Some(sink) = sinks.get(&event.to_port) else { continue };
            let key = (event.to_port, event.from);
            let detector = match detectors.get_mut(&key) {
                Some(known) => known.as_mut(),
                None if matches!(event.from.client, SYSTEM_CLIENT | FIRST_USER_CLIENT..) => None,
                None => {
                    let detector = OverrunDetector::for_source(sequencer.as_fd(), event.from);
                    detectors.entry(key).or_insert(detector).as_mut()
                }
            };
            let arrived_at = arrival_time(&event, *timestamp_queue, now);
            deliver(&event, &**sink, detector, arrived_at, now);
        }
        if events.is_none() {
            // The kernel says neither how many events were lost, nor which ports they were for.
            for sink in sinks.values() {
                sink.overrun(1);
            }
            for detector in detectors.values_mut().flatten() {
                detector.force_check();
            }
        }
        let mut read_again = events.is_none_or(|events| events.len() > SHORT_READ);
        for ((port, _), detector) in detectors.iter_mut() {
            let Some(detector) = detector else { continue };
            let Some(sink) = sinks.get(port) else { continue };
            if detector.end_read(now) {
                sink.overrun(1);
            }
            read_again |= detector.needs_read();
        }
        read_again
    }
}

/// Returns the bytes of the events that were waiting, or `None` if the pool has overflowed.
fn read_events<'a>(
    fd: BorrowedFd,
    wire_format: WireFormat,
    buffer: &'a mut [u8],
) -> Option<&'a [u8]> {
    let events = match kernel::read(fd, buffer) {
        Ok(len) => buffer.get(..len).unwrap_or_default(),
        Err(error) if kernel::is_pool_overflow(&error) => return None,
        Err(_) => return Some(&[]),
    };
    // If the pool overflows during a read, that read continues past the gap, and only the next one
    // reports it. An empty read asks at once, so that no SysEx is joined across the gap.
    let may_span_gap = event::parse(events, wire_format).any(|event| event.is_sysex())
        && kernel::read(fd, &mut []).is_err_and(|error| kernel::is_pool_overflow(&error));
    if may_span_gap { None } else { Some(events) }
}

/// Returns the event's timestamp if it comes from our own queue, but never a time after `now`.
#[inline]
fn arrival_time(event: &SeqEvent, queue: Option<TimestampQueue>, now: Instant) -> Instant {
    if let Some(queue) = queue
        && let Some((queue_id, timestamp)) = event.timestamp
        && queue_id == queue.id
        && let Some(at) = queue.to_instant(timestamp)
    {
        at.min(now)
    } else {
        now
    }
}

/// Passes an event's messages to the sink, except for SysEx that an overrun may have damaged.
fn deliver(
    event: &SeqEvent,
    sink: &dyn Sink,
    mut detector: Option<&mut OverrunDetector>,
    arrived_at: Instant,
    now: Instant,
) {
    let source = u16::from_be_bytes([event.from.client, event.from.port]).into();
    if let Some(packet) = event.packet {
        sink.feed_packet(source, arrived_at, packet);
        return;
    }
    let mut deliver_bytes = |bytes: &[u8]| {
        if detector.as_mut().is_none_or(|detector| may_deliver(detector, sink, bytes, now)) {
            sink.feed(source, arrived_at, bytes);
        }
    };
    if event.decode(&mut deliver_bytes).is_err() {
        sink.report(Loss::Malformed);
    }
}

/// Shows a cable's bytes to its detector, and reports what was lost. Returns whether the bytes may
/// be delivered.
fn may_deliver(
    detector: &mut OverrunDetector,
    sink: &dyn Sink,
    bytes: &[u8],
    now: Instant,
) -> bool {
    if detector.advance(bytes.len()) {
        sink.overrun(1);
    }
    let kind = PieceKind::of(bytes);
    // Short messages are always delivered, but the detector must see them to update itself.
    let may_have_gap = kind != PieceKind::RealTime && detector.may_have_gap(now);
    if may_have_gap && kind.is_sysex() {
        sink.interrupt();
        // The sink never sees this SysEx start, so it cannot report the loss itself.
        if bytes.first() == Some(&SYSEX_START) {
            sink.report(Loss::SysexAborted);
        }
        return false;
    }
    true
}
