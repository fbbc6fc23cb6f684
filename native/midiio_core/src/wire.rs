//! A message's exact bytes, known to be valid.

use std::ops::Deref;

use crate::status::{self, controller};
use crate::syntax::{self, ParseError};
use crate::ump::{Fragments, Framing, Packet, Run};

/// Any message but SysEx.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Short([u8; 3]);

impl Short {
    /// `None` unless the bytes are exactly one message.
    #[inline]
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        let padded = match *bytes {
            [status, first, second] => [status, first, second],
            [status, first] => [status, first, 0],
            [status] => [status, 0, 0],
            _ => return None,
        };
        Self::from_padded(padded).filter(|short| short.len() == bytes.len())
    }

    /// Takes as many of the bytes as the status calls for.
    #[inline]
    pub fn from_padded(padded: [u8; 3]) -> Option<Self> {
        let [status, first, _] = padded;
        let bytes = match status::message_len(status)? {
            1 => [status, 0, 0],
            2 => [status, first, 0],
            _ => padded,
        };
        let [_, data @ ..] = bytes;
        data.is_ascii().then_some(Self(bytes))
    }

    /// For bytes that the caller has checked, with unused ones zero.
    pub(crate) const fn trusted(padded: [u8; 3]) -> Self {
        Self(padded)
    }

    /// Bits that don't fit a field are left out.
    pub const fn control_change(channel: u8, controller: u8, value: u8) -> Self {
        Self([0xB0 | channel & 0x0F, controller & 0x7F, value & 0x7F])
    }

    /// The four control changes that set a registered (RPN) or other (NRPN) parameter.
    pub const fn parameter(
        channel: u8,
        registered: bool,
        [bank, index]: [u8; 2],
        value: u16,
    ) -> [Self; 4] {
        let (bank_controller, index_controller) = if registered {
            (controller::RPN_MSB, controller::RPN_LSB)
        } else {
            (controller::NRPN_MSB, controller::NRPN_LSB)
        };
        [
            Self::control_change(channel, bank_controller, bank),
            Self::control_change(channel, index_controller, index),
            Self::control_change(channel, controller::DATA_MSB, (value >> 7) as u8),
            Self::control_change(channel, controller::DATA_LSB, value as u8),
        ]
    }

    pub const fn padded(self) -> [u8; 3] {
        self.0
    }

    pub const fn status(self) -> u8 {
        self.0[0]
    }

    pub const fn is_real_time(self) -> bool {
        status::is_real_time(self.status())
    }
}

impl Deref for Short {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.get(..status::message_len(self.status()).unwrap_or(0)).unwrap_or_default()
    }
}

/// One whole message that owns its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wire {
    Short(Short),
    /// With F0 and F7.
    SysEx(Vec<u8>),
    /// Only on ports that carry packets, as is a run.
    Packet(Packet),
    Run(Box<Run>),
}

impl From<Packet> for Wire {
    fn from(packet: Packet) -> Self {
        Run::begin(packet).map_or(Self::Packet(packet), |run| Self::Run(Box::new(run)))
    }
}

impl Wire {
    /// The send seam: exactly one complete message, kept byte for byte.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        match Short::from_slice(bytes) {
            Some(short) => Ok(Self::Short(short)),
            None => syntax::split(bytes).map(|_| Self::SysEx(bytes.to_vec())),
        }
    }

    /// As `parse`, but copies nothing.
    #[inline]
    pub fn check(bytes: &[u8]) -> Result<(), ParseError> {
        if Short::from_slice(bytes).is_some() { Ok(()) } else { syntax::split(bytes).map(drop) }
    }

    /// Joins the packets of a SysEx that follow each other.
    pub fn of_packets(packets: impl Iterator<Item = Packet>) -> Vec<Self> {
        let mut wires: Vec<Self> = Vec::new();
        for packet in packets {
            if !wires.last_mut().is_some_and(|last| last.extend(packet)) {
                wires.push(packet.into());
            }
        }
        wires
    }

    /// Returns whether this is a run that the packet has become a part of.
    pub fn extend(&mut self, packet: Packet) -> bool {
        if let Self::Run(run) = self { run.extend(packet) } else { false }
    }

    /// Bytes become packets of the MIDI 1.0 protocol, which lose nothing of them.
    #[must_use]
    pub fn packed(self, group: u8, framing: Framing) -> Self {
        match self {
            Self::Short(short) => Self::Packet(Packet::from_short(group, short)),
            Self::SysEx(bytes) => Self::of_packets(Fragments::sysex7(group, framing, &bytes))
                .pop()
                .unwrap_or(Self::SysEx(bytes)),
            packets => packets,
        }
    }

    /// For a packet, that of the same kind of message.
    #[inline]
    pub fn status(&self) -> Option<u8> {
        match self {
            Self::Short(short) => Some(short.status()),
            Self::SysEx(_) | Self::Run(_) => Some(status::SYSEX_START),
            Self::Packet(packet) => packet.status(),
        }
    }

    pub fn is_real_time(&self) -> bool {
        self.status().is_some_and(status::is_real_time)
    }

    /// Whether it is a song position or a song select.
    pub fn sets_position(&self) -> bool {
        matches!(self.status(), Some(0xF2 | 0xF3))
    }

    /// What ends a SysEx of which only a part has been sent.
    pub fn early_end(&self) -> Option<Self> {
        match self {
            Self::SysEx(_) => Some(Self::SysEx(vec![status::SYSEX_END])),
            Self::Run(run) => run.early_end().map(Self::from),
            Self::Short(_) | Self::Packet(_) => None,
        }
    }

    /// Whether this is a SysEx, as bytes or as packets.
    #[inline(always)]
    pub const fn is_sysex(&self) -> bool {
        matches!(self, Self::SysEx(_) | Self::Run(_))
    }

    /// The bytes that a SysEx takes up, and 0 for any other message.
    #[inline]
    pub fn sysex_len(&self) -> usize {
        match self {
            Self::Short(_) | Self::Packet(_) => 0,
            Self::SysEx(_) | Self::Run(_) => self.len(),
        }
    }

    /// As `max_sysex` counts it: the data, with F0 and F7.
    pub fn sysex_size(&self) -> usize {
        if let Self::Run(run) = self { run.data_len() + 2 } else { self.sysex_len() }
    }
}

impl Deref for Wire {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(short) => short,
            Self::SysEx(bytes) => bytes,
            Self::Packet(packet) => packet,
            Self::Run(run) => run,
        }
    }
}
