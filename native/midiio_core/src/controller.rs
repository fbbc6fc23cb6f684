//! Controller values that take several control changes in MIDI 1.0.
//!
//! A control change carries seven bits. MIDI builds larger values from them in two ways:
//!
//! - A *pair* is a controller from 0 to 31, which carries the most significant seven bits (MSB),
//!   and the controller 32 above it, which carries the least significant seven (LSB).
//! - A *parameter* has a 14-bit number, whose halves are called its *bank* and *index*. The number
//!   is either registered (RPN) or non-registered (NRPN). Two control changes select the parameter.
//!   The *data entry* pair then sets its value, or data increment and decrement step it.
//!
//! [`ControllerJoiner`] turns such sequences into [`CompoundControl`] values, and
//! [`CompoundControl::to_messages`] does the reverse.

use crate::message::Message;
use crate::range::{MAX_14_BITS, OutOfRange, at_most, join14, nibble, split14};
use crate::raw_message::ShortMessage;
use crate::status::controller::{self as cc, LSB_OFFSET};

/// The controllers below this number are the MSBs and LSBs of pairs.
const PAIRS_END: u8 = 2 * LSB_OFFSET;
/// Selecting this RPN deselects the current parameter.
const NULL_RPN: [u8; 2] = [0x7F, 0x7F];
/// The largest step of a parameter. Each unit of a step takes one message.
const MAX_STEP: u32 = 127;

/// Tracks which parameter is selected on one channel, and so what a data entry applies to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParameterSelection {
    /// Whether the RPN, and not the NRPN, was the last to be set.
    pub registered: bool,
    /// The bank and index of the RPN, each `None` until it has been received.
    pub rpn: [Option<u8>; 2],
    /// The same for the NRPN.
    pub nrpn: [Option<u8>; 2],
}

impl ParameterSelection {
    /// Applies a control change, and returns whether it is one of the four that select a parameter.
    /// Reset All Controllers is not one of them, but it does clear the selection.
    pub fn observe(&mut self, controller: u8, value: u8) -> bool {
        match controller {
            cc::RPN_MSB => self.rpn[0] = Some(value),
            cc::RPN_LSB => self.rpn[1] = Some(value),
            cc::NRPN_MSB => self.nrpn[0] = Some(value),
            cc::NRPN_LSB => self.nrpn[1] = Some(value),
            cc::RESET_CONTROLLERS => {
                *self = Self::default();
                return false;
            }
            _ => return false,
        }
        self.registered = matches!(controller, cc::RPN_MSB | cc::RPN_LSB);
        true
    }

    /// The bank and index of the selected parameter, if there is one.
    pub fn parameter(&self) -> Option<[u8; 2]> {
        let [bank, index] = if self.registered { self.rpn } else { self.nrpn };
        let number = [bank?, index?];
        if self.registered && number == NULL_RPN { None } else { Some(number) }
    }
}

/// The meaning of a sequence of control changes. Each `number` and `value` has 14 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompoundControl {
    Pair { channel: u8, controller: u8, value: u16 },
    Rpn { channel: u8, number: u16, value: u16 },
    Nrpn { channel: u8, number: u16, value: u16 },
    RpnStep { channel: u8, number: u16, step: i32 },
    NrpnStep { channel: u8, number: u16, step: i32 },
}

impl CompoundControl {
    /// The control changes to send, in order.
    pub fn to_messages(self) -> Result<Vec<ShortMessage>, OutOfRange> {
        let registered = matches!(self, Self::Rpn { .. } | Self::RpnStep { .. });
        match self {
            Self::Pair { channel, controller, value } => set_pair(channel, controller, value),
            Self::Rpn { channel, number, value } | Self::Nrpn { channel, number, value } => {
                Ok(set_parameter(channel, registered, number, value)?.into())
            }
            Self::RpnStep { channel, number, step } | Self::NrpnStep { channel, number, step } => {
                step_parameter(channel, registered, number, step)
            }
        }
    }
}

fn set_pair(channel: u8, controller: u8, value: u16) -> Result<Vec<ShortMessage>, OutOfRange> {
    let channel = nibble("the channel", channel)?;
    let [lsb, msb] = split14("the value", value)?;
    let controller = at_most("the controller", controller, u32::from(LSB_OFFSET) - 1)?;
    Ok(vec![
        ShortMessage::control_change(channel, controller, msb),
        ShortMessage::control_change(channel, controller + LSB_OFFSET, lsb),
    ])
}

fn set_parameter(
    channel: u8,
    registered: bool,
    number: u16,
    value: u16,
) -> Result<[ShortMessage; 4], OutOfRange> {
    let channel = nibble("the channel", channel)?;
    let [index, bank] = split14("the number", number)?;
    let value = at_most("the value", value, MAX_14_BITS)?;
    Ok(ShortMessage::parameter(channel, registered, [bank, index], value))
}

