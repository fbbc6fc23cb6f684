//! JACK's real-time thread. Nothing here allocates, frees, locks or calls the host.
//!
//! A period that starts at T stands for the time from one period before T up to T. Output is put
//! at the frame of its time and input gets the time of its frame, so both are one period late and
//! free of jitter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::Thread;
use std::time::{Duration, Instant};

use jack::{Client, Control, MidiIn, MidiOut, Port, ProcessHandler, ProcessScope, RawMidi};
use rtrb::{Consumer, Producer};

use super::dialect::Dialect;
use super::dropouts::Dropouts;
use super::library;
use super::ring;

/// JACK drops what doesn't fit when it mixes outputs into an input, so each leaves room for others.
const EVENTS_PER_PERIOD: usize = 96;

/// What the two sides of one port share.
#[derive(Default)]
pub struct Shared {
    pub started: AtomicBool,
    pub closing: AtomicBool,
    /// Events that have been in a port's buffer for a whole period.
    pub delivered: AtomicU64,
    /// The largest event that fits, known after the first period.
    pub capacity: AtomicUsize,
    /// Whether more than one port is connected, as of the last scan.
    pub mixed: AtomicBool,
    /// Whether an output is connected to PipeWire's bridge, as of the last scan.
    pub bridged: AtomicBool,
    /// Whether another client of PipeWire has fed an input. It may have left during a gap.
    pub foreign: AtomicBool,
    /// An event was taken that could not be written.
    pub broken: AtomicBool,
}

pub enum PortEnd {
    Input { port: Port<MidiIn>, inlet: Inlet },
    Output { port: Port<MidiOut>, ring: ring::Receiver, dialect: Dialect, written: u64 },
}

pub struct Inlet {
    ring: ring::Sender,
    /// Not yet passed on.
    lost: u32,
    has_heard: bool,
}

pub struct Slot {
    pub end: PortEnd,
    pub shared: Arc<Shared>,
}

pub struct Process {
    /// Has room for every port that the client may have.
    pub slots: Vec<Slot>,
    pub added: Consumer<Slot>,
    /// Slots go back to be freed.
    pub retired: Producer<Slot>,
    pub reader: Thread,
    pub scratch: Vec<u8>,
    /// Only for PipeWire.
    pub dropouts: Option<Dropouts>,
}

#[derive(Clone, Copy)]
struct Period {
    start: i64,
    len: i64,
    frames: i64,
}

impl ProcessHandler for Process {
    fn process(&mut self, client: &Client, scope: &ProcessScope) -> Control {
        self.admit_slots();
        self.retire_slots(scope);
        let period = Period::new(client, scope);
        let (gap, hold) = self.check_dropouts(client, scope).unwrap_or_default();
        let mut arrived = false;
        // Outputs come first: an input that is connected to one of them reads its buffer.
        for Slot { end, shared } in &mut self.slots {
            if let PortEnd::Output { port, ring, dialect, written } = end {
                shared.delivered.store(*written, SeqCst);
                let buffer = port.writer(scope);
                shared.capacity.store(buffer.max_event_size(), SeqCst);
                if !hold {
                    *written += write(buffer, ring, *dialect, shared, period, &mut self.scratch);
                }
            }
        }
        for Slot { end, shared } in &mut self.slots {
            shared.started.store(true, SeqCst);
            if let PortEnd::Input { port, inlet } = end {
                arrived |= inlet.read(port, scope, period, gap && shared.foreign.load(SeqCst));
            }
        }
        if arrived {
            self.reader.unpark();
        }
        Control::Continue
    }
}

impl Process {
    /// Whether periods were missed, and whether output must wait.
    fn check_dropouts(&mut self, client: &Client, scope: &ProcessScope) -> Option<(bool, bool)> {
        let (dropouts, times) = (self.dropouts.as_mut()?, scope.cycle_times().ok()?);
        let [now, end] = [client.time(), times.next_usecs].map(Duration::from_micros);
        let gap = dropouts.follows_gap(times.current_frames, scope.n_frames());
        Some((gap, dropouts.holds_output(now, end)))
    }

    fn admit_slots(&mut self) {
        while self.slots.len() < self.slots.capacity()
            && let Ok(slot) = self.added.pop()
        {
            self.slots.push(slot);
        }
    }

    fn retire_slots(&mut self, scope: &ProcessScope) {
        while !self.retired.is_full()
            && let Some(at) = self.slots.iter().position(|slot| slot.shared.closing.load(SeqCst))
        {
            let mut slot = self.slots.swap_remove(at);
            if let PortEnd::Output { port, .. } = &mut slot.end {
                // Else JACK would play the last buffer again in each period until the port is gone.
                port.writer(scope);
            }
            let _ = self.retired.push(slot);
        }
    }
}

