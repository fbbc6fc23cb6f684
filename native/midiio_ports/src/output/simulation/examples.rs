//! Single cases on virtual time, for behaviour that the random scenarios don't pin down exactly.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use midiio_backends::rate_limiter::RateLimiter;
use midiio_backends::{Error, Fragmentation, Result};
use midiio_core::raw_message::RawMessage;
use midiio_core::ump::{Packet, SysexFraming};

use super::device::{PieceOutcome, SimulatedDevice};
use super::{OPTIONS, Simulation, limits};
use crate::listener::PortEvent;
use crate::output::driver::{self, DriverEnvironment};
use crate::output::engine::{Release, WRITER_POLL_INTERVAL};
use crate::output::waiting::WaitStatus;
use crate::output::{
    Acceptance, LatePolicy, OutputOptions, ReleaseScope, SysexRate, TrackId, TrackOptions,
    WriteMode,
};

const OUTPUT: TrackId = TrackId::OUTPUT;
const SECOND: Duration = Duration::from_secs(1);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Short messages in hexadecimal, separated by spaces.
fn messages(text: &str) -> Vec<RawMessage> {
    let bytes = |word: &str| {
        let digits = (0..word.len()).step_by(2).map(|at| &word[at..at + 2]);
        digits.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect::<Vec<_>>()
    };
    text.split_whitespace().map(|word| RawMessage::parse(&bytes(word)).unwrap()).collect()
}

fn sysex(len: usize) -> RawMessage {
    let mut bytes = vec![0; len];
    (bytes[0], bytes[len - 1]) = (0xF0, 0xF7);
    RawMessage::SysEx(bytes)
}

fn to_program() -> Simulation {
    Simulation::new(&OPTIONS, SimulatedDevice::new())
}

/// With the default options, which pace SysEx at 3,125 bytes a second.
fn to_hardware() -> Simulation {
    let simulation = to_program();
    simulation.device.0.lock().is_hardware = Some(true);
    simulation
}

/// SysEx goes at one byte a millisecond.
fn paced(sysex_gap: Duration) -> Simulation {
    let sysex_rate = SysexRate::BytesPerSecond(NonZeroU32::new(1000).unwrap());
    Simulation::new(&OutputOptions { sysex_rate, sysex_gap, ..OPTIONS }, SimulatedDevice::new())
}

impl Simulation {
    fn play(&self, track: TrackId, text: &str) {
        self.play_messages(track, messages(text));
    }

    fn play_messages(&self, track: TrackId, messages: Vec<RawMessage>) {
        assert_eq!(self.send(track, messages, WriteMode::Immediate), Ok(Acceptance::Accepted));
    }

    fn schedule(&self, track: TrackId, delay: Duration, messages: Vec<RawMessage>) {
        for message in messages {
            let time = self.time_of(self.instant() + delay);
            assert_eq!(self.send_at(track, time, message), Ok(Acceptance::Accepted));
        }
    }

    fn open_track(&self, reset_controllers: bool) -> TrackId {
        self.open_track_with(TrackOptions { reset_controllers, ..TrackOptions::default() })
    }

    fn open_track_with(&self, options: TrackOptions) -> TrackId {
        self.handle(|engine, _, _| engine.open_track(options)).unwrap()
    }

    fn cancel(&self, track: TrackId, scope: ReleaseScope) {
        self.handle(|engine, _, now| engine.cancel(track, scope, now.instant));
    }

    fn close_track(&self, track: TrackId) {
        self.handle(|engine, _, now| engine.close_track(track, now.instant));
    }

    fn unschedule(&self, track: TrackId) -> Result<usize> {
        self.handle(|engine, _, _| engine.unschedule(track))
    }

    fn drained(&self, track: TrackId) -> Result<WaitStatus> {
        driver::check(self, |engine, writer, now| engine.check_drained(track, writer, now))
    }

    fn flushed(&self) -> Result<WaitStatus> {
        driver::check(self, |engine, writer, now| engine.check_flushed(writer, now))
    }

    fn check_space(&self, for_sysex: bool) -> Result<WaitStatus> {
        driver::check(self, |engine, _, _| engine.check_space(for_sysex))
    }

    fn set_free_space(&self, pieces: usize) {
        self.device.0.lock().free_space = pieces;
    }

    /// The pieces that the device has taken since the last call, each with the time since the
    /// start.
    fn taken(&self) -> Vec<(Duration, Vec<u8>)> {
        let log = self.device.take_log().into_iter();
        let taken =
            log.filter(|piece| matches!(piece.outcome, PieceOutcome::Taken | PieceOutcome::Missed));
        taken.map(|piece| (piece.at - self.start, piece.bytes)).collect()
    }

    /// Lets a second pass, and checks what the device has taken since it was last asked.
    #[track_caller]
    fn expect(&self, text: &str) {
        self.run_for(SECOND);
        let taken: Vec<_> = self.taken().into_iter().map(|(_, bytes)| bytes).collect();
        assert_eq!(
            taken,
            messages(text).iter().map(|message| message.to_vec()).collect::<Vec<_>>()
        );
    }
}

mod status {
    use super::*;