fn step_parameter(
    channel: u8,
    registered: bool,
    number: u16,
    step: i32,
) -> Result<Vec<ShortMessage>, OutOfRange> {
    let [select_bank, select_index, ..] = set_parameter(channel, registered, number, 0)?;
    let count = at_most("the size of the step", step.unsigned_abs(), MAX_STEP)? as usize;
    let controller = if step < 0 { cc::DATA_DECREMENT } else { cc::DATA_INCREMENT };
    let steps = std::iter::repeat_n(ShortMessage::control_change(channel, controller, 0), count);
    Ok([select_bank, select_index].into_iter().chain(steps).collect())
}

/// Joins the control changes of one channel into [`CompoundControl`] values.
///
/// Pass each message of the channel to [`Self::feed`]. An MSB is held until the next message shows
/// whether its LSB follows. Many devices never send the LSB, so call [`Self::flush`] when the
/// channel has been idle for a while. The fields are public so that the NIF can hand the state to
/// Erlang as an ordinary term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ControllerJoiner {
    pub selection: ParameterSelection,
    /// The latest MSB of each pair. An LSB that arrives alone is joined with it.
    pub msb_values: [u8; LSB_OFFSET as usize],
    /// The controller whose MSB is waiting for its LSB.
    pub held: Option<u8>,
}

impl ControllerJoiner {
    /// Returns whether the message was consumed. If it was not, the caller should deliver it after
    /// anything that was emitted.
    ///
    /// Bit N of `pairs` is set if controller N is to be treated as a pair. Data entry ignores its
    /// bit, and is a pair exactly while a parameter is selected.
    pub fn feed(
        &mut self,
        channel: u8,
        message: Message,
        pairs: u32,
        emit: &mut impl FnMut(CompoundControl),
    ) -> bool {
        let Message::ControlChange { controller, value, .. } = message else {
            self.flush(channel, emit);
            if message == Message::Reset {
                *self = Self::default();
            }
            return false;
        };
        if self.held == controller.checked_sub(LSB_OFFSET) {
            // If an MSB was held, this is its LSB, and the two are emitted together below.
            self.held = None;
        } else {
            self.flush(channel, emit);
        }
        let msb_controller = controller % LSB_OFFSET;
        let parameter = self.parameter_number();
        let is_pair = match msb_controller {
            cc::DATA_MSB => parameter.is_some(),
            _ => pairs & (1 << msb_controller) != 0,
        };
        match (controller, parameter) {
            (..LSB_OFFSET, _) if is_pair => {
                self.set_msb(controller, value);
                self.held = Some(controller);
            }
            (..PAIRS_END, _) if is_pair => emit(self.join(channel, msb_controller, value)),
            (cc::DATA_INCREMENT | cc::DATA_DECREMENT, Some(number)) => {
                let step = if controller == cc::DATA_INCREMENT { 1 } else { -1 };
                if self.selection.registered {
                    emit(CompoundControl::RpnStep { channel, number, step });
                } else {
                    emit(CompoundControl::NrpnStep { channel, number, step });
                }
            }
            _ => {
                if !self.selection.observe(controller, value) {
                    return false;
                }
                // The MSB of the previous parameter must not be joined with an LSB for this one.
                self.set_msb(cc::DATA_MSB, 0);
            }
        }
        true
    }

    /// Emits a held MSB with an LSB of 0.
    pub fn flush(&mut self, channel: u8, emit: &mut impl FnMut(CompoundControl)) {
        if let Some(controller) = self.held.take() {
            emit(self.join(channel, controller, 0));
        }
    }

    fn parameter_number(&self) -> Option<u16> {
        self.selection.parameter().map(|[bank, index]| join14(index, bank))
    }

    fn set_msb(&mut self, controller: u8, value: u8) {
        if let Some(msb) = self.msb_values.get_mut(usize::from(controller)) {
            *msb = value;
        }
    }

    /// Combines `lsb` with the latest MSB of `controller`.
    fn join(&self, channel: u8, controller: u8, lsb: u8) -> CompoundControl {
        let msb = self.msb_values.get(usize::from(controller)).copied().unwrap_or(0);
        let value = join14(lsb, msb);
        match (controller, self.parameter_number()) {
            (cc::DATA_MSB, Some(number)) if self.selection.registered => {
                CompoundControl::Rpn { channel, number, value }
            }
            (cc::DATA_MSB, Some(number)) => CompoundControl::Nrpn { channel, number, value },
            _ => CompoundControl::Pair { channel, controller, value },
        }
    }
}
