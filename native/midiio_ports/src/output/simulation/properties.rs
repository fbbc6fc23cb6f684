//! Random scenarios, with every promise of the engine checked after each step.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use midiio_backends::rate_limiter::{ByteRate, RateLimiter};
use midiio_backends::{Error, Fragmentation};
use midiio_core::raw_message::RawMessage;
use midiio_core::sounding::MAX_NOTE_OFFS;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::device::{PieceOutcome, SimulatedDevice};
use super::ledger::{Ledger, SendDetails};
use super::synth::TrackNumber;
use super::{OPTIONS, Simulation, limits};
use crate::clock::Time;
use crate::listener::PortEvent;
use crate::output::driver::DriverEnvironment;
use crate::output::engine::WRITER_POLL_INTERVAL;
use crate::output::{
    Acceptance, LatePolicy, MAX_BATCH, OutputOptions, ReleaseScope, SysexRate, TrackId,
    TrackOptions, WriteMode,
};
use crate::runtime::alarm_queue::TOLERANCE;
use crate::test_support::seeded;

/// Fewer than there are velocities, which tell a scenario's notes apart.
const MAX_STEPS: usize = 100;
/// The output itself, and three tracks.
const SENDERS: usize = 4;
const KEYS: u8 = 2;
const LARGE_SYSEX: usize = 600_000;
/// The kernel's buffer for a device, which a cable empties.
const DEVICE_BUFFER: usize = 4096;

#[derive(Clone, Debug)]
struct ScenarioSetup {
    sysex_rate: SysexRate,
    sysex_gap: Duration,
    fragmentation: Fragmentation,
    is_hardware: Option<bool>,
    has_rate_limiter: bool,
    splits_pieces: bool,
}

#[derive(Clone, Copy, Debug)]
enum MessageKind {
    NoteOn(u8),
    NoteOff(u8),
    Other,
    RealTime(u8),
    SongPosition,
    Sysex(usize),
}

#[derive(Clone, Debug)]
enum OutputStep {
    Send(usize, Vec<MessageKind>, WriteMode),
    /// Schedules a message this many microseconds ahead, or if negative behind.
    SendAt(usize, MessageKind, i64),
    /// Sends until the queue is full.
    Flood(usize, MessageKind),
    /// Schedules this many messages for one time.
    ScheduleMany(usize, MessageKind, usize, i64),
    Unschedule(usize),
    Cancel(usize),
    /// Closes a track, and opens another in its place.
    Reopen(usize),
    /// Time passes, with every wake-up on time.
    Run(Duration),
    /// Time passes while the pump and the timer get no turn.
    Skip(Duration),
    LimitFreeSpace(usize),
    FailAfter(usize),
    MissWrites(usize),
    HoldData,
    Recover,
    /// The device recovers, and time passes until the queue is empty.
    Settle,
    /// The device goes. With `true` the system announces it, and otherwise a write finds out.
    Unplug(bool),
}

fn setup(
    rates: Vec<SysexRate>,
    hardware: Vec<Option<bool>>,
) -> impl Strategy<Value = ScenarioSetup> {
    let fragmentations = vec![
        Fragmentation::AtMost(256),
        Fragmentation::InTriples(255),
        Fragmentation::Exactly(32),
        Fragmentation::Whole(LARGE_SYSEX),
    ];
    let gaps = select(vec![0, 0, 7]).prop_map(Duration::from_millis);
    (select(rates), gaps, select(fragmentations), select(hardware), any::<[bool; 2]>()).prop_map(
        |(sysex_rate, sysex_gap, fragmentation, is_hardware, [has_rate_limiter, splits_pieces])| {
            ScenarioSetup {
                sysex_rate,
                sysex_gap,
                fragmentation,
                is_hardware,
                has_rate_limiter: has_rate_limiter && is_hardware == Some(true),
                splits_pieces,
            }
        },
    )
}

fn rate(bytes_per_second: u32) -> SysexRate {
    SysexRate::BytesPerSecond(NonZeroU32::new(bytes_per_second).unwrap())
}