    fn sounding(output: &Simulation, track: TrackId) -> Vec<(u8, u8)> {
        output.lock().engine.sounding(track)
    }

    #[test]
    fn a_track_lists_its_own_notes_and_the_output_lists_all() {
        let output = to_program();
        let [first, second] = [(); 2].map(|()| output.open_track(false));
        output.play(first, "917F64 903C64 903C64 903E64 903E00");
        output.play(second, "903C64");
        output.play(OUTPUT, "9F0001 B0407F");
        output.schedule(OUTPUT, 9 * SECOND, messages("904064"));
        assert_eq!(sounding(&output, first), [(0, 60), (1, 127)]);
        assert_eq!(sounding(&output, OUTPUT), [(0, 60), (1, 127), (15, 0)]);
        output.close_track(first);
        output.run_for(SECOND);
        assert_eq!(sounding(&output, first), []);
        assert_eq!(sounding(&output, OUTPUT), [(0, 60), (15, 0)]);
    }

    #[test]
    fn a_note_whose_end_a_receiver_missed_is_listed_until_it_is_released() {
        let output = to_program();
        output.play(OUTPUT, "903C64");
        output.device.0.lock().missed_writes = 1;
        output.play(OUTPUT, "803C00");
        assert_eq!(sounding(&output, OUTPUT), [(0, 60)]);
        output.cancel(OUTPUT, ReleaseScope::Everything);
        output.run_for(SECOND);
        assert_eq!(sounding(&output, OUTPUT), []);
    }

    #[test]
    fn lateness_is_kept_for_each_track_and_for_the_whole_output() {
        let output = to_program();
        let [first, second] = [(); 2].map(|()| output.open_track(false));
        let lateness = || [first, second, OUTPUT].map(|track| output.status(track).max_lateness);
        output.schedule(first, ms(10), messages("C001"));
        output.run_for(SECOND);
        assert_eq!(lateness(), [Duration::ZERO; 3]);
        output.schedule(first, ms(10), messages("C001"));
        output.schedule(second, ms(14), messages("C002"));
        output.skip(ms(17));
        output.schedule(second, ms(10), messages("C003"));
        output.run_for(SECOND);
        assert_eq!(lateness(), [ms(7), ms(3), ms(7)]);
        output.close_track(first);
        driver::finish(&output, &mut output.lock());
        assert_eq!(output.status(OUTPUT).max_lateness, ms(7));
    }

    #[test]
    fn lateness_counts_short_messages_that_wait_and_not_paced_sysex() {
        let output = paced(Duration::ZERO);
        let lateness = || output.status(OUTPUT).max_lateness;
        output.play_messages(OUTPUT, vec![sysex(400), sysex(400)]);
        output.run_for(SECOND);
        assert_eq!(lateness(), Duration::ZERO);

        output.play_messages(OUTPUT, vec![sysex(400)]);
        output.schedule(OUTPUT, ms(10), messages("F8"));
        output.skip(ms(15));
        output.run_for(SECOND);
        assert_eq!(lateness(), ms(5));

        let sent_at = output.instant() - output.start;
        output.play_messages(OUTPUT, [vec![sysex(400)], messages("C001")].concat());
        output.run_for(SECOND);
        let (written_at, _) = output.taken().pop().unwrap();
        assert_eq!(lateness(), written_at - sent_at);
    }
}

mod mode {
    use super::*;

    #[test]
    fn an_idle_output_writes_on_the_callers_thread_and_sets_no_wakeup() {
        let output = to_program();
        output.play(OUTPUT, "903C64");
        output.play(OUTPUT, "803C00 F07D01F7 C001");
        assert_eq!(output.taken().len(), 4);
        assert_eq!(output.next_wakeup(), None);
    }

    #[test]
    fn a_sysex_that_is_scheduled_for_the_past_keeps_its_rate() {
        let output = paced(Duration::ZERO);
        output.schedule(OUTPUT, SECOND, messages("F8"));
        let past = output.time_of(output.instant() + SECOND);
        output.skip(2 * SECOND);
        assert_eq!(output.send_at(OUTPUT, past, sysex(400)), Ok(Acceptance::Accepted));
        output.run_for(SECOND);
        let (last_piece_at, _) = output.taken().pop().unwrap();
        assert!(last_piece_at >= 2 * SECOND + Duration::from_millis(390), "{last_piece_at:?}");
    }

    #[test]
    fn a_closed_tracks_release_does_not_confirm_a_note_off_that_the_output_missed() {
        let output = to_program();
        let track = output.open_track(false);
        output.play(track, "903C64");
        output.play(OUTPUT, "903C64");
        output.device.0.lock().missed_writes = 1;
        output.play(OUTPUT, "803C00");
        output.close_track(track);
        output.expect("903C64 903C64 803C00 803C00");
        output.cancel(OUTPUT, ReleaseScope::Everything);
        output.expect("803C00");
    }

