//! A record of every accepted message and what became of it. It shares no logic with the engine.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use midiio_core::raw_message::RawMessage;
use midiio_core::status::{SYSEX_END, SYSEX_START};

use super::device::{LoggedPiece, PieceOutcome};
use super::synth::{NoteOrigin, ReleaseCall, Synth, TrackNumber};
use crate::clock::Time;

/// A note-on or a tick that a track has scheduled is late after this many nanoseconds.
const LATE_AFTER: Time = 250_000_000;

/// How a message was sent.
#[derive(Clone, Copy, Debug)]
pub struct SendDetails {
    pub track: TrackNumber,
    pub accepted_at: Time,
    /// The time that `send_at` was given.
    pub scheduled_for: Option<Time>,
    pub can_be_taken_back: bool,
    /// Whether the track leaves out late messages.
    pub skips_late: bool,
}

impl SendDetails {
    fn nominal_time(&self) -> Time {
        self.scheduled_for.unwrap_or(self.accepted_at)
    }

    /// When it may first be written.
    fn due(&self) -> Time {
        self.nominal_time().max(self.accepted_at)
    }
}

struct LedgerRecord {
    message: RawMessage,
    sending: SendDetails,
    release: Option<ReleaseCall>,
}

impl LedgerRecord {
    fn can_be_late(&self) -> bool {
        self.sending.track != 0
            && self.sending.scheduled_for.is_some()
            && matches!(*self.message, [0x90, _, 1..=0x7F] | [0xF8])
    }

    fn is_late(&self, now: Time) -> bool {
        self.can_be_late() && now - self.sending.nominal_time() > LATE_AFTER
    }
}

/// A message of which the device has taken a part.
struct UnfinishedMessage {
    index: usize,
    /// The bytes of the pieces that were taken whole.
    bytes: Vec<u8>,
    began_at: Time,
}

/// A SysEx that has been written whole.
pub struct WrittenSysex {
    pub len: usize,
    pub due: Time,
    pub ended_at: Time,
}

/// Each message of a scenario has bytes of its own, so the ledger can tell which one the device
/// got. A note-off of velocity 0 is always one that the engine made for a release.
#[derive(Default)]
pub struct Ledger {
    /// In the order of acceptance.
    records: Vec<LedgerRecord>,
    short_by_bytes: HashMap<Vec<u8>, usize>,
    sysex_by_address: HashMap<usize, usize>,
    /// The messages that are not written, skipped, taken back or lost, by the time they are due.
    pending: BTreeSet<(Time, usize)>,
    /// The messages that their tracks would leave out if they were late.
    skippable: Vec<usize>,
    unfinished: Option<UnfinishedMessage>,
    /// In the order of writing, with the time of each one's first byte.
    written: Vec<(usize, Time)>,
    pub written_sysex: Vec<WrittenSysex>,
    pub lost: usize,
    /// For each track, how many late messages it has played or skipped.
    pub late: HashMap<TrackNumber, u64>,
    /// The note-offs of releases that the device took, and those that failed.
    pub releasing_written: usize,
    pub releasing_failed: usize,
    pub releases_called: usize,
    pub synth: Synth,
}

impl Ledger {
    /// `address` is where the bytes of the copy that the engine got are in memory.
    pub fn accept(&mut self, message: RawMessage, address: usize, sending: SendDetails) {
        let index = self.records.len();
        if message.is_sysex() {
            self.sysex_by_address.insert(address, index);
        } else {
            assert_eq!(
                self.short_by_bytes.insert(message.to_vec(), index),
                None,
                "{message:?} twice"
            );
        }
        self.pending.insert((sending.due(), index));
        let record = LedgerRecord { message, sending, release: None };
        if sending.skips_late && record.can_be_late() {
            self.skippable.push(index);
        }
        self.records.push(record);
    }