fn kind() -> impl Strategy<Value = MessageKind> {
    prop_oneof![
        8 => (0..KEYS).prop_map(MessageKind::NoteOn),
        4 => (0..KEYS).prop_map(MessageKind::NoteOff),
        2 => Just(MessageKind::Other),
        2 => select(vec![0xF8, 0xFA, 0xFB, 0xFC, 0xFE]).prop_map(MessageKind::RealTime),
        1 => Just(MessageKind::SongPosition),
        2 => select(vec![2, 20, 33, 300]).prop_map(MessageKind::Sysex),
    ]
}

/// Microseconds near each of the driver's thresholds.
fn delay() -> impl Strategy<Value = i64> {
    prop_oneof![0..8i64, 900..1100i64, 0..20_000i64, 99_000..400_000i64]
}

fn step() -> impl Strategy<Value = OutputStep> {
    let sender = || 0..SENDERS;
    let time = || delay().prop_map(|micros| Duration::from_micros(micros as u64));
    let mode = select(vec![WriteMode::Immediate, WriteMode::Immediate, WriteMode::Deferred]);
    let offset = prop_oneof![4 => delay(), 1 => delay().prop_map(|micros| -micros)];
    prop_oneof![
        60 => (sender(), vec(kind(), 1..3), mode).prop_map(|(a, b, c)| OutputStep::Send(a, b, c)),
        50 => (sender(), kind(), offset).prop_map(|(a, b, c)| OutputStep::SendAt(a, b, c)),
        8 => sender().prop_map(OutputStep::Unschedule),
        14 => sender().prop_map(OutputStep::Cancel),
        8 => (1..SENDERS).prop_map(OutputStep::Reopen),
        30 => time().prop_map(OutputStep::Run),
        16 => time().prop_map(OutputStep::Skip),
        12 => (0..4usize).prop_map(OutputStep::LimitFreeSpace),
        4 => (0..4usize).prop_map(OutputStep::FailAfter),
        4 => (1..4usize).prop_map(OutputStep::MissWrites),
        3 => Just(OutputStep::HoldData),
        8 => Just(OutputStep::Recover),
        8 => Just(OutputStep::Settle),
        1 => any::<bool>().prop_map(OutputStep::Unplug),
    ]
}