    #[test]
    fn a_past_time_goes_at_once_or_takes_its_place_among_overdue_messages() {
        let output = to_program();
        let start = output.time_of(output.instant());
        output.schedule(OUTPUT, 2 * SECOND, messages("C002"));
        output.schedule(OUTPUT, 4 * SECOND, messages("C004"));
        let send_at = |seconds: i64, text| {
            let result =
                output.send_at(OUTPUT, start + seconds * 1_000_000_000, messages(text).remove(0));
            assert_eq!(result, Ok(Acceptance::Accepted));
        };
        output.skip(SECOND);
        send_at(1, "C001");
        assert_eq!(output.taken().len(), 1);
        output.skip(4 * SECOND);
        send_at(3, "C003");
        output.expect("C002 C003 C004");
    }

    #[test]
    fn a_queued_real_time_message_does_not_wait_for_the_pause_after_a_sysex() {
        let output = paced(10 * SECOND);
        output.play(OUTPUT, "F001F7");
        output.expect("F001F7");
        assert_eq!(
            output.send(OUTPUT, messages("F8"), WriteMode::Deferred),
            Ok(Acceptance::Accepted)
        );
        output.expect("F8");
    }

    #[test]
    fn a_caller_that_may_not_write_leaves_it_to_the_pump() {
        let output = to_program();
        assert_eq!(
            output.send(OUTPUT, messages("F8"), WriteMode::Deferred),
            Ok(Acceptance::Accepted)
        );
        output.play(OUTPUT, "FA");
        assert_eq!(output.taken(), []);
        output.expect("F8 FA");
    }

    #[test]
    fn a_full_device_is_asked_once_for_each_retry() {
        let output = to_program();
        output.set_free_space(0);
        output.play(OUTPUT, "903C64");
        output.run_for(Duration::ZERO);
        output.set_free_space(usize::MAX);
        output.run_for(SECOND);
        assert_eq!(output.taken(), [(WRITER_POLL_INTERVAL, vec![0x90, 60, 100])]);
    }

    #[test]
    fn one_poll_writes_a_limited_amount() {
        let output = to_program();
        output.play_messages(OUTPUT, vec![sysex(100_000)]);
        assert_eq!(output.status(OUTPUT).sysex_progress, Some((32 << 10, 100_000)));
        output.run_for(Duration::ZERO);
        assert_eq!(output.status(OUTPUT).traffic.bytes, 100_000);

        output.device.0.lock().fragmentation = Fragmentation::Exactly(32);
        output.play_messages(OUTPUT, vec![sysex(100_000)]);
        assert_eq!(output.status(OUTPUT).sysex_progress, Some((256 * 32, 100_000)));
        output.run_for(Duration::ZERO);

        output.schedule(OUTPUT, ms(1), messages(&"A00102 ".repeat(1000)));
        output.skip(ms(1));
        driver::ring(&output);
        assert_eq!(output.status(OUTPUT).scheduled, 1000 - 256);
    }

    #[test]
    fn a_far_time_is_approached_by_the_pump_and_met_by_the_fine_timer() {
        let output = to_program();
        output.schedule(OUTPUT, 10 * SECOND, messages("F8"));
        output.run_for(Duration::ZERO);
        assert_eq!(output.next_wakeup(), Some(output.start + 5 * SECOND));
        output.run_for(ms(9950));
        assert_eq!(output.pump_due.get(), None);
        output.run_for(SECOND);
        assert_eq!(output.taken(), [(10 * SECOND, vec![0xF8])]);
    }

    #[test]
    fn a_later_message_sets_no_new_wakeup() {
        let output = to_program();
        output.schedule(OUTPUT, 10 * SECOND, messages("F8"));
        output.run_for(Duration::ZERO);
        output.schedule(OUTPUT, 10 * SECOND, messages("FA"));
        output.play(OUTPUT, "FC");
        assert_eq!(output.next_wakeup(), Some(output.start + 5 * SECOND));
    }

    #[test]
    fn a_message_whose_time_has_passed_stays_behind_an_equal_one_that_is_late() {
        let output = to_program();
        let time = output.time_of(output.start + ms(1));
        output.schedule(OUTPUT, ms(1), messages("903C64"));
        output.skip(ms(2));
        let note_off = messages("803C00").remove(0);
        assert_eq!(output.send_at(OUTPUT, time, note_off), Ok(Acceptance::Accepted));
        output.run_for(Duration::ZERO);
        output.expect("903C64 803C00");
    }

    #[test]
    fn a_sysex_is_limited_by_the_option_and_by_the_device() {
        let output =
            Simulation::new(&OutputOptions { max_sysex: 100, ..OPTIONS }, SimulatedDevice::new());
        output.play_messages(OUTPUT, vec![sysex(100)]);
        let batch = || [messages("F8"), vec![sysex(101)]].concat();
        assert_eq!(output.send(OUTPUT, batch(), WriteMode::Immediate), Err(Error::TooLarge(100)));
        output.device.0.lock().fragmentation = Fragmentation::Whole(8);
        assert_eq!(output.send_at(OUTPUT, 0, sysex(9)), Err(Error::TooLarge(8)));
        assert_eq!(output.taken().len(), 1);
    }

