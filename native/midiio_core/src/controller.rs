//! Controllers that take several messages: 14-bit pairs, and registered and other parameters.

use crate::message::Message;
use crate::range::{OutOfRange, at_most, join14, nibble, split14};
use crate::status::controller as cc;
use crate::wire::Short;

/// The controllers below this have a low half, at their number plus this.
const PAIRS: u8 = 32;
/// Deselects the parameter.
const NULL_PARAMETER: [u8; 2] = [0x7F, 0x7F];

/// Which parameter one channel's data entry sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    pub registered: bool,
    pub rpn: [Option<u8>; 2],
    pub nrpn: [Option<u8>; 2],
}

impl Selection {
    /// Returns whether the controller is one of the four that select. Reset All Controllers is not
    /// one of them, but it does deselect the parameter.
    pub fn observe(&mut self, controller: u8, value: u8) -> bool {
        match controller {
            cc::RESET_CONTROLLERS => {
                *self = Self::default();
                return false;
            }
            cc::RPN_MSB => (self.rpn[0], self.registered) = (Some(value), true),
            cc::RPN_LSB => (self.rpn[1], self.registered) = (Some(value), true),
            cc::NRPN_MSB => (self.nrpn[0], self.registered) = (Some(value), false),
            cc::NRPN_LSB => (self.nrpn[1], self.registered) = (Some(value), false),
            _ => return false,
        }
        true
    }

    /// Its bank and index.
    pub fn parameter(&self) -> Option<[u8; 2]> {
        let [bank, index] = if self.registered { self.rpn } else { self.nrpn };
        Some([bank?, index?]).filter(|&number| !(self.registered && number == NULL_PARAMETER))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joined {
    Pair { channel: u8, controller: u8, value: u16 },
    Rpn { channel: u8, number: u16, value: u16 },
    Nrpn { channel: u8, number: u16, value: u16 },
    RpnStep { channel: u8, number: u16, step: i32 },
    NrpnStep { channel: u8, number: u16, step: i32 },
}

impl Joined {
    pub fn to_messages(self) -> Result<Vec<Short>, OutOfRange> {
        let (channel, number, registered) = match self {
            Self::Pair { channel, controller, value } => {
                let (channel, [low, high]) =
                    (nibble("the channel", channel)?, split14("the value", value)?);
                let controller = at_most("the controller", controller, u32::from(PAIRS) - 1)?;
                let halves = [(controller, high), (controller + PAIRS, low)];
                return Ok(halves
                    .map(|(controller, half)| Short::control_change(channel, controller, half))
                    .into());
            }
            Self::Rpn { channel, number, .. } | Self::RpnStep { channel, number, .. } => {
                (channel, number, true)
            }
            Self::Nrpn { channel, number, .. } | Self::NrpnStep { channel, number, .. } => {
                (channel, number, false)
            }
        };
        let (channel, [index, bank]) =
            (nibble("the channel", channel)?, split14("the number", number)?);
        let set = |value| Short::parameter(channel, registered, [bank, index], value);
        match self {
            Self::Rpn { value, .. } | Self::Nrpn { value, .. } | Self::Pair { value, .. } => {
                Ok(set(at_most("the value", value, 0x3FFF)?).into())
            }
            Self::RpnStep { step, .. } | Self::NrpnStep { step, .. } => {
                let count = at_most("the size of the step", step.unsigned_abs(), 127)? as usize;
                let way = if step < 0 { cc::DATA_DECREMENT } else { cc::DATA_INCREMENT };
                let steps = std::iter::repeat_n(Short::control_change(channel, way, 0), count);
                Ok(set(0).into_iter().take(2).chain(steps).collect())
            }
        }
    }
}

/// One channel's state. It is small, so a caller may keep it as a plain value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Joiner {
    pub selection: Selection,
    /// A low half alone changes only the low half.
    pub high_halves: [u8; PAIRS as usize],
    /// The controller whose high half waits for its low one.
    pub held: Option<u8>,
}

impl Joiner {
    /// `pairs` has a bit for each controller that is 14 bits wide. Returns whether the message was
    /// taken; if not, it follows what was emitted.
    pub fn feed(
        &mut self,
        channel: u8,
        message: Message,
        pairs: u32,
        emit: &mut impl FnMut(Joined),
    ) -> bool {
        let Message::ControlChange { controller, value, .. } = message else {
            self.flush(channel, emit);
            if message == Message::Reset {
                *self = Self::default();
            }
            return false;
        };
        if self.held.take_if(|held| controller.checked_sub(PAIRS) == Some(*held)).is_none() {
            self.flush(channel, emit);
        }
        let (high, parameter) = (controller % PAIRS, self.number());
        let is_pair =
            if high == cc::DATA_MSB { parameter.is_some() } else { pairs >> high & 1 == 1 };
        match (controller, parameter) {
            (..PAIRS, _) if is_pair => {
                self.set_high(high, value);
                self.held = Some(high);
            }
            (..64, _) if is_pair => emit(self.joined(channel, high, value)),
            (cc::DATA_INCREMENT | cc::DATA_DECREMENT, Some(number)) => {
                let step = if controller == cc::DATA_INCREMENT { 1 } else { -1 };
                emit(match self.selection.registered {
                    true => Joined::RpnStep { channel, number, step },
                    false => Joined::NrpnStep { channel, number, step },
                });
            }
            _ if self.selection.observe(controller, value) => self.set_high(cc::DATA_MSB, 0),
            _ => return false,
        }
        true
    }

    /// Gives up waiting for a low half, which counts as 0.
    pub fn flush(&mut self, channel: u8, emit: &mut impl FnMut(Joined)) {
        self.held
            .take()
            .into_iter()
            .for_each(|controller| emit(self.joined(channel, controller, 0)));
    }

    fn number(&self) -> Option<u16> {
        self.selection.parameter().map(|[bank, index]| join14(index, bank))
    }

    fn set_high(&mut self, controller: u8, value: u8) {
        self.high_halves
            .get_mut(usize::from(controller))
            .into_iter()
            .for_each(|high| *high = value);
    }

    fn joined(&self, channel: u8, controller: u8, low: u8) -> Joined {
        let value =
            join14(low, self.high_halves.get(usize::from(controller)).copied().unwrap_or(0));
        match self.number().filter(|_| controller == cc::DATA_MSB) {
            Some(number) if self.selection.registered => Joined::Rpn { channel, number, value },
            Some(number) => Joined::Nrpn { channel, number, value },
            None => Joined::Pair { channel, controller, value },
        }
    }
}
