//! The process callback, which moves events between the rings and JACK's port buffers.
//!
//! It runs on JACK's real-time thread, so nothing here may allocate, free, lock or call the Erlang
//! VM. Each port has a lock-free [ring](super::ring) of timestamped events. An output's writer
//! fills its ring, and the dispatcher thread empties an input's ring into the input's sink.
//!
//! A period that starts at time T represents the interval from one period before T up to T. An
//! outgoing event is placed at the frame that matches its time, and an incoming event gets the time
//! of its frame. Both directions are therefore one period late, and free of jitter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::Thread;
use std::time::{Duration, Instant};

use jack::jack_sys::jack_midi_get_lost_event_count;
use jack::{Client, Control, MidiIn, MidiOut, Port, ProcessHandler, ProcessScope, RawMidi};
use rtrb::{Consumer, Producer};

use super::dialect::JackDialect;
use super::dropouts::DropoutDetector;
use super::library;
use super::ring::{JackRingConsumer, JackRingProducer};

/// When JACK mixes several outputs into one input, it drops whatever doesn't fit. Each output
/// therefore leaves part of the buffer to the others.
const MAX_EVENTS_PER_PERIOD: usize = 96;
const NANOS_PER_SECOND: i64 = 1_000_000_000;
const NANOS_PER_MICRO: i64 = 1000;

/// The state of one client's process callback.
///
/// It owns the client's ports while they are open. A port arrives through `added`. Once its
/// [`JackPortState::is_closing`] is set, it leaves through `retired`, and another thread frees it.
pub struct JackProcessor {
    /// The vector has capacity for every port that the client may have, so it never reallocates.
    pub slots: Vec<JackPortSlot>,
    pub added: Consumer<JackPortSlot>,
    pub retired: Producer<JackPortSlot>,
    /// This thread is unparked whenever an input's ring has something new.
    pub dispatcher_thread: Thread,
    /// Each outgoing event is copied here, because it may wrap around the end of its ring.
    pub scratch: Vec<u8>,
    /// Only a PipeWire client has this.
    pub dropouts: Option<DropoutDetector>,
}

/// One port, as the process callback holds it.
pub struct JackPortSlot {
    pub io: JackPortIo,
    pub state: Arc<JackPortState>,
}

/// The flags and counters of one port, which the process callback shares with other threads.
///
/// The facts about peers are refreshed by each *scan*, in which the crate's caller lists the ports
/// and asks each connection whether it is alive.
#[derive(Default)]
pub struct JackPortState {
    /// The callback sets this in every period. A thread that waits for a period clears it first.
    pub was_processed: AtomicBool,
    /// Setting this asks the callback to retire the port.
    pub is_closing: AtomicBool,
    /// How many of an output's events have been in the port's buffer for a whole period. The
    /// writer subtracts this from the number that it has queued, to learn how many are unsent.
    pub events_delivered: AtomicU64,
    /// The largest event that fits in an output's buffer. It is known after the first period.
    pub max_event_size: AtomicUsize,
    /// Whether more than one port was connected to this one at the last scan. If so, the pieces of
    /// two SysEx messages may arrive interleaved.
    pub has_several_peers: AtomicBool,
    /// Whether the port was connected to PipeWire's bridge to the ALSA sequencer at the last scan.
    /// The bridge drops a SysEx that comes in pieces.
    pub is_bridged: AtomicBool,
    /// Whether a port of another PipeWire client has ever been seen connected to this one. PipeWire
    /// runs that client even in periods for which ours is too late. The flag is never cleared,
    /// because that client may send and disconnect within those periods.
    pub had_foreign_peer: AtomicBool,
    /// Whether an output's event was taken from the ring but could not be written to JACK.
    pub write_failed: AtomicBool,
}

/// A registered JACK port, with the callback's end of its ring.
pub enum JackPortIo {
    Input(JackInputIo),
    Output(JackOutputIo),
}

pub struct JackInputIo {
    pub port: Port<MidiIn>,
    ring: JackRingProducer,
    /// How many events have been lost since the last one that went into the ring.
    unreported_losses: u32,
    has_ever_received: bool,
}

pub struct JackOutputIo {
    pub port: Port<MidiOut>,
    ring: JackRingConsumer,
    /// The kind of server, which decides how much may be written in one period.
    dialect: JackDialect,
    /// How many events have been taken from the ring since the port was opened, written or not.
    events_taken: u64,
}

/// The interval of time that the current period represents. `start` is a timestamp from
/// [`library::to_timestamp`], and `duration` is in nanoseconds too.
#[derive(Clone, Copy)]
struct JackPeriod {
    start: i64,
    duration: i64,
    frames: i64,
}

/// What [`DropoutDetector`] found for the current period.
#[derive(Default)]
struct DropoutStatus {
    /// Whether the server ran periods without this client, just before this one.
    missed_periods: bool,
    /// Whether this period is overdue, so that events written in it would probably be lost.
    should_postpone_output: bool,
}