    #[test]
    fn a_rate_limited_buffer_is_filled_and_then_fed_at_its_rate() {
        let device = SimulatedDevice::new();
        device.0.lock().rate_limiter = Some(Arc::<RateLimiter>::default());
        let output = Simulation::new(&OPTIONS, device);
        for _ in 0..8 {
            output.play(OUTPUT, &"A00102 ".repeat(256));
        }
        assert_eq!(output.taken().len(), 3072 / 3 - 1);
        output.run_for(ms(480));
        assert_eq!(output.taken().len(), 500);
        output.run_for(ms(520));
        let left = ms(8 * 256 * 3 * 1000 / 3125) - SECOND;
        let Ok(WaitStatus::Wait(Some(wait))) = output.flushed() else {
            panic!("the cable is busy")
        };
        assert!(wait.abs_diff(left) < ms(1), "{wait:?}");
        assert_eq!(output.status(OUTPUT).backlog, wait);
    }
}

mod pacing {
    use super::*;

    #[test]
    fn sysex_goes_in_short_pieces_at_its_rate() {
        let output = paced(Duration::ZERO);
        output.play_messages(OUTPUT, vec![sysex(100)]);
        assert_eq!(output.status(OUTPUT).backlog, ms(100));
        output.run_for(ms(93));
        let pieces: Vec<_> =
            output.taken().into_iter().map(|(at, bytes)| (at, bytes.len())).collect();
        let expected: Vec<_> = (0..25).map(|n| (ms(4 * n).saturating_sub(ms(3)), 4)).collect();
        assert_eq!(pieces, expected);
        assert_eq!(output.drained(OUTPUT), Ok(WaitStatus::Wait(Some(ms(7)))));
    }

    #[test]
    fn a_short_sysex_goes_whole_at_the_din_rate() {
        for (len, first_piece) in [(32, 32), (33, 12)] {
            let output = to_hardware();
            output.play_messages(OUTPUT, vec![sysex(len)]);
            assert_eq!(output.taken()[0].1.len(), first_piece);
        }
    }

    #[test]
    fn a_late_wakeup_is_made_up_for_but_a_slow_device_is_not() {
        let output = paced(Duration::ZERO);
        output.play_messages(OUTPUT, vec![sysex(5000)]);
        let progress = || output.status(OUTPUT).sysex_progress.unwrap().0;
        output.skip(ms(200));
        output.run_for(Duration::ZERO);
        assert_eq!(progress(), 204);
        output.set_free_space(0);
        output.run_for(ms(300));
        output.set_free_space(usize::MAX);
        output.run_for(ms(1));
        assert!(progress() <= 212, "{}", progress());
    }

    #[test]
    fn packets_are_paced_by_the_data_that_they_carry() {
        let output = paced(Duration::ZERO);
        output.play_messages(OUTPUT, vec![sysex(602).packed(0, SysexFraming::Standard)]);
        output.run_for(SECOND);
        let (last_at, _) = output.taken().pop().unwrap();
        assert!((ms(590)..ms(700)).contains(&last_at), "{last_at:?}");
    }

    #[test]
    fn there_is_no_pause_inside_a_sysex_that_is_sent_in_parts() {
        let output = paced(SECOND);
        let packet = |bytes: [u8; 8]| RawMessage::from(Packet::first_of(&bytes).unwrap());
        output.play_messages(OUTPUT, vec![packet([0x30, 0x16, 1, 2, 3, 4, 5, 6])]);
        output.play_messages(OUTPUT, vec![packet([0x30, 0x31, 7, 0, 0, 0, 0, 0])]);
        output.run_for(ms(100));
        assert_eq!(output.taken().len(), 2);
    }

    #[test]
    fn the_pause_begins_when_the_sysex_has_left_the_system() {
        let output = paced(ms(50));
        output.device.0.lock().holds_data = true;
        output.play(OUTPUT, "F0F7");
        assert_eq!(output.status(OUTPUT).backlog, ms(52));
        output.run_for(ms(20) - WRITER_POLL_INTERVAL);
        output.device.0.lock().holds_data = false;
        output.run_for(ms(10));
        output.play(OUTPUT, "903C64");
        assert_eq!(output.status(OUTPUT).backlog, ms(41));
        assert_eq!(output.lock().engine.sysex_busy_until(output.instant()), output.start + ms(70));
        output.play(OUTPUT, "F8");
        output.run_for(SECOND);
        let times: Vec<_> = output.taken().into_iter().map(|(at, bytes)| (at, bytes[0])).collect();
        assert_eq!(times, [(ms(0), 0xF0), (ms(29), 0xF8), (ms(70), 0x90)]);
        assert_eq!(output.lock().engine.sysex_busy_until(output.instant()), output.start + ms(70));
    }

    #[test]
    fn real_time_messages_overtake_a_paced_sysex_but_not_a_song_position() {
        let output = paced(Duration::ZERO);
        output
            .play_messages(OUTPUT, [vec![sysex(100)], messages("903C64 F8 FA F20000 FB")].concat());
        output.run_for(SECOND);
        let shorts = output.taken().into_iter().filter(|(_, bytes)| bytes.len() < 4);
        let shorts: Vec<_> = shorts.map(|(at, bytes)| (at, bytes[0])).collect();
        let end = ms(93);
        assert_eq!(shorts, [(ms(0), 0xF8), (ms(0), 0xFA), (end, 0x90), (end, 0xF2), (end, 0xFB)]);
    }