fn step_under_load() -> impl Strategy<Value = OutputStep> {
    let heavy = || select(vec![MessageKind::Other, MessageKind::Sysex(LARGE_SYSEX)]);
    let many = (0..SENDERS, heavy(), -1..2000i64).prop_map(|(sender, kind, offset)| {
        let count = if let MessageKind::Other = kind { limits::QUEUED_MESSAGES + 500 } else { 4 };
        OutputStep::ScheduleMany(sender, kind, count, offset)
    });
    prop_oneof![
        8 => step(),
        2 => (0..4usize).prop_map(OutputStep::LimitFreeSpace),
        1 => (0..SENDERS, heavy()).prop_map(|(sender, kind)| OutputStep::Flood(sender, kind)),
        1 => many,
    ]
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn every_promise_holds_with_tracks_pacing_and_a_faulty_device(
        setup in setup(
            vec![SysexRate::Auto, SysexRate::Unlimited, rate(500), rate(100_000)],
            vec![Some(false), Some(true), None],
        ),
        steps in vec(step(), 0..MAX_STEPS),
    ) {
        Scenario::new(setup).run(&steps);
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn every_promise_holds_with_floods_and_large_sysex(
        setup in setup(vec![SysexRate::Unlimited, rate(20_000_000)], vec![Some(false), Some(true)]),
        steps in vec(step_under_load(), 10..25),
    ) {
        Scenario::new(setup).run(&steps);
    }
}

/// Every other track does. The output, whose number is 0, can't.
const fn skips_late(track: TrackNumber) -> bool {
    track % 2 == 1
}

struct Scenario {
    setup: ScenarioSetup,
    simulation: Simulation,
    ledger: Ledger,
    /// Each sender's track, for the engine and for the model.
    tracks: Vec<(TrackId, TrackNumber)>,
    tracks_opened: usize,
    /// Counters that give each message bytes of its own.
    notes_made: [u8; 2 * KEYS as usize],
    others_made: u32,
    bytes_taken: u64,
    /// When the model of the device's buffer will be empty.
    buffer_clear_at: Time,
    is_connected: bool,
}

impl Scenario {
    fn new(setup: ScenarioSetup) -> Self {
        let device = SimulatedDevice::new();
        {
            let mut state = device.0.lock();
            state.fragmentation = setup.fragmentation;
            state.is_hardware = setup.is_hardware;
            state.rate_limiter = setup.has_rate_limiter.then(Arc::<RateLimiter>::default);
            state.splits_pieces = setup.splits_pieces;
        }
        let options =
            OutputOptions { sysex_rate: setup.sysex_rate, sysex_gap: setup.sysex_gap, ..OPTIONS };
        let mut scenario = Self {
            setup,
            simulation: Simulation::new(&options, device),
            ledger: Ledger::default(),
            tracks: vec![(TrackId::OUTPUT, 0)],
            tracks_opened: 0,
            notes_made: Default::default(),
            others_made: 0,
            bytes_taken: 0,
            buffer_clear_at: Time::MIN,
            is_connected: true,
        };
        for _ in 1..SENDERS {
            let track = scenario.open_track();
            scenario.tracks.push(track);
        }
        scenario
    }

    fn run(mut self, steps: &[OutputStep]) {
        for step in steps {
            self.apply(step);
            self.read_device();
            self.check_wakeup();
            self.check_limits();
            self.check_counts();
        }
        self.simulation.device.0.lock().recover();
        self.run_while(|scenario| scenario.simulation.next_wakeup().is_some());
        assert_eq!(self.ledger.pending_count(), 0, "no wake-up is set, but messages wait");
        self.check_counts();
        self.check_releases();
        self.ledger.assert_order();
        self.check_pacing();
    }

    fn apply(&mut self, step: &OutputStep) {
        match *step {
            OutputStep::Send(sender, ref kinds, mode) => {
                self.send(sender, kinds, mode);
            }
            OutputStep::SendAt(sender, kind, offset) => self.send_at(sender, kind, offset),
            OutputStep::Flood(sender, kind) => {
                let batch = vec![kind; if let MessageKind::Other = kind { MAX_BATCH } else { 1 }];
                while self.send(sender, &batch, WriteMode::Deferred) {}
            }
            OutputStep::ScheduleMany(sender, kind, count, offset) => {
                (0..count).for_each(|_| self.send_at(sender, kind, offset));
            }
            OutputStep::Unschedule(sender) => {
                let (id, number) = self.tracks[sender];
                let count = self.simulation.handle(|engine, _, _| engine.unschedule(id));
                assert_eq!(
                    count,
                    self.if_connected().map(|()| self.ledger.remove_scheduled(number))
                );
            }
            OutputStep::Cancel(sender) => {
                let (id, number) = self.tracks[sender];
                let scope = ReleaseScope::Everything;
                self.simulation.handle(|engine, _, now| engine.cancel(id, scope, now.instant));
                self.ledger.call_release(number);
            }
            OutputStep::Reopen(sender) => {
                let (id, number) = self.tracks[sender];
                self.simulation.handle(|engine, _, now| engine.close_track(id, now.instant));
                self.ledger.call_release(number);
                self.tracks[sender] = self.open_track();
                assert_eq!(
                    self.simulation.send(id, Vec::new(), WriteMode::Immediate),
                    Err(Error::NotOpen)
                );
            }
            OutputStep::Run(time) => self.simulation.run_for(time),
            OutputStep::Skip(time) => self.simulation.skip(time),
            OutputStep::LimitFreeSpace(pieces) => {
                self.simulation.device.0.lock().free_space = pieces
            }
            OutputStep::FailAfter(pieces) => {
                self.simulation.device.0.lock().fails_after = Some(pieces)
            }
            OutputStep::MissWrites(writes) => {
                self.simulation.device.0.lock().missed_writes = writes
            }
            OutputStep::HoldData => self.simulation.device.0.lock().holds_data = true,
            OutputStep::Recover => self.simulation.device.0.lock().recover(),
            OutputStep::Settle => {
                self.simulation.device.0.lock().recover();
                self.run_while(|scenario| scenario.queued() > 0);
                self.check_releases();
            }
            OutputStep::Unplug(is_announced) => {
                self.simulation.device.0.lock().is_gone = true;
                if is_announced {
                    self.simulation.handle(|engine, writer, _| engine.disconnect(writer));
                }
            }
        }
    }

    fn run_while(&mut self, condition: impl Fn(&Self) -> bool) {
        let give_up_at = self.simulation.instant() + Duration::from_secs(120);
        while condition(self) {
            let wakeup = self.simulation.next_wakeup().expect("no wake-up is set");
            assert!(wakeup < give_up_at, "the output never comes to rest");
            self.simulation.run_for(wakeup.saturating_duration_since(self.simulation.instant()));
        }
        self.read_device();
    }

    fn open_track(&mut self) -> (TrackId, TrackNumber) {
        self.tracks_opened += 1;
        let late = if skips_late(self.tracks_opened) { LatePolicy::Skip } else { LatePolicy::Play };
        let options = TrackOptions { late, ..TrackOptions::default() };
        let id = self.simulation.handle(|engine, _, _| engine.open_track(options));
        (id.unwrap(), self.tracks_opened)
    }

    fn if_connected(&self) -> Result<(), Error> {
        if self.is_connected { Ok(()) } else { Err(Error::Disconnected) }
    }

    fn queued(&self) -> usize {
        self.simulation.status(TrackId::OUTPUT).queued
    }

    fn make(&mut self, kind: MessageKind, earlier_in_batch: &[RawMessage]) -> RawMessage {
        self.others_made += 1;
        let [high, middle, low] = [14, 7, 0].map(|shift| (self.others_made >> shift) as u8 & 0x7F);
        let mut note = |status: u8, key: u8| {
            let velocity = &mut self.notes_made[usize::from(2 * key + (status >> 4 & 1))];
            *velocity += 1;
            vec![status, key, *velocity]
        };
        let bytes = match kind {
            MessageKind::NoteOn(key) => note(0x90, key),
            MessageKind::NoteOff(key) => note(0x80, key),
            MessageKind::Other => vec![0xA0 | high, middle, low],
            MessageKind::RealTime(status) => vec![status],
            MessageKind::SongPosition => vec![0xF2, middle, low],
            MessageKind::Sysex(len) => {
                // The pattern's period is odd, so a piece that is repeated or left out shows.
                let mut bytes = [high, middle, low, 1, 2, 3, 4].repeat(len.div_ceil(7));
                bytes.truncate(len);
                (bytes[0], bytes[len - 1]) = (0xF0, 0xF7);
                return RawMessage::SysEx(bytes);
            }
        };
        let message = RawMessage::parse(&bytes).unwrap();
        if self.ledger.has_sent(&message) || earlier_in_batch.contains(&message) {
            return self.make(MessageKind::Other, earlier_in_batch);
        }
        message
    }

    /// Returns whether the messages were accepted.
    fn send(&mut self, sender: usize, kinds: &[MessageKind], mode: WriteMode) -> bool {
        let mut messages = Vec::new();
        for &kind in kinds {
            let earlier = if let MessageKind::RealTime(_) = kind { &messages[..] } else { &[] };
            let message = self.make(kind, earlier);
            messages.push(message);
        }
        let (id, track) = self.tracks[sender];
        let accepted_at = self.simulation.time();
        let sending = SendDetails {
            track,
            accepted_at,
            scheduled_for: None,
            can_be_taken_back: false,
            skips_late: skips_late(track),
        };
        let copies: Vec<_> =
            messages.iter().map(|message| (message.clone(), message.as_ptr().addr())).collect();
        let result = self.simulation.send(id, messages, mode);
        self.record(result, copies, sending)
    }

    fn send_at(&mut self, sender: usize, kind: MessageKind, offset_micros: i64) {
        let message = self.make(kind, &[]);
        let (id, track) = self.tracks[sender];
        let accepted_at = self.simulation.time();
        let time = accepted_at + offset_micros * 1000;
        let is_idle =
            self.ledger.first_due().is_none_or(|due| due > accepted_at) && self.queued() == 0;
        let can_be_taken_back = time > accepted_at || !is_idle;
        let sending = SendDetails {
            track,
            accepted_at,
            scheduled_for: Some(time),
            can_be_taken_back,
            skips_late: skips_late(track),
        };
        let copy = (message.clone(), message.as_ptr().addr());
        let result = self.simulation.send_at(id, time, message);
        self.record(result, vec![copy], sending);
    }

    fn record(
        &mut self,
        result: Result<Acceptance, Error>,
        copies: Vec<(RawMessage, usize)>,
        sending: SendDetails,
    ) -> bool {
        let is_accepted = match result {
            Ok(Acceptance::Accepted) if self.is_connected => true,
            Ok(Acceptance::Full { .. }) => {
                let sysex_bytes = self.simulation.lock().engine.queued_sysex_bytes();
                let is_full = self.queued() >= limits::QUEUED_MESSAGES;
                assert!(
                    is_full || sysex_bytes >= limits::QUEUED_SYSEX_BYTES,
                    "refused with space left"
                );
                false
            }
            // If this very call found the device gone, its messages are counted as lost too.
            Err(Error::Disconnected) => self.is_connected,
            other => panic!("unexpected {other:?}"),
        };
        if is_accepted {
            for (message, address) in copies {
                self.ledger.accept(message, address, sending);
            }
        }
        self.read_device();
        is_accepted && self.is_connected
    }

    /// Gives the model what the device has got since the last call.
    fn read_device(&mut self) {
        for piece in self.simulation.device.take_log() {
            let at = self.simulation.time_of(piece.at);
            self.ledger.observe(&piece, at);
            if let PieceOutcome::Taken | PieceOutcome::Missed = piece.outcome {
                self.bytes_taken += piece.bytes.len() as u64;
                self.fill_device_buffer(piece.bytes.len(), at);
            }
        }
        let events = self.simulation.events.borrow();
        let disconnections =
            events.iter().filter(|event| **event == PortEvent::Disconnected).count();
        assert!(disconnections <= 1);
        if disconnections == 1 {
            self.is_connected = false;
            self.ledger.lose_all_pending();
        }
        let engine = &self.simulation.lock().engine;
        self.ledger.observe_skipped(|message| engine.holds(message), self.simulation.time());
    }

    /// A device whose free space can't be read must never be given more than its buffer holds.
    fn fill_device_buffer(&mut self, bytes: usize, now: Time) {
        let rate = match self.setup.sysex_rate {
            _ if !self.setup.has_rate_limiter => return,
            SysexRate::Unlimited => return,
            SysexRate::Auto => ByteRate::DIN,
            SysexRate::BytesPerSecond(rate) => ByteRate::new(rate).max(ByteRate::DIN),
        };
        let backlog = Duration::from_nanos(self.buffer_clear_at.saturating_sub(now).max(0) as u64);
        let held = rate.bytes_in(backlog);
        assert!(held == 0 || held + bytes <= DEVICE_BUFFER, "the device's buffer overflows");
        self.buffer_clear_at = now + (backlog + rate.time_for(bytes)).as_nanos() as i64;
    }

    /// Whenever something is pending, a wake-up is set no later than it is due.
    fn check_wakeup(&self) {
        let (now, queued) = (self.simulation.time(), self.queued());
        let Some(first_due) = self.ledger.first_due().or((queued > 0).then_some(now)) else {
            return;
        };
        let wakeup = self.simulation.next_wakeup().expect("a message waits, but no wake-up is set");
        let wakeup = self.simulation.time_of(wakeup);
        let sysex_bytes = self.simulation.lock().engine.queued_sysex_bytes();
        let has_space =
            queued < limits::QUEUED_MESSAGES && sysex_bytes < limits::QUEUED_SYSEX_BYTES;
        let tolerance = TOLERANCE.as_nanos() as i64;
        if has_space && let Some(due) = self.ledger.first_due_after(now) {
            assert!(wakeup <= due + tolerance, "the wake-up is {} ns late", wakeup - due);
        }
        if first_due <= now && queued == 0 {
            assert!(wakeup <= now + tolerance, "a due message waits for {} ns", wakeup - now);
        } else if first_due <= now && self.sysex_rate().is_none() && self.setup.sysex_gap.is_zero()
        {
            // With no pacing, only the device can hold a message up.
            assert!(
                wakeup <= now + WRITER_POLL_INTERVAL.as_nanos() as i64,
                "the retry is {} ns away",
                wakeup - now
            );
        }
    }

    fn check_limits(&self) {
        let release_len = usize::from(KEYS * MAX_NOTE_OFFS);
        let for_releases = self.ledger.releases_called + release_len;
        let for_messages = limits::QUEUED_MESSAGES + limits::REAL_TIME_RESERVE + MAX_BATCH;
        assert!(self.queued() <= for_messages + for_releases);
        let sysex_bytes = self.simulation.lock().engine.queued_sysex_bytes();
        assert!(sysex_bytes < limits::QUEUED_SYSEX_BYTES + LARGE_SYSEX);
    }

    /// The counters and the reported losses agree with what the device got.
    fn check_counts(&self) {
        let (ledger, status) = (&self.ledger, self.simulation.status(TrackId::OUTPUT));
        assert_eq!(
            status.traffic.messages as usize,
            ledger.written_count() + ledger.releasing_written
        );
        assert_eq!(status.traffic.bytes, self.bytes_taken);
        assert_eq!(status.connected, self.is_connected);
        let mut skipped_at_unplug = 0;
        for (id, number) in &self.tracks {
            let expected = ledger.late.get(number).copied().unwrap_or(0);
            let late = self.simulation.status(*id).late;
            assert!(late == expected || (late > expected && !self.is_connected), "{late} late");
            skipped_at_unplug += (late - expected) as usize;
        }
        // The ledger takes what was skipped in the step that found the device gone to be lost.
        let lost = ledger.lost + ledger.releasing_failed - skipped_at_unplug;
        let reported = self.simulation.reported_lost.get();
        if ledger.releases_called == 0 {
            assert_eq!(status.queued + status.scheduled, ledger.pending_count());
        }
        if self.is_connected || ledger.releases_called == 0 {
            assert_eq!(reported, lost);
        } else {
            // The note-offs of one release may have been queued when the device went.
            assert!((lost..=lost + usize::from(KEYS * MAX_NOTE_OFFS)).contains(&reported));
        }
    }

    fn check_releases(&self) {
        if self.is_connected {
            self.ledger.synth.assert_released_notes_are_silent();
        }
    }

    fn sysex_rate(&self) -> Option<ByteRate> {
        match self.setup.sysex_rate {
            SysexRate::Auto if self.setup.is_hardware != Some(false) => Some(ByteRate::DIN),
            SysexRate::Auto | SysexRate::Unlimited => None,
            SysexRate::BytesPerSecond(rate) => Some(ByteRate::new(rate)),
        }
    }

    /// No SysEx went faster than its rate, and each was followed by its pause.
    fn check_pacing(&self) {
        let nanoseconds = |time: Duration| time.as_nanos() as i64;
        if let Some(rate) = self.sysex_rate() {
            for sysex in &self.ledger.written_sysex {
                // A piece is written when its first byte is due, and up to 3 ms before that.
                let last_piece = match self.setup.fragmentation {
                    Fragmentation::AtMost(size)
                    | Fragmentation::InTriples(size)
                    | Fragmentation::Exactly(size)
                    | Fragmentation::InDatagrams(size)
                    | Fragmentation::Whole(size) => size,
                };
                let least = rate.time_for(sysex.len.saturating_sub(last_piece));
                let least = least.saturating_sub(Duration::from_millis(3));
                assert!(sysex.ended_at - sysex.due >= nanoseconds(least), "a SysEx went too fast");
            }
        }
        for (sysex, next_at) in
            self.ledger.written_sysex.iter().zip(self.ledger.times_after_sysex())
        {
            assert!(
                next_at - sysex.ended_at >= nanoseconds(self.setup.sysex_gap),
                "a pause was cut"
            );
        }
    }
}
