//! Makes random songs with every kind of channel message, a clock, and some SysEx.

use fastrand::Rng;

/// The messages that are sent together, and the milliseconds until the next ones.
pub struct Moment {
    pub messages: Vec<Vec<u8>>,
    pub pause: u64,
}

/// Keys and values are drawn from small sets, so that a lost message often repeats an earlier one.
pub fn random_song(rng: &mut Rng, moments: usize) -> Vec<Moment> {
    let channels = rng.u8(1..=16);
    let mut sounding: Vec<(u8, u8)> = Vec::new();
    let mut song = Vec::new();
    for _ in 0..moments {
        let mut messages = Vec::new();
        for _ in 0..rng.usize(1..5) {
            let channel = rng.u8(0..channels);
            match rng.u8(0..100) {
                0..30 if sounding.len() < 30 => {
                    let key = rng.u8(0..12) * 11;
                    sounding.push((channel, key));
                    messages.push(vec![0x90 | channel, key, pick(rng, &[1, 100])]);
                }
                0..60 if !sounding.is_empty() => {
                    let (channel, key) = sounding.swap_remove(rng.usize(..sounding.len()));
                    let (status, velocity) = pick(rng, &[(0x80, 0), (0x80, 64), (0x90, 0)]);
                    messages.push(vec![status | channel, key, velocity]);
                }
                _ => messages.extend(other_messages(rng, channel)),
            }
        }
        song.push(Moment { messages, pause: pick(rng, &[0, 1, 10, 30, 120]) });
    }
    song
}

/// Makes a short song on one channel from a few of the phrases that affect each other. A loss then
/// often changes only their order.
pub fn repetitive_song(rng: &mut Rng) -> Vec<Moment> {
    let mut phrases: Vec<&str> = "903C64, 903C01, 803C40, 803C00, 903E64, 903E00, B07B00, B07800, \
        B07900, B0407F, B04000, B00101, B00102, B02101, B00764, E00102, A03C01, C001, C002, \
        B00000 B02000 C001, B00000 B02001 C001, B00001 B02001 C001, B00001 C001, B02002 C001, \
        B02003 B00000 C001, B06500 B06400, B06400 B06500, B06500 B06401, B06301 B06200, \
        B0657F B0647F, B00601, B00602, B02601"
        .split(',')
        .collect();
    rng.shuffle(&mut phrases);
    phrases.truncate(rng.usize(3..10));
    let moment = |_| Moment {
        messages: super::messages(pick(rng, &phrases)),
        pause: pick(rng, &[0, 1, 30]),
    };
    (0..12).map(moment).collect()
}

fn other_messages(rng: &mut Rng, channel: u8) -> Vec<Vec<u8>> {
    let value = pick(rng, &[0, 40, 127]);
    let control = |controller, value| vec![0xB0 | channel, controller, value];
    match rng.u8(0..40) {
        0..14 => vec![control(pick(rng, &[1, 7, 10, 11, 33, 64, 64, 66, 74]), value)],
        14..18 => vec![vec![0xE0 | channel, value, pick(rng, &[0, 64])]],
        18..20 => vec![vec![0xD0 | channel, value]],
        20..23 => vec![vec![0xA0 | channel, rng.u8(60..63), value]],
        23 => vec![vec![0xC0 | channel, value]],
        24 => {
            vec![control(0, rng.u8(0..2)), control(32, rng.u8(0..2)), vec![0xC0 | channel, value]]
        }
        25..27 => {
            let msb = pick(rng, &[99, 101]);
            let mut messages =
                vec![control(msb, 0), control(msb - 1, rng.u8(0..3)), control(6, value)];
            match rng.u8(0..3) {
                0 => messages.push(control(38, value)),
                1 => messages.extend([control(101, 127), control(100, 127)]),
                _ => {}
            }
            messages
        }
        27 => vec![control(6, value)],
        28 => vec![control(pick(rng, &[120, 121, 123]), 0)],
        29 => vec![random_sysex(rng)],
        _ => vec![vec![0xF8]],
    }
}

/// Its last data byte is the sum of the others, so that a hole in it can be seen.
fn random_sysex(rng: &mut Rng) -> Vec<u8> {
    let mut data = vec![0x7D];
    data.extend((0..pick(rng, &[3, 200, 3000])).map(|_| rng.u8(..128)));
    data.push(data.iter().fold(0, |sum, byte| (sum + byte) % 128));
    [&[0xF0], data.as_slice(), &[0xF7]].concat()
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
