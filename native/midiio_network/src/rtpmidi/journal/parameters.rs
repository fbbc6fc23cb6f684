//! Records a channel's registered and non-registered parameters (RPN and NRPN).
//!
//! Two controllers select a parameter, and the data entry controllers then set its value. Replaying
//! these as plain controllers would put a value into the wrong parameter, so they have chapter M.

use midiio_core::status::{DATA_MAX, controller as cc};

use super::logs::Logs;

/// Identifies a parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParameterNumber {
    pub is_registered: bool,
    pub msb: u8,
    pub lsb: u8,
}

impl ParameterNumber {
    /// The number that selects no parameter.
    pub const fn null(is_registered: bool) -> Self {
        Self { is_registered, msb: DATA_MAX, lsb: DATA_MAX }
    }

    pub const fn is_null(self) -> bool {
        self.msb == DATA_MAX && self.lsb == DATA_MAX
    }
}

/// One half of a parameter's value.
#[derive(Clone, Copy)]
pub struct DataEntry {
    pub value: u8,
    /// Whether a Reset All Controllers has come since.
    pub precedes_reset: bool,
}

#[derive(Clone, Copy, Default)]
pub struct ParameterValue {
    pub msb: Option<DataEntry>,
    pub lsb: Option<DataEntry>,
}

/// The values of a channel's parameters, and which one is selected.
pub struct Parameters {
    pub values: Logs<ParameterNumber, ParameterValue>,
    /// The number that the latest selecting controller belongs to.
    pub current: ParameterNumber,
    /// The number of the other kind. A synth remembers both, so one half can be changed alone.
    other: ParameterNumber,
    /// Whether the latest message here was the MSB of a number.
    pub is_msb_pending: bool,
    pub last_packet: Option<u64>,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            values: Logs::default(),
            current: ParameterNumber::null(true),
            other: ParameterNumber::null(false),
            is_msb_pending: false,
            last_packet: None,
        }
    }
}

/// Whether the controller changes the selected parameter, if there is one.
pub const fn is_data_controller(controller: u8) -> bool {
    matches!(controller, cc::DATA_MSB | cc::DATA_LSB | cc::DATA_INCREMENT | cc::DATA_DECREMENT)
}

impl Parameters {
    /// Records a control change, and returns `false` if it has nothing to do with parameters.
    pub fn record(&mut self, controller: u8, value: u8, packet: u64) -> bool {
        match controller {
            cc::RPN_MSB | cc::NRPN_MSB => self.switch_to(controller == cc::RPN_MSB).msb = value,
            cc::RPN_LSB | cc::NRPN_LSB => self.switch_to(controller == cc::RPN_LSB).lsb = value,
            _ if is_data_controller(controller) && !self.current.is_null() => {}
            _ => return false,
        }
        self.last_packet = Some(packet);
        self.is_msb_pending = matches!(controller, cc::RPN_MSB | cc::NRPN_MSB);
        if !self.is_msb_pending && !self.current.is_null() {
            let entry = Some(DataEntry { value, precedes_reset: false });
            let old = self.values.get(self.current).unwrap_or_default();
            let new = match controller {
                cc::DATA_MSB => ParameterValue { msb: entry, lsb: None },
                cc::DATA_LSB => ParameterValue { lsb: entry, ..old },
                _ => old,
            };
            self.values.set(self.current, new, packet);
        }
        true
    }

    fn switch_to(&mut self, is_registered: bool) -> &mut ParameterNumber {
        if self.current.is_registered != is_registered {
            std::mem::swap(&mut self.current, &mut self.other);
        }
        &mut self.current
    }

    /// Reset All Controllers deselects the parameter, but keeps the values.
    pub fn reset_controllers(&mut self) {
        for value in self.values.values_mut() {
            for entry in [&mut value.msb, &mut value.lsb].into_iter().flatten() {
                entry.precedes_reset = true;
            }
        }
        let values = std::mem::take(&mut self.values);
        *self = Self { values, last_packet: self.last_packet, ..Self::default() };
    }
}
