//! A synth that receives a chase must be in the same state as one that heard the song from its
//! start. The model synth here shares no code with the chase.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, reason = "a panic fails the test")]

mod support;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use midiio_core::chase::{Chaser, Checkpoints, SynthHistory};
use midiio_core::smf::{Score, Selection, SendableMessage};
use midiio_core::sounding::SoundingNotes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use support::{Step, hex, score_of, seeded};

const GM_ON: &str = "F0 7E 7F 09 01 F7";
const GS_RESET: &str = "F0 41 10 42 12 40 00 7F 00 41 F7";
const XG_ON: &str = "F0 43 10 4C 00 00 7E 00 F7";
const GS_DRUMS: &str = "F0 41 10 42 12 40 11 15 02 18 F7";
/// This sets the volume of the first channel to 5.
const GS_LEVEL: &str = "F0 41 10 42 12 40 11 19 05 11 F7";
const START_RECORDER: &str = "F0 7F 7F 06 06 F7";
/// The manufacturer's number for private use. The model takes such a SysEx for `address, value`.
const PRIVATE: u8 = 0x7D;

#[derive(Clone, Debug, PartialEq)]
struct ModelChannel {
    controllers: Vec<u8>,
    /// The bank and the program of the last program change.
    sound: [u8; 3],
    /// What a SysEx has changed in that sound.
    edit: Option<u8>,
    rpn: [u8; 2],
    nrpn: [u8; 2],
    selected: Option<(bool, [u8; 2])>,
    /// Only the values that differ from their first one.
    parameters: BTreeMap<(bool, [u8; 2]), u16>,
    omni: Option<bool>,
    mono: Option<u8>,
    pressure: u8,
    bend: [u8; 2],
}

#[derive(Clone, Debug, PartialEq)]
struct ModelSynth {
    /// Synths differ on whether a controller's MSB clears its LSB.
    msb_clears_lsb: bool,
    channels: Vec<ModelChannel>,
    memory: BTreeMap<u8, u8>,
    master: [[u8; 2]; 2],
}

impl ModelSynth {
    fn new(msb_clears_lsb: bool) -> Self {
        let mut controllers = vec![0; 128];
        for (number, value) in [(7, 100), (10, 64), (11, 127), (74, 64), (91, 40), (122, 127)] {
            controllers[number] = value;
        }
        // A chase can't know this value.
        controllers[16] = 77;
        let channel = ModelChannel {
            controllers,
            sound: [0; 3],
            edit: None,
            rpn: [127; 2],
            nrpn: [127; 2],
            selected: None,
            parameters: BTreeMap::new(),
            omni: None,
            mono: None,
            pressure: 0,
            bend: [0, 64],
        };
        let master = [[127, 127], [0, 64]];
        Self { msb_clears_lsb, channels: vec![channel; 16], memory: BTreeMap::new(), master }
    }

    fn receive(&mut self, message: &[u8]) {
        if is_reset(message) {
            *self = Self::new(self.msb_clears_lsb);
            if message == hex(XG_ON) {
                self.channels[9].controllers[0] = 127;
                self.channels[9].sound[0] = 127;
            }
            return;
        }
        let channel = usize::from(message[0] & 0x0F);
        match (message[0] >> 4, message) {
            (_, &[0xF0, 0x7F, _, 0x04, control, lsb, msb, 0xF7]) => {
                self.master[usize::from(control) - 1] = [lsb, msb];
            }
            _ if message == hex(GS_LEVEL) => self.channels[0].controllers[7] = 5,
            (_, &[0xF0, PRIVATE, 0, value, 0xF7]) => self.channels[0].edit = Some(value),
            (_, &[0xF0, PRIVATE, address, value, 0xF7]) => drop(self.memory.insert(address, value)),
            (0xB, &[_, controller, value]) => self.control(channel, controller, value),
            (0xC, &[_, program]) => {
                let channel = &mut self.channels[channel];
                channel.sound = [channel.controllers[0], channel.controllers[32], program];
                channel.edit = None;
            }
            (0xD, &[_, pressure]) => self.channels[channel].pressure = pressure,
            (0xE, &[_, lsb, msb]) => self.channels[channel].bend = [lsb, msb],
            _ => {}
        }
    }