    #[test]
    fn real_time_messages_still_overtake_after_other_entries_have_left_the_queue() {
        let output = paced(Duration::ZERO);
        output.play(OUTPUT, "903C64");
        output.set_free_space(0);
        output.cancel(OUTPUT, ReleaseScope::Everything);
        output.run_for(Duration::ZERO);
        output.play_messages(
            OUTPUT,
            [messages("F20000"), vec![sysex(100)], messages("F8 C001 FA")].concat(),
        );
        output.set_free_space(usize::MAX);
        output.run_for(ms(10));
        let shorts = output.taken().into_iter().filter(|(_, bytes)| bytes.len() < 4);
        let statuses: Vec<_> = shorts.map(|(_, bytes)| bytes[0]).collect();
        assert_eq!(statuses, [0x90, 0x80, 0xF2, 0xF8, 0xFA]);
    }

    #[test]
    fn real_time_messages_overtake_a_sysex_that_hardware_holds_up_but_not_a_program() {
        for (is_hardware, overtakes) in [(true, true), (false, false)] {
            let device = SimulatedDevice::new();
            device.0.lock().is_hardware = Some(is_hardware);
            device.0.lock().takes_only_real_time = true;
            let options = OutputOptions { sysex_rate: SysexRate::Unlimited, ..OPTIONS };
            let output = Simulation::new(&options, device);
            output.play_messages(OUTPUT, vec![sysex(1000)]);
            output.run_for(Duration::ZERO);
            output.play(OUTPUT, "F8");
            output.run_for(Duration::ZERO);
            assert_eq!(output.taken().len(), usize::from(overtakes));
        }
    }

    #[test]
    fn the_user_is_advised_once_when_the_default_rate_holds_a_note_up() {
        let output = to_hardware();
        output.play_messages(OUTPUT, vec![sysex(5000), sysex(5000)]);
        output.run_for(SECOND);
        output.play(OUTPUT, "F20000");
        output.run_for(ms(249));
        assert_eq!(*output.events.borrow(), []);
        output.run_for(10 * SECOND);
        assert_eq!(*output.events.borrow(), [PortEvent::HeldBySysex]);

        let stalled_program = to_program();
        stalled_program.set_free_space(0);
        for output in [paced(Duration::ZERO), stalled_program] {
            output.play_messages(OUTPUT, [vec![sysex(5000)], messages("903C64")].concat());
            output.run_for(SECOND);
            assert_eq!(*output.events.borrow(), []);
        }
    }

    #[test]
    fn the_backlog_of_a_stalled_receiver_is_the_age_of_the_oldest_message() {
        let output = to_program();
        output.set_free_space(0);
        output.schedule(OUTPUT, ms(10), messages("903C64"));
        output.skip(ms(15));
        output.run_for(ms(25));
        assert_eq!(output.status(OUTPUT).backlog, ms(30));
    }

    #[test]
    fn a_sysex_that_is_leaving_explains_a_wait() {
        let output = paced(ms(50));
        output.play_messages(OUTPUT, vec![sysex(100), sysex(10)]);
        assert_eq!(output.status(OUTPUT).backlog, ms(110 + 2 * 50));
        output.run_for(ms(10));
        assert_eq!(output.lock().engine.sysex_busy_until(output.instant()), output.start + ms(16));
    }
}

mod late {
    use super::*;

    const LIMIT: Duration = ms(250);
    const NANOSECOND: Duration = Duration::from_nanos(1);

    fn open(output: &Simulation, late: LatePolicy) -> TrackId {
        output.open_track_with(TrackOptions { late, ..TrackOptions::default() })
    }

    #[test]
    fn only_note_ons_and_ticks_that_are_over_the_limit_are_late() {
        let all = "903C64 F8 C005 903C00 803C40 FA 913E01";
        let cases = [
            (LatePolicy::Skip, LIMIT, all, 0),
            (LatePolicy::Play, LIMIT + NANOSECOND, all, 3),
            (LatePolicy::Skip, LIMIT + NANOSECOND, "C005 903C00 803C40 FA", 3),
        ];
        for (policy, lateness, sent, count) in cases {
            let output = to_program();
            let track = open(&output, policy);
            output.schedule(track, SECOND, messages(all));
            output.skip(SECOND + lateness);
            output.expect(sent);
            for message in messages(all) {
                let time = output.time() - lateness.as_nanos() as i64;
                assert_eq!(output.send_at(track, time, message), Ok(Acceptance::Accepted));
            }
            output.expect(sent);
            assert_eq!((output.status(track).late, output.reported_lost.get()), (2 * count, 0));
            assert_eq!(output.unschedule(track), Ok(0));
            assert!(matches!(output.drained(track), Ok(WaitStatus::Done)));
        }
    }

