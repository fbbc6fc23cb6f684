//! A model of a synth, written apart from the journal's own state so that it can check it.

use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SynthChannel {
    /// The keys whose last message was a note-on, with their velocities.
    pub held: BTreeMap<u8, u8>,
    pub controllers: BTreeMap<u8, u8>,
    /// The bank's MSB and LSB and the program that are playing.
    pub sound: Option<([Option<u8>; 2], u8)>,
    pub bend: Option<(u8, u8)>,
    pub key_pressures: BTreeMap<u8, u8>,
    /// Whether it is registered, and the MSB and LSB of its number.
    pub selected: Option<(bool, u8, u8)>,
    pub parameters: BTreeMap<(bool, u8, u8), (u8, u8)>,
}

#[derive(Default)]
pub struct Synth {
    pub channels: [SynthChannel; 16],
    /// How many voices each channel and key has, for a synth that starts one at each note-on.
    pub voices: BTreeMap<(u8, u8), u32>,
}

impl Synth {
    pub fn after(messages: &[Vec<u8>]) -> Self {
        let mut synth = Self::default();
        for message in messages {
            synth.play(message);
        }
        synth.voices.retain(|_, count| *count > 0);
        synth
    }

    fn play(&mut self, message: &[u8]) {
        let number = message[0] & 0x0F;
        let channel = &mut self.channels[usize::from(number)];
        match (message[0] & 0xF0, &message[1..]) {
            (0x80, &[key, _]) | (0x90, &[key, 0]) => {
                channel.held.remove(&key);
                let voices = self.voices.entry((number, key)).or_default();
                *voices = voices.saturating_sub(1);
            }
            (0x90, &[key, velocity]) => {
                channel.held.insert(key, velocity);
                *self.voices.entry((number, key)).or_default() += 1;
            }
            (0xA0, &[key, pressure]) => drop(channel.key_pressures.insert(key, pressure)),
            (0xB0, &[120 | 123, _]) => {
                channel.held.clear();
                self.voices.retain(|(other, _), _| *other != number);
            }
            (0xB0, &[controller, value]) => channel.control(controller, value),
            (0xC0, &[program]) => {
                let bank = [0, 32].map(|controller| channel.controllers.get(&controller).copied());
                channel.sound = Some((bank, program));
            }
            (0xE0, &[low, high]) => channel.bend = Some((low, high)),
            _ => {}
        }
    }
}

impl SynthChannel {
    fn control(&mut self, controller: u8, value: u8) {
        match (controller, self.selected) {
            (98..=101, _) => {
                let (_, msb, lsb) = self.selected.unwrap_or((true, 127, 127));
                let (msb, lsb) = if controller % 2 == 1 { (value, lsb) } else { (msb, value) };
                self.selected = ((msb, lsb) != (127, 127)).then_some((controller > 99, msb, lsb));
            }
            (6, Some(number)) => drop(self.parameters.insert(number, (value, 0))),
            (38, Some(number)) => self.parameters.entry(number).or_default().1 = value,
            (6 | 38, None) => {}
            (121, _) => {
                self.controllers
                    .retain(|controller, _| !matches!(controller, 1 | 11 | 33 | 64..=67));
                self.key_pressures.clear();
                (self.bend, self.selected) = (None, None);
            }
            _ => {
                if controller == 1 {
                    self.controllers.remove(&33);
                }
                self.controllers.insert(controller, value);
            }
        }
    }
}
