//! Flow control for a hardware device, which all of our outputs to that device share.
//!
//! The outputs fill the same kernel buffer, and their bytes travel on the same cable. So they must
//! agree on how much space is left, and on which of them may write next.
//!
//! The buffer's *level* says how full it is. A *sampler* thread reads it from the device's procfs
//! entry, `/proc/asound/card*/midi*`.

use std::fmt;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::arbiter::AlsaWriteArbiter;
use super::kernel::SeqAddress;
use super::level_tracker::BufferLevelTracker;
use super::raw_midi::{BufferLevelReader, RawMidiBuffer};
use super::waiters::WaitingOutputs;
use crate::OutputEvents;
use crate::piece_kind::PieceKind;
use crate::port_info::Direction;
use crate::rate_limiter::{ByteRate, RateLimiter};
use crate::registry::WeakRegistry;

/// The procfs entry disappears when the device is unplugged. Bytes that it had not yet shown as
/// transmitted count as pending for this long after their write, which gives the output time to
/// learn that the device has gone.
const UNCONFIRMED_TIMEOUT: Duration = Duration::from_secs(1);

/// Ports with the same raw MIDI buffer are one device. A port with no known buffer stands alone.
#[derive(PartialEq, Eq)]
enum AlsaDeviceKey {
    Buffer(RawMidiBuffer),
    Port(SeqAddress),
}

/// One of our sending ports, with the output to notify about free space and losses.
#[derive(Clone)]
pub struct SendingPort {
    pub address: SeqAddress,
    pub output: Arc<dyn OutputEvents>,
}

/// The shared sending state of one hardware device.
///
/// A sender calls [`reserve`](Self::reserve), writes to the sequencer, and then calls
/// [`commit`](Self::commit). Every successful reservation must be committed, even if nothing was
/// written, because it keeps other senders out until then. A reservation that starts a SysEx keeps
/// them out for longer, until the sender calls [`end_sysex`](Self::end_sysex).
pub struct AlsaDevice {
    /// This lock is never held during a write to the sequencer or a read of procfs.
    state: Arc<Mutex<AlsaDeviceState>>,
    /// Limits writes to the rate of a DIN cable while the buffer's level is unavailable.
    rate_limiter: RateLimiter,
}

struct AlsaDeviceState {
    tracker: BufferLevelTracker,
    arbiter: AlsaWriteArbiter,
    waiters: WaitingOutputs,
}

/// Marks the end of one write in the stream of all the bytes that we have given to a device.
#[derive(Clone, Copy)]
pub struct WriteMarker {
    total_written: u64,
    /// When the bytes are assumed to have been transmitted, if the buffer's level is unavailable.
    /// The rate limiter predicts this time, or else [`UNCONFIRMED_TIMEOUT`] sets it.
    assumed_sent_at: Instant,
}

/// Why [`AlsaDevice::reserve`] failed.
pub enum DeviceRefusal {
    /// The buffer has too little free space.
    Full,
    /// Another output is writing, is inside a SysEx, or has the next turn.
    Busy,
    /// This SysEx paused for so long that another output was allowed to write. The device would
    /// mistake the rest of it for data bytes of that output's message.
    SysexInterrupted,
}

impl fmt::Display for DeviceRefusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "the device's buffer is full",
            Self::Busy => "another output is using the device",
            Self::SysexInterrupted => "another output interrupted the SysEx",
        })
    }
}

impl AlsaDevice {
    /// Returns the device behind `port`, and creates it if no output is using it yet.
    pub fn get_or_create(port: SeqAddress, buffer: Option<RawMidiBuffer>) -> Arc<Self> {
        static DEVICES: WeakRegistry<AlsaDeviceKey, AlsaDevice> = WeakRegistry::new();
        let key = match &buffer {
            Some(buffer) => AlsaDeviceKey::Buffer(buffer.clone()),
            None => AlsaDeviceKey::Port(port),
        };
        DEVICES.get_or_create(key, || Self::new(buffer))
    }

    fn new(buffer: Option<RawMidiBuffer>) -> Self {
        let (tracker, requests) = BufferLevelTracker::new();
        let state = Arc::new(Mutex::new(AlsaDeviceState {
            tracker,
            arbiter: AlsaWriteArbiter::default(),
            waiters: WaitingOutputs::default(),
        }));
        let sampler = buffer.and_then(|buffer| {
            let reader = BufferLevelReader::new(buffer, Direction::Output);
            let state = Arc::downgrade(&state);
            let thread = std::thread::Builder::new().name("midiio sampler".into());
            thread.spawn(move || run_sampler(&requests, reader, &state)).ok()
        });
        if sampler.is_none() {
            // No sample will ever come, so the rate limiter must take over.
            let (level, written_before_read) = (None, 0);
            state.lock().tracker.record_sample(level, written_before_read, Instant::now());
        }
        Self { state, rate_limiter: RateLimiter::default() }
    }