    fn control(&mut self, index: usize, controller: u8, value: u8) {
        let channel = &mut self.channels[index];
        match controller {
            6 if channel.selected == Some((true, [0, 6])) => {
                self.memory.insert(100 + index as u8, value);
                self.memory.retain(|&address, &mut members| address < 100 || members > 0);
                for other in &mut self.channels {
                    other.set_parameter((true, [0, 0]), |_| 2 << 7);
                }
            }
            6 | 38 | 96 | 97 => {
                if let Some(parameter) = channel.selected.filter(|&it| it != (true, [0, 6])) {
                    channel.set_parameter(parameter, |old| match controller {
                        6 => u16::from(value) << 7,
                        38 => old & !127 | u16::from(value),
                        96 => (old + 1).min(0x3FFF),
                        _ => old.saturating_sub(1),
                    });
                }
            }
            98..=101 => {
                let registered = controller >= 100;
                let register = if registered { &mut channel.rpn } else { &mut channel.nrpn };
                register[usize::from(controller.is_multiple_of(2))] = value;
                channel.selected = (*register != [127; 2]).then_some((registered, *register));
            }
            121 => {
                for (number, value) in [(1, 0), (33, 0), (11, 127), (43, 0), (64, 0), (67, 0)] {
                    channel.controllers[number] = value;
                }
                (channel.pressure, channel.bend) = (0, [0, 64]);
                (channel.rpn, channel.nrpn, channel.selected) = ([127; 2], [127; 2], None);
            }
            124 | 125 => channel.omni = Some(controller == 125),
            126 | 127 => channel.mono = (controller == 126).then_some(value),
            84 | 88 | 120 | 123 => {}
            _ => {
                channel.controllers[usize::from(controller)] = value;
                if self.msb_clears_lsb && controller < 32 {
                    channel.controllers[usize::from(controller) + 32] = 0;
                }
            }
        }
    }

    fn receive_all<'a>(&mut self, messages: impl IntoIterator<Item = SendableMessage<'a>>) {
        for message in messages {
            self.receive(&message);
        }
    }

    fn play(&mut self, score: &Score, range: std::ops::Range<usize>) {
        self.receive_all(score.messages(range).map(|next| next.message));
    }
}

impl ModelChannel {
    fn set_parameter(&mut self, parameter: (bool, [u8; 2]), change: impl Fn(u16) -> u16) {
        let first = match parameter {
            (true, [0, 0]) => 2 << 7,
            (true, [0, 1 | 2]) => 64 << 7,
            _ => 1234,
        };
        let value = change(self.parameters.remove(&parameter).unwrap_or(first));
        if value != first {
            self.parameters.insert(parameter, value);
        }
    }
}

fn is_reset(message: &[u8]) -> bool {
    [GM_ON, GS_RESET, XG_ON, "FF"].into_iter().any(|reset| hex(reset) == message)
}

fn is_one_shot(message: &[u8]) -> bool {
    matches!(message, [0x80..=0xAF, ..] | [0xB0..=0xBF, 84 | 88 | 120 | 123, _])
        || message == hex(START_RECORDER)
}

/// Each message has a tick of its own, which is its index.
fn score(messages: &[Vec<u8>]) -> Score {
    score_of(&messages.iter().map(|bytes| (0, Step::Send(bytes.clone()))).collect::<Vec<_>>())
}

/// This chases every message and has no checkpoints, which `checkpoints.rs` tests.
fn chaser(score: &Score) -> Chaser<'_> {
    static DEFAULTS: LazyLock<(Checkpoints, Selection)> = LazyLock::new(Default::default);
    Chaser { score, checkpoints: &DEFAULTS.0, selection: &DEFAULTS.1 }
}

fn seek(score: &Score, index: usize, history: SynthHistory) -> Vec<SendableMessage<'_>> {
    let chase = chaser(score).seek(index, history);
    [chase.resets, chase.settings].concat()
}

type Messages = Vec<Vec<u8>>;

fn channel() -> impl Strategy<Value = u8> {
    prop_oneof![4 => Just(0), 1 => Just(9)]
}

fn value() -> impl Strategy<Value = u8> {
    select(vec![0, 1, 2, 64, 127])
}

fn controls(numbers: Vec<u8>) -> impl Strategy<Value = Messages> {
    (channel(), select(numbers), value())
        .prop_map(|(channel, number, value)| vec![vec![0xB0 | channel, number, value]])
}

/// Selects one of the parameters with the two controllers given, and then enters or steps values.
fn parameters(selectors: [u8; 2], numbers: Vec<u8>) -> impl Strategy<Value = Messages> {
    let entries = vec((select(vec![6, 6, 38, 96, 97]), value()), 0..3);
    (channel(), select(numbers), any::<bool>(), entries).prop_map(
        move |(channel, number, lsb_first, entries)| {
            let mut selection = vec![(selectors[0], 0), (selectors[1], number)];
            selection.rotate_left(lsb_first.into());
            let all = selection.into_iter().chain(entries);
            all.map(|(controller, value)| vec![0xB0 | channel, controller, value]).collect()
        },
    )
}

