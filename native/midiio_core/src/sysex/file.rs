//! `.syx` files: one or many SysEx messages, in binary, as hex text or inside a MIDI file.

use super::hex;
use crate::smf::{self, Timeline};
use crate::status::{self, SYSEX_END, SYSEX_START};

/// Clock and active sensing, which a recording of a cable has anywhere.
const TIMING: [u8; 2] = [0xF8, 0xFE];
/// What disks, editors and careless tools leave between messages.
const FILLER: [u8; 5] = [0, b'\n', b'\r', 0x1A, SYSEX_END];
/// Later damage is not listed.
const MAX_DAMAGE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    BadHex,
    /// Binary with no F0 at all.
    NoSysex,
    /// A byte outside any SysEx.
    StrayByte,
    /// A status byte inside a SysEx.
    BadDataByte,
    /// The SysEx that begins at the offset has no F7.
    Unterminated,
    Song(smf::Fault),
}

impl Fault {
    pub const fn name(self) -> &'static str {
        match self {
            Self::BadHex => "bad_hex",
            Self::NoSysex => "no_sysex",
            Self::StrayByte => "stray_byte",
            Self::BadDataByte => "bad_data_byte",
            Self::Unterminated => "unterminated_sysex",
            Self::Song(fault) => fault.name(),
        }
    }
}

/// The offset counts bytes of the file, also when it is text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    pub fault: Fault,
    pub offset: usize,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Salvage {
    /// The whole ones.
    pub messages: Vec<Vec<u8>>,
    pub damage: Vec<Damage>,
}

pub fn parse(file: &[u8]) -> Result<Vec<Vec<u8>>, Damage> {
    let Salvage { messages, damage } = salvage(file);
    damage.first().map_or(Ok(messages), |&first| Err(first))
}

pub fn salvage(file: &[u8]) -> Salvage {
    let mut salvage = Salvage::default();
    if smf::is_song(file) {
        salvage.song(file);
    } else if !is_binary(file) {
        salvage.text(file);
    } else if file.contains(&SYSEX_START) {
        salvage.split(file.iter().copied().map(Some).zip(0..));
    } else {
        salvage.add(Fault::NoSysex, 0);
    }
    salvage
}

fn is_binary(file: &[u8]) -> bool {
    let is_control = |byte: &u8| *byte < b' ' && !b"\t\n\x0B\x0C\r\x1A".contains(byte);
    let could_be = file.contains(&SYSEX_START) && std::str::from_utf8(file).is_err()
        || file.iter().any(is_control);
    // A comment may hold any byte, and UTF-16 has zeros, so text is known by its first word.
    let begins_as_text = hex::bytes(file).next().is_some_and(|(byte, _)| byte == Some(SYSEX_START));
    could_be && !begins_as_text && !hex::has_byte_order_mark(file)
}

impl Salvage {
    fn add(&mut self, fault: Fault, offset: usize) {
        if self.damage.len() < MAX_DAMAGE {
            self.damage.push(Damage { fault, offset });
        }
    }

    fn text(&mut self, file: &[u8]) {
        self.split(hex::bytes(file));
        // Text that is not hex is the first thing to mend.
        self.damage.sort_by_key(|damage| damage.fault != Fault::BadHex);
    }

    fn song(&mut self, file: &[u8]) {
        match smf::read(file) {
            Ok((song, warnings)) => {
                let sysex =
                    Timeline::of(&song).moments.into_iter().filter(|moment| moment.wire.is_sysex());
                self.messages.extend(sysex.map(|moment| moment.wire.to_vec()));
                let is_loss = |warning: &&smf::Damage| {
                    matches!(
                        warning.fault,
                        smf::Fault::CutShort
                            | smf::Fault::Unsendable
                            | smf::Fault::UnterminatedSysex
                    )
                };
                warnings
                    .iter()
                    .filter(is_loss)
                    .for_each(|warning| self.add(Fault::Song(warning.fault), warning.offset));
            }
            Err(damage) => self.add(Fault::Song(damage.fault), damage.offset),
        }
    }

    /// Each byte with its offset, and `None` for a word that is not hex.
    fn split(&mut self, bytes: impl Iterator<Item = (Option<u8>, usize)>) {
        let mut place = Place::Header { first: None };
        for (byte, offset) in
            bytes.filter(|(byte, _)| !byte.is_some_and(|byte| TIMING.contains(&byte)))
        {
            place = match (place, byte) {
                (_, None) => self.spoil(Fault::BadHex, offset),
                (place, Some(SYSEX_START)) => {
                    if let Place::Inside { start, .. } = place {
                        self.add(Fault::Unterminated, start);
                    }
                    Place::Inside { start: offset, message: vec![SYSEX_START] }
                }
                (Place::Inside { mut message, .. }, Some(SYSEX_END)) => {
                    message.push(SYSEX_END);
                    self.messages.push(message);
                    Place::Between
                }
                (Place::Inside { .. }, Some(byte)) if status::is_status(byte) => {
                    self.spoil(Fault::BadDataByte, offset)
                }
                (Place::Inside { start, mut message }, Some(byte)) => {
                    message.push(byte);
                    Place::Inside { start, message }
                }
                // That is the rest of a message whose start is missing.
                (Place::Header { first }, Some(SYSEX_END)) => {
                    self.spoil(Fault::StrayByte, first.unwrap_or(offset))
                }
                (Place::Header { first }, Some(_)) => {
                    Place::Header { first: first.or(Some(offset)) }
                }
                (Place::Between, Some(byte)) if !FILLER.contains(&byte) => {
                    self.spoil(Fault::StrayByte, offset)
                }
                (place @ (Place::Between | Place::Spoiled), Some(_)) => place,
            };
        }
        match place {
            Place::Inside { start, .. } => self.add(Fault::Unterminated, start),
            Place::Header { first: Some(first) } => self.add(Fault::StrayByte, first),
            _ => {}
        }
    }

    fn spoil(&mut self, fault: Fault, offset: usize) -> Place {
        self.add(fault, offset);
        Place::Spoiled
    }
}

enum Place {
    /// Before the first F0.
    Header {
        first: Option<usize>,
    },
    Inside {
        start: usize,
        message: Vec<u8>,
    },
    Between,
    /// In what has been reported, up to the next F0.
    Spoiled,
}