    /// Reserves between `min` and `max` bytes for a write, and returns how many.
    ///
    /// `first_kind` and `is_continuation` describe the first piece of the write, and `min` is its
    /// cost. A write that starts with a real-time message does not wait for other senders, so it
    /// must hold only real-time messages.
    #[inline(always)]
    pub fn reserve(
        &self,
        sender: &SendingPort,
        first_kind: PieceKind,
        is_continuation: bool,
        min: usize,
        max: usize,
        now: Instant,
    ) -> Result<usize, DeviceRefusal> {
        let (from, output) = (sender.address, &sender.output);
        let AlsaDeviceState { tracker, arbiter, waiters } = &mut *self.state.lock();
        if is_continuation && arbiter.was_interrupted(from) {
            return Err(DeviceRefusal::SysexInterrupted);
        }
        if first_kind != PieceKind::RealTime {
            // The other sender's `commit` ends this wait, and wakes the waiters.
            if arbiter.must_wait_for_writer(from) {
                waiters.add(output);
                return Err(DeviceRefusal::Busy);
            }
            // The end of a SysEx wakes nobody, so the output's retry timer ends this wait.
            if !arbiter.try_take_turn(from, first_kind, now) {
                return Err(DeviceRefusal::Busy);
            }
        }
        let free_space = tracker
            .free_space(min, now)
            .unwrap_or_else(|| self.rate_limiter.free_space(ByteRate::DIN, now));
        let bytes = free_space.saturating_sub(arbiter.reserved_bytes()).min(max);
        if bytes < min {
            waiters.add(output);
            return Err(DeviceRefusal::Full);
        }
        arbiter.begin_write(from, first_kind, bytes, now);
        Ok(bytes)
    }

    /// Ends a reservation of `reserved` bytes, of which `used` were written.
    #[inline(always)]
    pub fn commit(
        &self,
        from: SeqAddress,
        reserved: usize,
        used: usize,
        now: Instant,
    ) -> WriteMarker {
        let AlsaDeviceState { tracker, arbiter, waiters } = &mut *self.state.lock();
        tracker.add_written(used);
        let kept_others_out = arbiter.end_write(from, reserved);
        if kept_others_out && used > 0 {
            waiters.wake_all();
        }
        let assumed_sent_at = if tracker.is_unavailable() {
            self.rate_limiter.charge(ByteRate::DIN, used, now)
        } else {
            now + UNCONFIRMED_TIMEOUT
        };
        WriteMarker { total_written: tracker.total_written(), assumed_sent_at }
    }

    /// Lets other senders write again. It does no harm if this sender was not inside a SysEx.
    pub fn end_sysex(&self, from: SeqAddress, now: Instant) {
        self.state.lock().arbiter.end_sysex(from, now);
    }

    /// Whether all the bytes up to `marker` have left the buffer.
    pub fn has_transmitted(&self, marker: WriteMarker, now: Instant) -> bool {
        let confirmed = self.state.lock().tracker.has_transmitted(marker.total_written);
        confirmed.unwrap_or(marker.assumed_sent_at <= now)
    }

    /// Returns how long the device has had bytes waiting without transmitting any.
    pub fn stalled_for(&self, now: Instant) -> Duration {
        self.state.lock().tracker.stalled_for(now)
    }
}

/// Reads the buffer's level for each request, until the device is dropped.
///
/// This runs on a thread of its own, because reading the procfs entry takes a kernel lock that is
/// held while any cable of the card closes.
fn run_sampler(
    requests: &Receiver<()>,
    mut reader: BufferLevelReader,
    state: &Weak<Mutex<AlsaDeviceState>>,
) {
    let mut written_at_last_wake = None;
    while requests.recv().is_ok() {
        let Some(state) = state.upgrade() else { return };
        let written_before_read = state.lock().tracker.total_written();
        let level = reader.read();
        let AlsaDeviceState { tracker, waiters, .. } = &mut *state.lock();
        tracker.record_sample(level, written_before_read, Instant::now());
        // If the device is slow, or if the last wake-up led to no write, waking the outputs would
        // only make them and this thread spin. A refused output also retries on a timer.
        let is_mostly_empty = level.is_some_and(|level| level.available >= level.size / 4 * 3);
        if is_mostly_empty && written_at_last_wake != Some(written_before_read) {
            written_at_last_wake = Some(written_before_read);
            waiters.wake_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::raw_midi::BufferLevel;
    use super::*;

    #[test]
    fn unconfirmed_bytes_stay_pending_for_a_second_when_the_level_becomes_unavailable() {
        let (port, start) = (SeqAddress { client: 20, port: 0 }, Instant::now());
        let device = AlsaDevice::get_or_create(port, None);
        let sample = |available: Option<usize>, written| {
            let level =
                available.map(|available| BufferLevel { size: 4096, available, running_total: 0 });
            device.state.lock().tracker.record_sample(level, written, start);
        };
        let transmitted_at = |marker| {
            (0..5000).find(|&ms| device.has_transmitted(marker, start + Duration::from_millis(ms)))
        };
        sample(Some(4096), 0);
        let marker = device.commit(port, 0, 25, start);
        sample(Some(4095), 25);
        assert_eq!(transmitted_at(marker), None);
        sample(None, 25);
        assert_eq!(transmitted_at(marker), Some(1000));
        // If the level was already unavailable at the write, the rate of a DIN cable decides.
        assert_eq!(transmitted_at(device.commit(port, 0, 25, start)), Some(8));
        sample(Some(4096), 50);
        assert_eq!(transmitted_at(marker), Some(0));
    }
}