impl Period {
    fn new(client: &Client, scope: &ProcessScope) -> Self {
        let frames = i64::from(scope.n_frames()).max(1);
        let len = (frames * 1_000_000_000 / i64::from(client.sample_rate()).max(1)).max(1);
        let now = library::nanoseconds(Instant::now());
        let age = scope
            .cycle_times()
            .map_or(0, |times| client.time().saturating_sub(times.current_usecs));
        // After a dropout, JACK's estimate of the period's start is far off for a while.
        Self { start: now - (age as i64).saturating_mul(1000).min(len) - len, len, frames }
    }

    /// `None` for a time in a later period.
    fn frame(self, time: i64) -> Option<u32> {
        let offset = (time - self.start).max(0);
        let frame = (offset.min(self.len) * self.frames + self.len - 1) / self.len;
        (frame < self.frames).then_some(frame as u32)
    }

    fn time(self, frame: u32) -> i64 {
        self.start + i64::from(frame) * self.len / self.frames
    }
}

fn write(
    mut buffer: jack::MidiWriter,
    ring: &mut ring::Receiver,
    dialect: Dialect,
    shared: &Shared,
    period: Period,
    scratch: &mut [u8],
) -> u64 {
    let budget = dialect.budget(buffer.max_event_size());
    let (mut events, mut bytes, mut earliest) = (0, 0, 0);
    while events < EVENTS_PER_PERIOD
        && let Some(header) = ring.peek()
        && let Some(frame) = period.frame(header.time)
    {
        bytes += dialect.cost(header.len);
        if events > 0 && (bytes > budget || header.len > buffer.max_event_size()) {
            break;
        }
        earliest = frame.max(earliest);
        let event = ring.pop(header, scratch).map(|bytes| RawMidi { time: earliest, bytes });
        if event.is_none_or(|event| buffer.write(&event).is_err()) {
            shared.broken.store(true, SeqCst);
        }
        events += 1;
    }
    events as u64
}

impl Inlet {
    pub const fn new(ring: ring::Sender) -> Self {
        Self { ring, lost: 0, has_heard: false }
    }

    /// Returns whether the reader has something to do.
    fn read(
        &mut self,
        port: &Port<MidiIn>,
        scope: &ProcessScope,
        period: Period,
        gap: bool,
    ) -> bool {
        // Nobody can say what a gap held, so it counts for every input that is in use.
        self.lose(u32::from(gap && self.has_heard));
        let mut arrived = false;
        for event in port.iter(scope) {
            arrived = true;
            if self.ring.push(period.time(event.time), self.lost, event.bytes) {
                self.lost = 0;
            } else {
                self.lose(1);
            }
        }
        self.has_heard |= arrived;
        // SAFETY: this is the process callback of the port's own client, where its buffer is valid.
        let unmixed = unsafe {
            jack::jack_sys::jack_midi_get_lost_event_count(port.buffer(scope.n_frames()))
        };
        self.lose(unmixed);
        if self.lost > 0 && self.ring.push(period.start, self.lost, &[]) {
            (self.lost, arrived) = (0, true);
        }
        arrived
    }

    const fn lose(&mut self, count: u32) {
        self.lost = self.lost.saturating_add(count);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use jack::ClientOptions;
    use rtrb::RingBuffer;

    use super::*;

    struct Measured(Process, mpsc::Sender<u64>);

    impl ProcessHandler for Measured {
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
        let (mut to_send, outgoing) = ring::new(1 << 16);
        let (incoming, mut received) = ring::new(1 << 16);
        let output = client.register_port("out", MidiOut::default()).unwrap();
        let input = client.register_port("in", MidiIn::default()).unwrap();
        let (from, to) = (output.name().unwrap(), input.name().unwrap());
        let ((mut add, added), (retired, mut freed)) = (RingBuffer::new(2), RingBuffer::new(2));
        let (slots, reader, scratch) =
            (Vec::with_capacity(2), std::thread::current(), vec![0; 3000]);
        let dropouts = Some(Dropouts::default());
        let (report, periods) = mpsc::channel();
        let running = client
            .activate_async(
                (),
                Measured(Process { slots, added, retired, reader, scratch, dropouts }, report),
            )
            .unwrap();
        running.as_client().connect_ports_by_name(&from, &to).unwrap();

        let shared = Arc::<Shared>::default();
        for end in [
            PortEnd::Output { port: output, ring: outgoing, dialect: Dialect::Jack, written: 0 },
            PortEnd::Input { port: input, inlet: Inlet::new(incoming) },
        ] {
            assert!(add.push(Slot { end, shared: Arc::clone(&shared) }).is_ok());
        }
        let (mut heard, mut buffer) = (0, [0; 3000]);
        while freed.slots() < 2 {
            assert_eq!(periods.recv(), Ok(0));
            to_send.push(0, 0, &buffer);
            heard += usize::from(
                received.peek().and_then(|header| received.pop(header, &mut buffer)).is_some(),
            );
            shared.closing.store(heard >= 20, SeqCst);
        }
        assert_eq!(periods.recv(), Ok(0));
        assert!(freed.pop().is_ok());
    }
}