/// Messages that a General MIDI default can undo.
fn with_default() -> impl Strategy<Value = Messages> {
    prop_oneof![
        4 => controls(vec![0, 32, 0, 32, 1, 33, 7, 39, 10, 11, 64, 67, 74, 91]),
        2 => controls(vec![6, 38, 96, 84, 88, 120, 121, 122, 123, 126, 127]),
        3 => parameters([101, 100], vec![0, 1, 6]),
        3 => (channel(), select(vec![0xC0, 0xC0, 0xD0]), value())
            .prop_map(|(channel, status, value)| vec![vec![status | channel, value]]),
        2 => (channel(), select(vec![0x90, 0xA0, 0xE0]), value())
            .prop_map(|(channel, status, value)| vec![vec![status | channel, 60, value]]),
        1 => (1..3u8, value())
            .prop_map(|(control, value)| vec![vec![0xF0, 0x7F, 0x7F, 4, control, 0, value, 0xF7]]),
        1 => Just(vec![hex(START_RECORDER)]),
    ]
}

fn reset() -> impl Strategy<Value = Messages> {
    select(vec![GM_ON, GS_RESET, XG_ON, "FF"]).prop_map(|text| vec![hex(text)])
}

fn anything() -> impl Strategy<Value = Messages> {
    prop_oneof![
        16 => with_default(),
        2 => controls(vec![16, 48, 98, 99, 100, 101, 124, 125]),
        3 => parameters([99, 98], vec![0, 1]),
        3 => (0..3u8, value()).prop_map(|(to, value)| vec![vec![0xF0, PRIVATE, to, value, 0xF7]]),
        1 => Just(vec![hex(GS_LEVEL)]),
        1 => reset(),
    ]
}

fn song_of(part: impl Strategy<Value = Messages>) -> impl Strategy<Value = Messages> {
    vec(part, 0..30).prop_map(|parts| parts.concat())
}

/// Songs in which all can be undone: by their own first reset, or else by defaults.
fn reversible_song() -> impl Strategy<Value = Messages> {
    prop_oneof![
        2 => (reset(), song_of(anything())).prop_map(|(reset, rest)| [reset, rest].concat()),
        1 => song_of(with_default()),
    ]
}

/// A position after the song's first message. Before its reset, a song defines no state.
fn position(index: Index, song: &Messages) -> usize {
    (index.index(song.len() + 1) + 1).min(song.len())
}

/// Two positions anywhere in the song, the earlier one first.
fn ordered_positions(indices: [Index; 2], song: &Messages) -> [usize; 2] {
    let mut positions = indices.map(|index| index.index(song.len() + 1));
    positions.sort_unstable();
    positions
}

fn straight_run(score: &Score, index: usize, msb_clears_lsb: bool) -> ModelSynth {
    let mut synth = ModelSynth::new(msb_clears_lsb);
    synth.play(score, 0..index);
    synth
}