impl ProcessHandler for JackProcessor {
    fn process(&mut self, client: &Client, scope: &ProcessScope) -> Control {
        self.accept_added_ports();
        self.retire_closing_ports(scope);
        let period = JackPeriod::new(client, scope);
        let DropoutStatus { missed_periods, should_postpone_output } =
            self.check_dropouts(client, scope);
        // Outputs come first, because an input that is connected to one of them reads its buffer.
        for JackPortSlot { io, state } in &mut self.slots {
            if let JackPortIo::Output(output) = io {
                output.write(state, scope, period, should_postpone_output, &mut self.scratch);
            }
        }
        let mut has_input = false;
        for JackPortSlot { io, state } in &mut self.slots {
            state.was_processed.store(true, SeqCst);
            if let JackPortIo::Input(input) = io {
                // This client's own outputs missed the same periods, so they sent nothing in them.
                let may_have_missed_events = missed_periods && state.had_foreign_peer.load(SeqCst);
                has_input |= input.read(scope, period, may_have_missed_events);
            }
        }
        if has_input {
            self.dispatcher_thread.unpark();
        }
        Control::Continue
    }
}

impl JackProcessor {
    fn accept_added_ports(&mut self) {
        while self.slots.len() < self.slots.capacity()
            && let Ok(slot) = self.added.pop()
        {
            self.slots.push(slot);
        }
    }

    fn retire_closing_ports(&mut self, scope: &ProcessScope) {
        let is_closing = |slot: &JackPortSlot| slot.state.is_closing.load(SeqCst);
        while !self.retired.is_full()
            && let Some(index) = self.slots.iter().position(is_closing)
        {
            let mut slot = self.slots.swap_remove(index);
            if let JackPortIo::Output(output) = &mut slot.io {
                // Making a writer clears the buffer. JACK would otherwise repeat the buffer's
                // events in every period until the port is unregistered.
                output.port.writer(scope);
            }
            let _ = self.retired.push(slot);
        }
    }

    fn check_dropouts(&mut self, client: &Client, scope: &ProcessScope) -> DropoutStatus {
        let Some(dropouts) = &mut self.dropouts else { return DropoutStatus::default() };
        let Ok(times) = scope.cycle_times() else { return DropoutStatus::default() };
        let now = Duration::from_micros(client.time());
        let period_end = Duration::from_micros(times.next_usecs);
        DropoutStatus {
            missed_periods: dropouts.missed_periods(times.current_frames, scope.n_frames()),
            should_postpone_output: dropouts.should_postpone_output(now, period_end),
        }
    }
}

impl JackPeriod {
    fn new(client: &Client, scope: &ProcessScope) -> Self {
        let frames = i64::from(scope.n_frames()).max(1);
        let sample_rate = i64::from(client.sample_rate()).max(1);
        let duration = (frames * NANOS_PER_SECOND / sample_rate).max(1);
        let now = library::to_timestamp(Instant::now());
        let elapsed_micros = match scope.cycle_times() {
            Ok(times) => client.time().saturating_sub(times.current_usecs),
            Err(_) => 0,
        };
        // The elapsed time is capped at one period, because JACK's estimate of the period's start
        // is far off for a while after a dropout.
        let elapsed = (elapsed_micros as i64).saturating_mul(NANOS_PER_MICRO).min(duration);
        Self { start: now - elapsed - duration, duration, frames }
    }

    /// The first frame that is not before `timestamp`, or `None` if that is in a later period.
    fn frame_at(self, timestamp: i64) -> Option<u32> {
        let offset = (timestamp - self.start).max(0).min(self.duration);
        let frame = (offset * self.frames + self.duration - 1) / self.duration;
        (frame < self.frames).then_some(frame as u32)
    }

    fn timestamp_of(self, frame: u32) -> i64 {
        self.start + i64::from(frame) * self.duration / self.frames
    }
}

impl JackOutputIo {
    pub const fn new(port: Port<MidiOut>, ring: JackRingConsumer, dialect: JackDialect) -> Self {
        Self { port, ring, dialect, events_taken: 0 }
    }

    /// Clears the port's buffer. Unless output is postponed, it then fills the buffer with the
    /// events that are due, up to the limits for one period.
    fn write(
        &mut self,
        state: &JackPortState,
        scope: &ProcessScope,
        period: JackPeriod,
        is_postponed: bool,
        scratch: &mut [u8],
    ) {
        state.events_delivered.store(self.events_taken, SeqCst);
        let mut buffer = self.port.writer(scope);
        let max_event_size = buffer.max_event_size();
        state.max_event_size.store(max_event_size, SeqCst);
        if is_postponed {
            return;
        }
        let byte_budget = self.dialect.budget(max_event_size);
        let (mut events, mut bytes_used, mut last_frame) = (0, 0, 0);
        while events < MAX_EVENTS_PER_PERIOD
            && let Some(header) = self.ring.peek()
            && let Some(frame) = period.frame_at(header.timestamp)
        {
            bytes_used += self.dialect.cost(header.len);
            // The first event is always tried, since one that can never fit would block the ring.
            if events > 0 && (bytes_used > byte_budget || header.len > buffer.max_event_size()) {
                break;
            }
            // JACK requires a buffer's events to be in the order of their frames.
            last_frame = frame.max(last_frame);
            let is_written = match self.ring.pop(header, scratch) {
                Some(bytes) => buffer.write(&RawMidi { time: last_frame, bytes }).is_ok(),
                // The event was larger than `scratch`.
                None => false,
            };
            if !is_written {
                state.write_failed.store(true, SeqCst);
            }
            events += 1;
        }
        self.events_taken += events as u64;
    }
}