    #[test]
    fn a_midi_2_note_on_is_skipped_even_with_velocity_0_and_at_the_earliest_time() {
        let output = to_program();
        let track = open(&output, LatePolicy::Skip);
        let packets: [&[u8]; 3] =
            [&[0x40, 0x90, 60, 0, 0, 0, 0, 0], &[0x20, 0x90, 60, 1], &[0x10, 0xF8, 0, 0]];
        for bytes in packets {
            let message = Packet::first_of(bytes).unwrap().into();
            assert_eq!(output.send_at(track, i64::MIN, message), Ok(Acceptance::Accepted));
        }
        output.expect("");
        assert_eq!(output.status(track).late, 3);
    }

    #[test]
    fn a_stall_skips_neither_a_message_that_has_begun_nor_one_without_a_time() {
        let output = to_program();
        let track = open(&output, LatePolicy::Skip);
        output.device.0.lock().splits_pieces = true;
        output.set_free_space(0);
        output.schedule(track, ms(1), messages("903C64 903E64"));
        output.schedule(OUTPUT, ms(1), messages("904064"));
        output.run_for(ms(2));
        output.play(track, "904164");
        output.run_for(SECOND);
        output.set_free_space(usize::MAX);
        output.expect("903C64 904064 904164");
        assert_eq!([track, OUTPUT].map(|it| output.status(it).late), [1, 0]);
    }

    #[test]
    fn a_tick_is_skipped_when_it_would_overtake_and_a_note_when_the_sysex_has_left() {
        let output = paced(Duration::ZERO);
        let track = open(&output, LatePolicy::Skip);
        output.play_messages(OUTPUT, vec![sysex(900)]);
        output.schedule(track, ms(1), messages("903C64 F8"));
        output.skip(ms(300));
        output.run_for(ms(1));
        assert_eq!(output.status(track).late, 1);
        output.run_for(SECOND);
        assert_eq!(output.status(track).late, 2);
        assert_eq!(output.status(OUTPUT).traffic.messages, 1);
    }

    #[test]
    fn a_scheduled_continue_or_tick_stays_behind_a_song_position() {
        let output = paced(Duration::ZERO);
        let track = open(&output, LatePolicy::Play);
        output.play_messages(OUTPUT, vec![sysex(100)]);
        output.schedule(track, ms(1), messages("FC F21000 FB F8"));
        output.run_for(SECOND);
        let statuses = output.taken().into_iter().map(|(_, bytes)| bytes[0]);
        let system: Vec<_> = statuses.filter(|&status| status > 0xF0 && status != 0xF7).collect();
        assert_eq!(system, [0xFC, 0xF2, 0xFB, 0xF8]);
    }
}

mod releasing {
    use super::*;

    #[test]
    fn a_note_off_that_failed_or_was_missed_is_sent_by_the_next_cancel() {
        for mode in [WriteMode::Immediate, WriteMode::Deferred] {
            for is_missed in [false, true] {
                let output = to_program();
                output.play(OUTPUT, "903C64");
                output.device.0.lock().missed_writes = usize::from(is_missed);
                output.device.0.lock().fails_after = (!is_missed).then_some(0);
                assert_eq!(output.send(OUTPUT, messages("803C40"), mode), Ok(Acceptance::Accepted));
                output.expect(if is_missed { "903C64 803C40" } else { "903C64" });
                output.cancel(OUTPUT, ReleaseScope::Everything);
                output.expect("803C00");
            }
        }
    }

    #[test]
    fn a_release_that_was_missed_is_repeated_until_it_arrives() {
        let output = to_program();
        output.play(OUTPUT, &"903C64 ".repeat(6));
        output.taken();
        output.device.0.lock().missed_writes = 1;
        for expected in ["803C00 803C00 803C00 803C00", "803C00 803C00 803C00 803C00", ""] {
            output.cancel(OUTPUT, ReleaseScope::Everything);
            output.expect(expected);
        }
    }

    #[test]
    fn controllers_are_reset_only_for_a_track_that_asked() {
        let output = to_program();
        let (resetting, plain) = (output.open_track(true), output.open_track(false));
        output.play(resetting, "903C64 E00050");
        output.play(plain, "E10050");
        output.taken();
        output.cancel(resetting, ReleaseScope::NotesAndPedals);
        output.close_track(plain);
        output.expect("803C00");
        output.cancel(resetting, ReleaseScope::NotesAndPedals);
        output.cancel(resetting, ReleaseScope::Everything);
        output.expect("E00040");
    }

    #[test]
    fn what_is_taken_back_is_not_freed_on_the_callers_thread() {
        let output = to_program();
        output.schedule(OUTPUT, SECOND, messages("F8 F8"));
        assert_eq!((output.unschedule(OUTPUT), output.discarded.get()), (Ok(2), 2));
    }

    #[test]
    fn repeated_cancels_do_not_pile_up_behind_a_stalled_device() {
        let output = to_program();
        let track = output.open_track(false);
        output.set_free_space(0);
        output.play(track, "903C64");
        for _ in 0..100 {
            output.cancel(track, ReleaseScope::Everything);
            output.cancel(OUTPUT, ReleaseScope::Everything);
            output.cancel(track, ReleaseScope::NotesAndPedals);
        }
        assert_eq!([OUTPUT, track].map(|it| output.status(it).queued), [3, 2]);
    }

