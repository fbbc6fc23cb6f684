//! Random scenarios, with every promise of the engine checked after each step.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use midiio_backends::cable::{Cable, Rate};
use midiio_backends::{Cutting, Error};
use midiio_core::sounding::MAX_NOTE_OFFS;
use midiio_core::wire::Wire;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::device::{Fate, SimulatedDevice};
use super::ledger::{Ledger, Sending};
use super::synth::TrackNumber;
use super::{OPTIONS, Simulation, limits};
use crate::clock::Time;
use crate::listener::Event;
use crate::output::driver::Environment;
use crate::output::engine::RETRY;
use crate::output::{
    Acceptance, MAX_BATCH, OutputOptions, ReleaseScope, SysexRate, TrackId, TrackOptions, Writing,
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
struct Setup {
    sysex_rate: SysexRate,
    sysex_gap: Duration,
    cutting: Cutting,
    is_hardware: Option<bool>,
    has_cable: bool,
    splits_pieces: bool,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    NoteOn(u8),
    NoteOff(u8),
    Other,
    RealTime(u8),
    SongPosition,
    Sysex(usize),
}

#[derive(Clone, Debug)]
enum Step {
    Send(usize, Vec<Kind>, Writing),
    /// Schedules a message this many microseconds ahead, or if negative behind.
    SendAt(usize, Kind, i64),
    /// Sends until the queue is full.
    Flood(usize, Kind),
    /// Schedules this many messages for one time.
    ScheduleMany(usize, Kind, usize, i64),
    Unschedule(usize),
    Cancel(usize),
    /// Closes a track, and opens another in its place.
    Reopen(usize),
    Run(Duration),
    /// Time passes while the pump and the timer get no turn.
    Skip(Duration),
    LimitRoom(usize),
    FailAfter(usize),
    MissWrites(usize),
    HoldData,
    Recover,
    /// The device recovers, and time passes until the queue is empty.
    Settle,
    /// The device goes. With `true` the system announces it, and otherwise a write finds out.
    Unplug(bool),
}

fn setup(rates: Vec<SysexRate>, hardware: Vec<Option<bool>>) -> impl Strategy<Value = Setup> {
    let cuttings = vec![
        Cutting::AtMost(256),
        Cutting::InTriples(255),
        Cutting::Exactly(32),
        Cutting::Whole(LARGE_SYSEX),
    ];
    let gaps = select(vec![0, 0, 7]).prop_map(Duration::from_millis);
    (select(rates), gaps, select(cuttings), select(hardware), any::<[bool; 2]>()).prop_map(
        |(sysex_rate, sysex_gap, cutting, is_hardware, [has_cable, splits_pieces])| Setup {
            sysex_rate,
            sysex_gap,
            cutting,
            is_hardware,
            has_cable: has_cable && is_hardware == Some(true),
            splits_pieces,
        },
    )
}

fn rate(bytes_a_second: u32) -> SysexRate {
    SysexRate::BytesPerSecond(NonZeroU32::new(bytes_a_second).unwrap())
}

fn kind() -> impl Strategy<Value = Kind> {
    prop_oneof![
        8 => (0..KEYS).prop_map(Kind::NoteOn),
        4 => (0..KEYS).prop_map(Kind::NoteOff),
        2 => Just(Kind::Other),
        2 => select(vec![0xF8, 0xFA, 0xFB, 0xFC, 0xFE]).prop_map(Kind::RealTime),
        1 => Just(Kind::SongPosition),
        2 => select(vec![2, 20, 33, 300]).prop_map(Kind::Sysex),
    ]
}

/// Microseconds near each of the driver's thresholds.
fn delay() -> impl Strategy<Value = i64> {
    prop_oneof![0..8i64, 900..1100i64, 0..20_000i64, 99_000..400_000i64]
}

fn step() -> impl Strategy<Value = Step> {
    let sender = || 0..SENDERS;
    let time = || delay().prop_map(|micros| Duration::from_micros(micros as u64));
    let writing = select(vec![Writing::Here, Writing::Here, Writing::Later]);
    let offset = prop_oneof![4 => delay(), 1 => delay().prop_map(|micros| -micros)];
    prop_oneof![
        60 => (sender(), vec(kind(), 1..3), writing).prop_map(|(a, b, c)| Step::Send(a, b, c)),
        50 => (sender(), kind(), offset).prop_map(|(a, b, c)| Step::SendAt(a, b, c)),
        8 => sender().prop_map(Step::Unschedule),
        14 => sender().prop_map(Step::Cancel),
        8 => (1..SENDERS).prop_map(Step::Reopen),
        30 => time().prop_map(Step::Run),
        16 => time().prop_map(Step::Skip),
        12 => (0..4usize).prop_map(Step::LimitRoom),
        4 => (0..4usize).prop_map(Step::FailAfter),
        4 => (1..4usize).prop_map(Step::MissWrites),
        3 => Just(Step::HoldData),
        8 => Just(Step::Recover),
        8 => Just(Step::Settle),
        1 => any::<bool>().prop_map(Step::Unplug),
    ]
}

fn step_under_load() -> impl Strategy<Value = Step> {
    let heavy = || select(vec![Kind::Other, Kind::Sysex(LARGE_SYSEX)]);
    let many = (0..SENDERS, heavy(), -1..2000i64).prop_map(|(sender, kind, offset)| {
        let count = if let Kind::Other = kind { limits::QUEUED_MESSAGES + 500 } else { 4 };
        Step::ScheduleMany(sender, kind, count, offset)
    });
    prop_oneof![
        8 => step(),
        2 => (0..4usize).prop_map(Step::LimitRoom),
        1 => (0..SENDERS, heavy()).prop_map(|(sender, kind)| Step::Flood(sender, kind)),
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

struct Scenario {
    setup: Setup,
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
    fn new(setup: Setup) -> Self {
        let device = SimulatedDevice::new();
        {
            let mut state = device.0.lock();
            state.cutting = setup.cutting;
            state.is_hardware = setup.is_hardware;
            state.cable = setup.has_cable.then(Arc::<Cable>::default);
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

    fn run(mut self, steps: &[Step]) {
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

    fn apply(&mut self, step: &Step) {
        match *step {
            Step::Send(sender, ref kinds, writing) => {
                self.send(sender, kinds, writing);
            }
            Step::SendAt(sender, kind, offset) => self.send_at(sender, kind, offset),
            Step::Flood(sender, kind) => {
                let batch = vec![kind; if let Kind::Other = kind { MAX_BATCH } else { 1 }];
                while self.send(sender, &batch, Writing::Later) {}
            }
            Step::ScheduleMany(sender, kind, count, offset) => {
                (0..count).for_each(|_| self.send_at(sender, kind, offset));
            }
            Step::Unschedule(sender) => {
                let (id, number) = self.tracks[sender];
                let count = self.simulation.handle(|engine, _, _| engine.unschedule(id));
                assert_eq!(count, self.if_connected().map(|()| self.ledger.take_back(number)));
            }
            Step::Cancel(sender) => {
                let (id, number) = self.tracks[sender];
                let scope = ReleaseScope::Everything;
                self.simulation.handle(|engine, _, now| engine.cancel(id, scope, now.instant));
                self.ledger.call_release(number);
            }
            Step::Reopen(sender) => {
                let (id, number) = self.tracks[sender];
                self.simulation.handle(|engine, _, now| engine.close_track(id, now.instant));
                self.ledger.call_release(number);
                self.tracks[sender] = self.open_track();
                assert_eq!(
                    self.simulation.send(id, Vec::new(), Writing::Here),
                    Err(Error::NotOpen)
                );
            }
            Step::Run(time) => self.simulation.run_for(time),
            Step::Skip(time) => self.simulation.skip(time),
            Step::LimitRoom(pieces) => self.simulation.device.0.lock().room = pieces,
            Step::FailAfter(pieces) => self.simulation.device.0.lock().fails_after = Some(pieces),
            Step::MissWrites(writes) => self.simulation.device.0.lock().missed_writes = writes,
            Step::HoldData => self.simulation.device.0.lock().holds_data = true,
            Step::Recover => self.simulation.device.0.lock().recover(),
            Step::Settle => {
                self.simulation.device.0.lock().recover();
                self.run_while(|scenario| scenario.queued() > 0);
                self.check_releases();
            }
            Step::Unplug(is_announced) => {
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
        let id = self.simulation.handle(|engine, _, _| engine.open_track(TrackOptions::default()));
        (id.unwrap(), self.tracks_opened)
    }

    fn if_connected(&self) -> Result<(), Error> {
        if self.is_connected { Ok(()) } else { Err(Error::Disconnected) }
    }

    fn queued(&self) -> usize {
        self.simulation.status(TrackId::OUTPUT).queued
    }

    fn make(&mut self, kind: Kind, earlier_in_batch: &[Wire]) -> Wire {
        self.others_made += 1;
        let [high, middle, low] = [14, 7, 0].map(|shift| (self.others_made >> shift) as u8 & 0x7F);
        let mut note = |status: u8, key: u8| {
            let velocity = &mut self.notes_made[usize::from(2 * key + (status >> 4 & 1))];
            *velocity += 1;
            vec![status, key, *velocity]
        };
        let bytes = match kind {
            Kind::NoteOn(key) => note(0x90, key),
            Kind::NoteOff(key) => note(0x80, key),
            Kind::Other => vec![0xA0 | high, middle, low],
            Kind::RealTime(status) => vec![status],
            Kind::SongPosition => vec![0xF2, middle, low],
            Kind::Sysex(len) => {
                // The pattern's period is odd, so a piece that is repeated or left out shows.
                let mut bytes = [high, middle, low, 1, 2, 3, 4].repeat(len.div_ceil(7));
                bytes.truncate(len);
                (bytes[0], bytes[len - 1]) = (0xF0, 0xF7);
                return Wire::SysEx(bytes);
            }
        };
        let wire = Wire::parse(&bytes).unwrap();
        if self.ledger.has_sent(&wire) || earlier_in_batch.contains(&wire) {
            return self.make(Kind::Other, earlier_in_batch);
        }
        wire
    }

    /// Returns whether the messages were accepted.
    fn send(&mut self, sender: usize, kinds: &[Kind], writing: Writing) -> bool {
        let mut wires = Vec::new();
        for &kind in kinds {
            let earlier = if let Kind::RealTime(_) = kind { &wires[..] } else { &[] };
            let wire = self.make(kind, earlier);
            wires.push(wire);
        }
        let (id, track) = self.tracks[sender];
        let accepted_at = self.simulation.time();
        let sending = Sending { track, accepted_at, scheduled_for: None, can_be_taken_back: false };
        let copies: Vec<_> =
            wires.iter().map(|wire| (wire.clone(), wire.as_ptr().addr())).collect();
        let result = self.simulation.send(id, wires, writing);
        self.record(result, copies, sending)
    }

    fn send_at(&mut self, sender: usize, kind: Kind, offset_micros: i64) {
        let wire = self.make(kind, &[]);
        let (id, track) = self.tracks[sender];
        let accepted_at = self.simulation.time();
        let time = accepted_at + offset_micros * 1000;
        let is_idle =
            self.ledger.first_due().is_none_or(|due| due > accepted_at) && self.queued() == 0;
        let can_be_taken_back = time > accepted_at || !is_idle;
        let sending = Sending { track, accepted_at, scheduled_for: Some(time), can_be_taken_back };
        let copy = (wire.clone(), wire.as_ptr().addr());
        let result = self.simulation.send_at(id, time, wire);
        self.record(result, vec![copy], sending);
    }

    fn record(
        &mut self,
        result: Result<Acceptance, Error>,
        copies: Vec<(Wire, usize)>,
        sending: Sending,
    ) -> bool {
        let is_accepted = match result {
            Ok(Acceptance::Accepted) if self.is_connected => true,
            Ok(Acceptance::Full { .. }) => {
                let sysex_bytes = self.simulation.lock().engine.queued_sysex_bytes();
                let is_full = self.queued() >= limits::QUEUED_MESSAGES;
                assert!(
                    is_full || sysex_bytes >= limits::QUEUED_SYSEX_BYTES,
                    "refused with room left"
                );
                false
            }
            // If this very call found the device gone, its messages are counted as lost too.
            Err(Error::Disconnected) => self.is_connected,
            other => panic!("unexpected {other:?}"),
        };
        if is_accepted {
            for (wire, address) in copies {
                self.ledger.accept(wire, address, sending);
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
            if let Fate::Taken | Fate::Missed = piece.fate {
                self.bytes_taken += piece.bytes.len() as u64;
                self.fill_device_buffer(piece.bytes.len(), at);
            }
        }
        let events = self.simulation.events.borrow();
        let disconnections = events.iter().filter(|event| **event == Event::Disconnected).count();
        assert!(disconnections <= 1);
        if disconnections == 1 {
            self.is_connected = false;
            self.ledger.lose_all_pending();
        }
    }

    /// A device whose free space can't be read must never be given more than its buffer holds.
    fn fill_device_buffer(&mut self, bytes: usize, now: Time) {
        let rate = match self.setup.sysex_rate {
            _ if !self.setup.has_cable => return,
            SysexRate::Unlimited => return,
            SysexRate::Auto => Rate::DIN,
            SysexRate::BytesPerSecond(rate) => Rate::new(rate).max(Rate::DIN),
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
        let has_room = queued < limits::QUEUED_MESSAGES && sysex_bytes < limits::QUEUED_SYSEX_BYTES;
        let tolerance = TOLERANCE.as_nanos() as i64;
        if has_room && let Some(due) = self.ledger.first_due_after(now) {
            assert!(wakeup <= due + tolerance, "the wake-up is {} ns late", wakeup - due);
        }
        if first_due <= now && queued == 0 {
            assert!(wakeup <= now + tolerance, "a due message waits for {} ns", wakeup - now);
        } else if first_due <= now && self.sysex_rate().is_none() && self.setup.sysex_gap.is_zero()
        {
            // With no pacing, only the device can hold a message up.
            assert!(
                wakeup <= now + RETRY.as_nanos() as i64,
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
        let (reported, lost) =
            (self.simulation.reported_lost.get(), ledger.lost + ledger.releasing_failed);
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

    fn sysex_rate(&self) -> Option<Rate> {
        match self.setup.sysex_rate {
            SysexRate::Auto if self.setup.is_hardware != Some(false) => Some(Rate::DIN),
            SysexRate::Auto | SysexRate::Unlimited => None,
            SysexRate::BytesPerSecond(rate) => Some(Rate::new(rate)),
        }
    }

    /// No SysEx went faster than its rate, and each was followed by its pause.
    fn check_pacing(&self) {
        let nanoseconds = |time: Duration| time.as_nanos() as i64;
        if let Some(rate) = self.sysex_rate() {
            for sysex in &self.ledger.written_sysex {
                // A piece is written when its first byte is due, and up to 3 ms before that.
                let last_piece = match self.setup.cutting {
                    Cutting::AtMost(size)
                    | Cutting::InTriples(size)
                    | Cutting::Exactly(size)
                    | Cutting::Whole(size) => size,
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