/// Fails unless the synth is as after a straight run up to the index. Since a whole state is too
/// long to read, the failure shows only the first part that differs.
fn check_state(synth: &ModelSynth, song: &Messages, index: usize) -> Result<(), TestCaseError> {
    let expected = straight_run(&score(song), index, synth.msb_clears_lsb);
    let context = || format!("at {index} of {song:02X?}");
    for (found, expected) in synth.channels.iter().zip(&expected.channels) {
        prop_assert_eq!(found, expected, "{}", context());
    }
    prop_assert_eq!(&synth.memory, &expected.memory, "{}", context());
    prop_assert_eq!(synth.master, expected.master, "{}", context());
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, ..seeded() })]

    #[test]
    fn seeking_forwards_equals_a_straight_run_of_any_song(
        song in song_of(anything()),
        ends: [Index; 2],
        clears: bool,
    ) {
        let score = score(&song);
        let [from, to] = ordered_positions(ends, &song);

        let mut fresh = ModelSynth::new(clears);
        fresh.receive_all(seek(&score, to, SynthHistory::Nothing));
        check_state(&fresh, &song, to)?;

        let chase = seek(&score, to, SynthHistory::UpTo(from));
        let mut playing = straight_run(&score, from, clears);
        playing.receive_all(chase.clone());
        check_state(&playing, &song, to)?;
        prop_assert!(!chase.iter().any(|message| is_one_shot(message)));

        // Unless a reset is passed, or a controller may undo a SysEx, the synth gets exactly the
        // SysEx that it lacks.
        let passes_reset = song[from..to].iter().any(|message| is_reset(message));
        if !passes_reset && !song.contains(&hex(GS_LEVEL)) {
            let is_private = |message: &&[u8]| matches!(message, [0xF0, PRIVATE, ..]);
            let sent: Vec<_> = chase.iter().map(|it| &**it).filter(is_private).collect();
            let passed: Vec<_> = song[from..to].iter().map(|it| &**it).filter(is_private).collect();
            prop_assert_eq!(sent, passed, "from {} to {} of {:02X?}", from, to, song);
        }
    }

    #[test]
    fn any_series_of_seeks_equals_a_straight_run(
        song in reversible_song(),
        jumps in vec((any::<Index>(), 0..8usize, prop::bool::weighted(0.2)), 1..6),
        clears: bool,
    ) {
        let score = score(&song);
        let (mut synth, mut history) = (ModelSynth::new(clears), SynthHistory::Nothing);
        for (target, played, forgets) in jumps {
            let index = position(target, &song);
            let known = if forgets { SynthHistory::Unknown } else { history };
            synth.receive_all(seek(&score, index, known));
            check_state(&synth, &song, index)?;
            synth.play(&score, index..index + played);
            history = SynthHistory::UpTo(index + played);
        }
    }

    #[test]
    fn each_turn_of_a_loop_begins_as_the_first_did(
        song in song_of(with_default()),
        ends: [Index; 2],
        clears: bool,
    ) {
        let score = score(&song);
        let [from, to] = ordered_positions(ends, &song);
        let after_first = (from + 1).min(to);
        let mut synth = straight_run(&score, to, clears);
        for release in chaser(&score).releases(None, to, &SoundingNotes::default()) {
            synth.receive(&release);
        }
        synth.receive_all(chaser(&score).loop_turn(from..to, after_first));
        synth.play(&score, from..after_first);
        check_state(&synth, &song, after_first)?;
    }
}

fn assert_chase(song: &[&str], history: SynthHistory, index: usize, expected: &[&str]) {
    let bytes = |texts: &[&str]| texts.iter().map(|text| hex(text)).collect::<Vec<_>>();
    let score = score(&bytes(song));
    let chase: Vec<_> = seek(&score, index, history).iter().map(|it| it.to_vec()).collect();
    assert_eq!(chase, bytes(expected), "{song:?}");
}

#[test]
fn sysex_since_the_reset_is_sent_unless_the_synth_has_it() {
    let song = [GS_RESET, GS_DRUMS, "C0 00", "90 3C 40"];
    assert_chase(&song, SynthHistory::Nothing, 3, &song[..3]);
    assert_chase(&song, SynthHistory::Unknown, 3, &song[..3]);
    assert_chase(&song, SynthHistory::UpTo(4), 3, &["C0 00"]);
}

#[test]
fn settings_from_before_a_reset_do_not_return() {
    let song = ["B0 07 0A", "C0 28", "E0 00 00", GM_ON, GS_RESET];
    assert_chase(&song, SynthHistory::Nothing, 5, &[GM_ON, GS_RESET]);
}

#[test]
fn a_faded_master_volume_comes_back() {
    let song = ["90 3C 40", "F0 7F 7F 04 01 00 00 F7"];
    assert_chase(&song, SynthHistory::UpTo(2), 1, &["F0 7F 7F 04 01 7F 7F F7"]);
}

#[test]
fn a_reset_that_the_song_lacks_is_never_sent() {
    assert_chase(&["90 3C 40", GS_DRUMS, "B0 10 05"], SynthHistory::UpTo(3), 1, &[]);
}

#[test]
fn a_loop_that_changes_one_setting_restores_only_that() {
    let song = [GS_RESET, "C0 05", "B0 0A 20", "B0 07 50", "90 3C 40", "B0 07 10", "80 3C 00"];
    let score = score(&song.map(hex));
    let turn = chaser(&score).loop_turn(4..7, 5);
    assert_eq!(turn.iter().map(|it| it.to_vec()).collect::<Vec<_>>(), [hex("B0 07 50")]);
    assert_eq!(chaser(&score).loop_turn(0..7, 1), []);
}

#[test]
fn a_loop_that_ends_on_a_default_does_not_send_it_again() {
    let score = score(&["90 3C 40", "E0 00 00", "D0 05", "E0 00 40"].map(hex));
    let turn = chaser(&score).loop_turn(0..4, 1);
    assert_eq!(turn.iter().map(|it| it.to_vec()).collect::<Vec<_>>(), [hex("D0 00")]);
}