    #[test]
    fn due_messages_are_taken_back_from_the_queue_but_one_that_has_begun_is_not() {
        let output = paced(Duration::ZERO);
        let (first, second) = (output.open_track(false), output.open_track(false));
        output.schedule(first, ms(1), [vec![sysex(40)], messages("903C64 903D64")].concat());
        output.schedule(second, ms(1), messages("903E64"));
        output.run_for(ms(10));
        output.play(first, "903F64");
        assert_eq!(output.unschedule(first), Ok(2));
        output.run_for(SECOND);
        let bytes: Vec<u8> = output.taken().into_iter().flat_map(|(_, bytes)| bytes).collect();
        assert_eq!(bytes, [&sysex(40)[..], &[0x90, 0x3E, 100, 0x90, 0x3F, 100]].concat());
    }
}

mod waiting {
    use super::*;

    #[test]
    fn a_track_has_drained_when_its_own_messages_have_left_the_system() {
        let output = to_program();
        let (track, unused) = (output.open_track(false), output.open_track(false));
        output.schedule(track, ms(1), messages("903C64"));
        assert_eq!(output.drained(track), Ok(WaitStatus::Wait(None)));
        output.run_for(ms(1));
        assert_eq!(output.waiter_wakeups.get(), 1);

        output.play(OUTPUT, "F8 F8");
        output.set_free_space(0);
        output.play(OUTPUT, "FA");
        output.device.0.lock().unsent = 2;
        assert_eq!(output.drained(track), Ok(WaitStatus::Wait(Some(WRITER_POLL_INTERVAL))));
        assert_eq!(output.drained(unused), Ok(WaitStatus::Done));
        output.device.0.lock().unsent = 1;
        assert_eq!(output.drained(track), Ok(WaitStatus::Done));

        output.set_free_space(1);
        output.run_for(SECOND);
        assert_eq!(output.drained(OUTPUT), Ok(WaitStatus::Wait(Some(WRITER_POLL_INTERVAL))));
        output.device.0.lock().unsent = 0;
        assert_eq!(output.drained(OUTPUT), Ok(WaitStatus::Done));
    }

    #[test]
    fn the_queue_has_limits_and_senders_are_woken_when_an_eighth_is_free() {
        let output = to_program();
        output.set_free_space(0);
        let send = |text| output.send(OUTPUT, messages(text), WriteMode::Immediate);
        let accepted =
            |text| (0..20_000).take_while(|_| send(text) == Ok(Acceptance::Accepted)).count();
        assert_eq!(accepted("A00102"), limits::QUEUED_MESSAGES);
        assert_eq!(send("F8 A00102"), Ok(Acceptance::Full { for_sysex: false }));
        assert_eq!(accepted("F8"), limits::REAL_TIME_RESERVE);
        output.set_free_space(2 * 1024 - 1);
        output.run_for(ms(5));
        assert_eq!(output.check_space(false), Ok(WaitStatus::Wait(None)));
        output.set_free_space(1);
        output.run_for(ms(5));
        assert_eq!(output.check_space(false), Ok(WaitStatus::Done));
    }

    #[test]
    fn queued_sysex_has_a_limit_of_its_own() {
        let output = to_program();
        output.set_free_space(0);
        output.play_messages(OUTPUT, vec![sysex(limits::QUEUED_SYSEX_BYTES - 2)]);
        assert_eq!(output.check_space(true), Ok(WaitStatus::Done));
        output.play(OUTPUT, "F0F7");
        let full = Ok(Acceptance::Full { for_sysex: true });
        assert_eq!(output.send(OUTPUT, messages("F0F7"), WriteMode::Immediate), full);
        assert_eq!(
            [true, false].map(|it| output.check_space(it)),
            [Ok(WaitStatus::Wait(None)), Ok(WaitStatus::Done)]
        );
        output.play(OUTPUT, "903C64");

        // Once a scheduled SysEx is due and doesn't fit, only real-time messages may pass it.
        output.schedule(OUTPUT, ms(1), messages("F0F7"));
        output.run_for(ms(2));
        assert_eq!(output.send(OUTPUT, messages("903C64"), WriteMode::Immediate), full);
        output.play(OUTPUT, "F8");
    }

    #[test]
    fn the_schedule_has_limits() {
        let output = to_program();
        let track = output.open_track(false);
        let quarter = limits::SCHEDULED_SYSEX_BYTES / 4;
        output.schedule(OUTPUT, ms(1), vec![sysex(2)]);
        for _ in 0..2 {
            output.schedule(track, SECOND, vec![sysex(quarter), sysex(quarter), sysex(quarter)]);
            output.run_for(ms(1));
            output.schedule(track, SECOND, vec![sysex(quarter - 2), sysex(2)]);
            assert_eq!(output.send_at(OUTPUT, 0, sysex(2)), Err(Error::ScheduleFull));
            output.schedule(track, SECOND, messages("F8"));
            assert_eq!(output.unschedule(track), Ok(6));
        }

        let clock = || messages("F8").remove(0);
        output.schedule(OUTPUT, SECOND, vec![clock(); limits::SCHEDULED_MESSAGES]);
        assert_eq!(output.send_at(OUTPUT, 0, clock()), Err(Error::ScheduleFull));
    }