    pub fn has_sent(&self, short: &RawMessage) -> bool {
        self.short_by_bytes.contains_key(&**short)
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn written_count(&self) -> usize {
        self.written.len()
    }

    pub fn first_due(&self) -> Option<Time> {
        self.pending.first().map(|&(due, _)| due)
    }

    pub fn first_due_after(&self, time: Time) -> Option<Time> {
        self.pending.range((time + 1, 0)..).next().map(|&(due, _)| due)
    }

    /// Returns how many messages an `unschedule` of this track must take back.
    pub fn remove_scheduled(&mut self, track: TrackNumber) -> usize {
        let unfinished = self.unfinished.as_ref().map(|it| it.index);
        let before = self.pending.len();
        self.pending.retain(|&(_, index)| {
            let sending = &self.records[index].sending;
            let is_reached = track == 0 || sending.track == track;
            !(is_reached && sending.can_be_taken_back && unfinished != Some(index))
        });
        before - self.pending.len()
    }

    pub fn call_release(&mut self, track: TrackNumber) {
        self.remove_scheduled(track);
        self.releases_called += 1;
        let release = ReleaseCall { number: self.releases_called, reaches_all: track == 0 };
        for &(_, index) in &self.pending {
            let record = &mut self.records[index];
            if release.reaches_all || record.sending.track == track {
                record.release.get_or_insert(release);
            }
        }
        self.synth.call_release(track, release);
    }

    /// Accounts for the late messages that have gone from the engine without reaching the device.
    pub fn observe_skipped(&mut self, is_waiting: impl Fn(&RawMessage) -> bool, now: Time) {
        for &index in &self.skippable {
            let record = &self.records[index];
            let key = (record.sending.due(), index);
            if self.pending.contains(&key) && record.is_late(now) && !is_waiting(&record.message) {
                self.pending.remove(&key);
                *self.late.entry(record.sending.track).or_default() += 1;
            }
        }
    }

    pub fn lose_all_pending(&mut self) {
        self.lost += std::mem::take(&mut self.pending).len();
    }

    /// Accounts for a piece that the device was offered at the time `now`.
    pub fn observe(&mut self, piece: &LoggedPiece, now: Time) {
        match *piece.bytes {
            [0x80, key, 0] => self.observe_releasing(key, piece.outcome),
            _ => self.observe_accepted(piece, now),
        }
    }

    fn observe_releasing(&mut self, key: u8, outcome: PieceOutcome) {
        assert!(self.unfinished.is_none(), "a release was written inside a message");
        if outcome == PieceOutcome::Begun {
            return;
        }
        self.synth.releasing_note_off(key, outcome == PieceOutcome::Taken);
        if outcome != PieceOutcome::Taken {
            self.synth.lose_a_note_off();
        }
        match outcome {
            PieceOutcome::Failed => self.releasing_failed += 1,
            _ => self.releasing_written += 1,
        }
    }

    fn observe_accepted(&mut self, piece: &LoggedPiece, now: Time) {
        let is_real_time = matches!(*piece.bytes, [0xF8..=0xFF]);
        let continued = if is_real_time { None } else { self.unfinished.take() };
        let mut progress = continued.unwrap_or_else(|| {
            let index = match piece.bytes[0] {
                SYSEX_START => self.sysex_by_address.get(&piece.address),
                _ => self.short_by_bytes.get(&piece.bytes),
            };
            let index = *index.unwrap_or_else(|| panic!("nobody sent {piece:?}"));
            UnfinishedMessage { index, bytes: Vec::new(), began_at: now }
        });
        let LedgerRecord { message, sending, .. } = &self.records[progress.index];
        let key = (sending.due(), progress.index);
        assert!(
            self.pending.contains(&key),
            "written twice, or after it was taken back: {piece:?}"
        );
        assert!(now >= sending.due(), "written {} ns early: {piece:?}", sending.due() - now);
        let expected = &message[progress.bytes.len()..];
        assert!(expected.starts_with(&piece.bytes), "not the message's next bytes: {piece:?}");

        if let PieceOutcome::Taken | PieceOutcome::Missed = piece.outcome {
            progress.bytes.extend(&piece.bytes);
        }
        if piece.outcome == PieceOutcome::Failed {
            self.pending.remove(&key);
            self.lost += 1;
        } else if progress.bytes.len() == message.len() {
            self.pending.remove(&key);
            self.complete(&progress, piece.outcome == PieceOutcome::Taken, now);
        } else {
            self.unfinished = Some(progress);
        }
    }

    fn complete(&mut self, progress: &UnfinishedMessage, was_received: bool, now: Time) {
        self.written.push((progress.index, progress.began_at));
        let record = &self.records[progress.index];
        let origin = NoteOrigin { track: record.sending.track, release: record.release };
        if record.sending.skips_late {
            assert!(!record.is_late(progress.began_at), "written late: {:?}", record.message);
        } else if record.is_late(now) {
            *self.late.entry(record.sending.track).or_default() += 1;
        }
        if !was_received {
            self.synth.lose_a_note_off();
        }
        match *progress.bytes {
            [0x90, key, _] => self.synth.note_on(key, origin),
            [0x80, key, _] => self.synth.note_off(key, origin, was_received),
            [SYSEX_START, .., SYSEX_END] => self.written_sysex.push(WrittenSysex {
                len: progress.bytes.len(),
                due: record.sending.due(),
                ended_at: now,
            }),
            _ => {}
        }
    }

    /// When the first message that is not real-time began, of those written after each SysEx.
    pub fn times_after_sysex(&self) -> Vec<Time> {
        let ordinary =
            self.written.iter().filter(|(index, _)| !self.records[*index].message.is_real_time());
        let pairs = ordinary.clone().zip(ordinary.skip(1));
        let after_sysex = pairs.filter(|((index, _), _)| self.records[*index].message.is_sysex());
        after_sysex.map(|(_, (_, began_at))| *began_at).collect()
    }

    /// No message was written before one that should precede it, unless it is a real-time message.
    /// Those may overtake, but not each other and not a song position.
    pub fn assert_order(&self) {
        let mut later = LaterMessages::default();
        let mut later_not_overtakable = LaterMessages::default();
        for &(index, _) in self.written.iter().rev() {
            let LedgerRecord { message, sending, .. } = &self.records[index];
            if !message.is_real_time() {
                later.assert_none_should_precede(index, sending);
            } else if sending.scheduled_for.is_none() {
                assert!(later_not_overtakable.first_direct.is_none_or(|other| other > index));
            } else {
                later_not_overtakable.assert_none_should_precede(index, sending);
            }
            later.add(index, sending);
            if message.is_real_time() || message.sets_position() {
                later_not_overtakable.add(index, sending);
            }
        }
    }
}

/// A summary of the messages that were written after some message.
#[derive(Default)]
struct LaterMessages {
    /// The earliest accepted of those that were sent with no time.
    first_direct: Option<usize>,
    /// The earliest accepted for each time that they were sent for.
    first_by_time: BTreeMap<Time, usize>,
    first_due: Option<Time>,
}

impl LaterMessages {
    fn add(&mut self, index: usize, sending: &SendDetails) {
        if sending.scheduled_for.is_none() {
            self.first_direct = Some(self.first_direct.map_or(index, |first| first.min(index)));
        }
        let first = self.first_by_time.entry(sending.nominal_time()).or_insert(index);
        *first = index.min(*first);
        self.first_due =
            Some(self.first_due.map_or(sending.due(), |first| first.min(sending.due())));
    }

    fn assert_none_should_precede(&self, index: usize, sending: &SendDetails) {
        let time = sending.nominal_time();
        let passed_direct = self.first_direct.is_some_and(|other| other < index);
        assert!(!passed_direct, "message {index} passed one that was sent before it");
        let passed_scheduled = self.first_by_time.range(..=time).any(|(_, &other)| other < index);
        assert!(!passed_scheduled, "message {index} passed an older one that was not timed later");
        let passed_due = self.first_due.is_some_and(|due| due < time);
        assert!(!passed_due, "message {index} passed one that was due before it");
    }
}