impl JackInputIo {
    pub const fn new(port: Port<MidiIn>, ring: JackRingProducer) -> Self {
        Self { port, ring, unreported_losses: 0, has_ever_received: false }
    }

    /// Copies the period's events into the ring, and returns whether the dispatcher has work to do.
    fn read(
        &mut self,
        scope: &ProcessScope,
        period: JackPeriod,
        may_have_missed_events: bool,
    ) -> bool {
        // Each event in the ring carries the number of events that were lost just before it.
        let mut lost = self.unreported_losses;
        // Nothing shows what the missed periods held, so an input that has ever received an event
        // counts one loss.
        if may_have_missed_events && self.has_ever_received {
            lost = lost.saturating_add(1);
        }
        let mut has_work = false;
        for event in self.port.iter(scope) {
            has_work = true;
            if self.ring.push(period.timestamp_of(event.time), lost, event.bytes) {
                lost = 0;
            } else {
                lost = lost.saturating_add(1);
            }
        }
        self.has_ever_received |= has_work;
        // SAFETY: this is the process callback of the port's own client, where its buffer is valid.
        let lost_in_mixing =
            unsafe { jack_midi_get_lost_event_count(self.port.buffer(scope.n_frames())) };
        lost = lost.saturating_add(lost_in_mixing);
        // An empty event reports the losses without waiting for the next real event.
        if lost > 0 && self.ring.push(period.start, lost, &[]) {
            lost = 0;
            has_work = true;
        }
        self.unreported_losses = lost;
        has_work
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use jack::ClientOptions;
    use rtrb::RingBuffer;

    use super::*;
    use crate::jack::ring;

    /// Runs a processor, and reports how often it used the heap in each period.
    struct HeapCountingProcessor(JackProcessor, mpsc::Sender<u64>);

    impl ProcessHandler for HeapCountingProcessor {
        fn process(&mut self, client: &Client, scope: &ProcessScope) -> Control {
            let heap = allocation_counter::measure(|| {
                assert!(self.0.process(client, scope) == Control::Continue)
            });
            let _ = self.1.send(heap.count_total + heap.count_current.unsigned_abs());
            Control::Continue
        }
    }

    #[test]
    #[ignore = "needs a JACK server; `make test-all` runs it"]
    fn the_callback_neither_allocates_nor_frees() {
        let (client, _) = Client::new("measured", ClientOptions::NO_START_SERVER).unwrap();
        let (mut to_send, output_ring) = ring::new(1 << 16);
        let (input_ring, mut received) = ring::new(1 << 16);
        let output = client.register_port("out", MidiOut::default()).unwrap();
        let input = client.register_port("in", MidiIn::default()).unwrap();
        let (from, to) = (output.name().unwrap(), input.name().unwrap());
        let ((mut add, added), (retired, mut freed)) = (RingBuffer::new(2), RingBuffer::new(2));
        let processor = JackProcessor {
            slots: Vec::with_capacity(2),
            added,
            retired,
            dispatcher_thread: std::thread::current(),
            scratch: vec![0; 3000],
            dropouts: Some(DropoutDetector::default()),
        };
        let (report, heap_uses) = mpsc::channel();
        let running = client.activate_async((), HeapCountingProcessor(processor, report)).unwrap();
        running.as_client().connect_ports_by_name(&from, &to).unwrap();

        let state = Arc::<JackPortState>::default();
        for io in [
            JackPortIo::Output(JackOutputIo::new(output, output_ring, JackDialect::Native)),
            JackPortIo::Input(JackInputIo::new(input, input_ring)),
        ] {
            assert!(add.push(JackPortSlot { io, state: Arc::clone(&state) }).is_ok());
        }
        let (mut received_count, mut buffer) = (0, [0; 3000]);
        while freed.slots() < 2 {
            assert_eq!(heap_uses.recv(), Ok(0));
            to_send.push(0, 0, &buffer);
            if let Some(header) = received.peek()
                && received.pop(header, &mut buffer).is_some()
            {
                received_count += 1;
            }
            state.is_closing.store(received_count >= 20, SeqCst);
        }
        assert_eq!(heap_uses.recv(), Ok(0));
        assert!(freed.pop().is_ok());
    }
}