    #[test]
    fn tracks_have_a_limit_and_a_closed_one_frees_its_place() {
        let output = to_program();
        let open = || output.handle(|engine, _, _| engine.open_track(TrackOptions::default()));
        let tracks: Vec<_> = (0..limits::TRACKS).map(|_| open().unwrap()).collect();
        for track in &tracks[..2] {
            assert!(matches!(open(), Err(Error::OpenFailed(_))));
            output.close_track(*track);
            output.run_for(Duration::ZERO);
            assert!(open().is_ok());
            // The second round shows that this needs no device.
            output.handle(|engine, writer, _| engine.disconnect(writer));
        }
    }
}

mod closing {
    use super::*;

    fn begin_closing(output: &Simulation) -> Box<[(u16, RawMessage)]> {
        output.handle(|engine, _, _| engine.begin_closing()).into_endings()
    }

    fn release(output: &Simulation, first: Option<Release>) {
        output.handle(|engine, writer, now| engine.release_at_close(first, writer, now.instant));
    }

    #[test]
    fn an_orderly_close_sends_the_scheduled_endings_and_releases_the_tracks() {
        let output = to_program();
        let track = output.open_track(false);
        output.play(OUTPUT, &("903E64 904064 ".to_owned() + &"903C64 ".repeat(5)));
        output.play(track, "904064 904164");
        output.taken();
        let note_offs = "803C01 803C02 803C03 803C04 803C05 803E06 803E07 804808 FC";
        output.schedule(OUTPUT, SECOND, messages(note_offs));
        let endings = begin_closing(&output);
        assert_eq!(output.send(OUTPUT, messages("F8"), WriteMode::Immediate), Err(Error::NotOpen));
        assert_eq!(
            output.handle(|it, _, _| it.open_track(TrackOptions::default())),
            Err(Error::NotOpen)
        );
        output.cancel(OUTPUT, ReleaseScope::Everything);
        output.close_track(track);
        output.expect("");
        release(&output, Some(Release::Endings(endings)));
        output.expect("803C01 803C02 803C03 803C04 803E06 804100");
        assert_eq!(output.flushed(), Ok(WaitStatus::Done));
    }

    #[test]
    fn a_release_waits_at_the_close_only_if_there_are_tracks() {
        for has_track in [false, true] {
            let output = to_program();
            output.close_track(output.open_track(false));
            output.run_for(Duration::ZERO);
            if has_track {
                output.open_track(false);
            }
            output.set_free_space(0);
            output.play(OUTPUT, "903C64");
            release(&output, None);
            assert_eq!(output.lock().engine.has_queued_release(), has_track);
            assert_eq!(output.flushed(), Ok(WaitStatus::Wait(None)));
        }
    }

    #[test]
    fn a_slow_sysex_is_cut_short_and_ended() {
        for (limit, is_cut) in [(ms(106), false), (ms(105), true)] {
            let output = paced(Duration::ZERO);
            output
                .play_messages(OUTPUT, [vec![sysex(100), sysex(10)], messages("903C64")].concat());
            output.handle(|engine, writer, now| engine.drop_slow_sysex(limit, writer, now.instant));
            output.run_for(SECOND);
            let bytes: Vec<u8> = output.taken().into_iter().flat_map(|(_, bytes)| bytes).collect();
            let sysex = if is_cut { vec![sysex(5)] } else { vec![sysex(100), sysex(10)] };
            let expected: Vec<u8> =
                sysex.iter().chain(&messages("903C64")).flat_map(|it| it.to_vec()).collect();
            assert_eq!(bytes, expected);
            assert_eq!(output.reported_lost.get(), if is_cut { 2 } else { 0 });
        }
    }

    #[test]
    fn stuck_messages_are_dropped_so_that_the_release_can_leave() {
        let output = to_program();
        output.set_free_space(1);
        output.play(OUTPUT, "903C64 F07D01F7 903E64");
        release(&output, Some(Release::All));
        output.handle(|engine, _, now| engine.drop_queued_messages(now.instant));
        output.set_free_space(usize::MAX);
        output.expect("903C64 803C00");
        assert_eq!(output.reported_lost.get(), 2);
    }

    #[test]
    fn what_has_not_left_at_the_end_is_counted_once() {
        for is_disconnected in [false, true] {
            let output = paced(SECOND);
            output.play(OUTPUT, "F8");
            output.device.0.lock().unsent = 4;
            output.play(OUTPUT, "F0F7 903C64 903E64");
            if is_disconnected {
                output.handle(|engine, writer, _| engine.disconnect(writer));
                assert_eq!(output.flushed(), Ok(WaitStatus::Done));
                assert_eq!(output.check_space(false), Err(Error::Disconnected));
            }
            assert!(!output.lock().engine.is_finished());
            driver::finish(&output, &mut output.lock());
            assert!(output.lock().engine.is_finished());
            assert_eq!(output.reported_lost.get(), 6);
            assert_eq!(output.flushed(), Err(Error::NotOpen));
            assert_eq!(output.status(OUTPUT).traffic.messages, 2);
            output.run_for(Duration::ZERO);
            assert_eq!(output.next_wakeup(), None);
        }
    }
}
