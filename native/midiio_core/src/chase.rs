//! The programs, controllers and bends that a stream of messages has set.

use std::collections::BTreeMap;

use crate::controller::Selection;
use crate::message::Message;
use crate::status::controller as cc;
use crate::wire::Short;

/// One thing on a channel that keeps its value, in the order in which they must be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Setting {
    /// As it was at the last program change, which is when it counts.
    Bank(u8),
    Program,
    Controller(u8),
    Parameter {
        registered: bool,
        number: [u8; 2],
        half: u8,
    },
    Pressure,
    Bend,
}

#[derive(Debug, Default)]
pub struct Chase {
    settings: BTreeMap<(u8, Setting), Short>,
    selections: BTreeMap<u8, Selection>,
}

impl Setting {
    /// The message that gives it its first value, where General MIDI names one.
    fn initial(self, channel: u8) -> Option<Short> {
        let control = |controller, value| Some(Short::control_change(channel, controller, value));
        match self {
            Self::Bank(controller) => control(controller, 0),
            Self::Program => Short::from_padded([0xC0 | channel, 0, 0]),
            Self::Controller(number @ cc::VOLUME) => control(number, 100),
            Self::Controller(number @ (cc::BALANCE | cc::PAN)) => control(number, 64),
            Self::Controller(number @ cc::EXPRESSION) => control(number, 127),
            Self::Controller(number @ (cc::MODULATION | cc::SUSTAIN..=cc::HOLD_2)) => {
                control(number, 0)
            }
            // The range of the bend.
            Self::Parameter { registered: true, number: [0, 0], half } => {
                control(half, if half == cc::DATA_MSB { 2 } else { 0 })
            }
            Self::Controller(_) | Self::Parameter { .. } => None,
            Self::Pressure => Short::from_padded([0xD0 | channel, 0, 0]),
            Self::Bend => Short::from_padded([0xE0 | channel, 0, 0x40]),
        }
    }

    const fn is_reset_with_controllers(self) -> bool {
        matches!(
            self,
            Self::Controller(cc::MODULATION | cc::EXPRESSION | 64..=67)
                | Self::Pressure
                | Self::Bend
        )
    }
}

impl Chase {
    pub fn observe(&mut self, short: Short) {
        let channel = short.status() & 0x0F;
        let setting = match Message::from(&short) {
            Message::ProgramChange { .. } => {
                for half in [cc::BANK_MSB, cc::BANK_LSB] {
                    let bank = self.settings.remove(&(channel, Setting::Controller(half)));
                    self.settings.extend(bank.map(|bank| ((channel, Setting::Bank(half)), bank)));
                }
                Some(Setting::Program)
            }
            Message::ControlChange { controller, value, .. } => {
                self.control(channel, controller, value)
            }
            Message::ChannelPressure { .. } => Some(Setting::Pressure),
            Message::PitchBend { .. } => Some(Setting::Bend),
            _ => None,
        };
        self.settings.extend(setting.map(|setting| ((channel, setting), short)));
    }

    fn control(&mut self, channel: u8, controller: u8, value: u8) -> Option<Setting> {
        match controller {
            cc::DATA_MSB | cc::DATA_LSB => {
                let selection = self.selections.get(&channel)?;
                Some(Setting::Parameter {
                    registered: selection.registered,
                    number: selection.parameter()?,
                    half: controller,
                })
            }
            cc::NRPN_LSB..=cc::RPN_MSB => {
                self.selections.entry(channel).or_default().observe(controller, value);
                None
            }
            cc::RESET_CONTROLLERS => {
                let on_channel =
                    self.settings.range_mut((channel, Setting::Bank(0))..=(channel, Setting::Bend));
                for ((_, setting), short) in
                    on_channel.filter(|((_, setting), _)| setting.is_reset_with_controllers())
                {
                    *short = setting.initial(channel).unwrap_or(*short);
                }
                self.selections.remove(&channel);
                None
            }
            // Steps and mode messages are deeds, not values.
            cc::DATA_INCREMENT | cc::DATA_DECREMENT | cc::ALL_SOUND_OFF.. => None,
            _ => Some(Setting::Controller(controller)),
        }
    }

    /// The messages that set all this, on a synth that may have been given what `later` has.
    pub fn restore(&self, later: &Self) -> Vec<Short> {
        let initial = |&(channel, setting): &(u8, Setting)| {
            Some(((channel, setting), setting.initial(channel)?))
        };
        let mut settings: BTreeMap<_, _> = later.settings.keys().filter_map(initial).collect();
        settings.extend(&self.settings);
        let select = |channel, registered, number| {
            Short::parameter(channel, registered, number, 0).into_iter().take(2)
        };
        let mut messages = Vec::new();
        for ((channel, setting), short) in settings {
            if let Setting::Parameter { registered, number, .. } = setting {
                messages.extend(select(channel, registered, number));
            }
            messages.push(short);
        }
        for (&channel, selection) in &self.selections {
            let (registered, number) = selection
                .parameter()
                .map_or((true, [0x7F; 2]), |number| (selection.registered, number));
            messages.extend(select(channel, registered, number));
        }
        messages
    }
}
