//! Reads `.syx` files, which hold one or many SysEx messages. They may be binary, hex text or a
//! Standard MIDI File.

use std::fmt;

use super::hex::{self, BadHex, HexBytes};
use crate::smf::{self, Score, SendableMessage, SongFault};
use crate::status::{self, ACTIVE_SENSING, CLOCK, SYSEX_END, SYSEX_START};

/// A recording of a cable can have these anywhere, even inside a SysEx.
const TIMING_BYTES: [u8; 2] = [CLOCK, ACTIVE_SENSING];
/// DOS ends a file with this character.
const CTRL_Z: u8 = 0x1A;
/// Disks, editors and careless tools leave these between messages.
const FILLER_BYTES: [u8; 5] = [0, b'\n', b'\r', CTRL_Z, SYSEX_END];
/// Damage beyond this many places is not listed.
const MAX_LISTED_DAMAGE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyxFault {
    /// Text that is not bytes in hex.
    BadHex,
    /// The file is binary, and has no F0 at all.
    NoSysex,
    /// A byte outside any SysEx.
    StrayByte,
    /// A status byte inside a SysEx.
    BadDataByte,
    /// The SysEx that begins at the offset has no F7.
    Unterminated,
    /// The file is a MIDI file with damage that may have cost a SysEx.
    Song(SongFault),
}

impl SyxFault {
    /// The atom that stands for the fault in Erlang.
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

/// A fault and its offset, which counts bytes of the file even if the file is text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyxDamage {
    pub fault: SyxFault,
    pub offset: usize,
}

impl fmt::Display for SyxDamage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} at offset {}", self.fault.name(), self.offset)
    }
}

impl std::error::Error for SyxDamage {}

/// What could be saved of a file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Salvage {
    /// The messages that are whole.
    pub messages: Vec<Vec<u8>>,
    pub damage: Vec<SyxDamage>,
}

/// Returns the messages of an undamaged file. It stops reading as soon as it knows which damage to
/// report.
pub fn parse(file: &[u8]) -> Result<Vec<Vec<u8>>, SyxDamage> {
    let mut messages = Vec::new();
    let damage = read(file, OnDamage::Stop, &mut |message| messages.push(message));
    match damage.first() {
        Some(&first) => Err(first),
        None => Ok(messages),
    }
}

/// Returns the whole messages of a file, and its damage.
pub fn salvage(file: &[u8]) -> Salvage {
    let mut messages = Vec::new();
    let damage = for_each_message(file, &mut |message| messages.push(message));
    Salvage { messages, damage }
}

/// Reads a file as [`salvage`] does, but hands over each message as it is found, so that the caller
/// need not keep them all.
pub fn for_each_message(file: &[u8], on_message: &mut dyn FnMut(Vec<u8>)) -> Vec<SyxDamage> {
    read(file, OnDamage::Continue, on_message)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnDamage {
    Stop,
    Continue,
}

fn read(file: &[u8], on_damage: OnDamage, on_message: &mut dyn FnMut(Vec<u8>)) -> Vec<SyxDamage> {
    let found = Findings { on_message, damage: Vec::new() };
    let mut splitter = SyxSplitter { found, state: SplitterState::AtStart, message: Vec::new() };
    if smf::is_song(file) {
        splitter.found.read_song(file);
    } else if !is_binary(file) {
        for decoded in HexBytes::new(file) {
            match decoded {
                Ok((byte, offset)) => splitter.feed(byte, offset),
                Err(BadHex { offset }) => splitter.skip_to_next_message(SyxFault::BadHex, offset),
            }
            if on_damage == OnDamage::Stop && decoded.is_err() {
                break;
            }
        }
        splitter.finish();
        // A mistyped word often causes the other faults, so it is reported first.
        splitter.found.damage.sort_by_key(|damage| damage.fault != SyxFault::BadHex);
    } else if file.contains(&SYSEX_START) {
        for (offset, &byte) in file.iter().enumerate() {
            splitter.feed(byte, offset);
            if on_damage == OnDamage::Stop && !splitter.found.damage.is_empty() {
                break;
            }
        }
        splitter.finish();
    } else {
        splitter.found.add_damage(SyxFault::NoSysex, 0);
    }
    splitter.found.damage
}

fn is_binary(file: &[u8]) -> bool {
    // A comment may hold any byte, and UTF-16 has zeros, so text is recognised by its beginning.
    let begins_as_text = matches!(HexBytes::new(file).next(), Some(Ok((SYSEX_START, _))));
    if begins_as_text || hex::has_byte_order_mark(file) {
        return false;
    }
    let is_control = |&byte: &u8| byte < b' ' && !matches!(byte, b'\t'..=b'\r' | CTRL_Z);
    (file.contains(&SYSEX_START) && std::str::from_utf8(file).is_err())
        || file.iter().any(is_control)
}

/// Where the messages and the damage go while a file is read.
struct Findings<'a> {
    on_message: &'a mut dyn FnMut(Vec<u8>),
    damage: Vec<SyxDamage>,
}

impl Findings<'_> {
    fn add_damage(&mut self, fault: SyxFault, offset: usize) {
        if self.damage.len() < MAX_LISTED_DAMAGE {
            self.damage.push(SyxDamage { fault, offset });
        }
    }

    fn read_song(&mut self, file: &[u8]) {
        use SongFault::{CutShort, MissingStatus, Unsendable, UnterminatedSysex};
        let (score, warnings) = match Score::read(file) {
            Ok(read) => read,
            Err(damage) => return self.add_damage(SyxFault::Song(damage.fault), damage.offset),
        };
        for next in score.messages(0..score.message_count()) {
            if let SendableMessage::SysEx(sysex) = next.message {
                (self.on_message)(sysex.to_vec());
            }
        }
        for warning in warnings {
            if matches!(warning.fault, CutShort | MissingStatus | Unsendable | UnterminatedSysex) {
                self.add_damage(SyxFault::Song(warning.fault), warning.offset);
            }
        }
    }
}

/// Cuts a file's bytes into messages. Feed it every byte, and then call `finish`.
struct SyxSplitter<'a> {
    found: Findings<'a>,
    state: SplitterState,
    /// The message so far, while the state is `InMessage`.
    message: Vec<u8>,
}

#[derive(Clone, Copy)]
enum SplitterState {
    AtStart,
    /// Some librarians put a header of their own before the first F0.
    InHeader {
        start: usize,
    },
    InMessage {
        start: usize,
    },
    BetweenMessages,
    /// Damage has been reported, and all up to the next F0 belongs to it.
    Skipping,
}

impl SyxSplitter<'_> {
    fn feed(&mut self, byte: u8, offset: usize) {
        use SplitterState::{AtStart, BetweenMessages, InHeader, InMessage, Skipping};
        if TIMING_BYTES.contains(&byte) {
            return;
        }
        match (self.state, byte) {
            (_, SYSEX_START) => {
                if let InMessage { start } = self.state {
                    self.found.add_damage(SyxFault::Unterminated, start);
                }
                self.state = InMessage { start: offset };
                self.message.clear();
                self.message.push(SYSEX_START);
            }
            (InMessage { .. }, SYSEX_END) => {
                self.message.push(SYSEX_END);
                (self.found.on_message)(std::mem::take(&mut self.message));
                self.state = BetweenMessages;
            }
            (InMessage { .. }, _) if status::is_status(byte) => {
                self.skip_to_next_message(SyxFault::BadDataByte, offset);
            }
            (InMessage { .. }, _) => self.message.push(byte),
            // An F7 shows that this is no header, but the rest of a message whose start is missing.
            (AtStart, SYSEX_END) => self.skip_to_next_message(SyxFault::StrayByte, offset),
            (InHeader { start }, SYSEX_END) => {
                self.skip_to_next_message(SyxFault::StrayByte, start)
            }
            (AtStart, _) => self.state = InHeader { start: offset },
            (BetweenMessages, _) if !FILLER_BYTES.contains(&byte) => {
                self.skip_to_next_message(SyxFault::StrayByte, offset);
            }
            (InHeader { .. } | BetweenMessages | Skipping, _) => {}
        }
    }

    fn skip_to_next_message(&mut self, fault: SyxFault, offset: usize) {
        self.found.add_damage(fault, offset);
        self.state = SplitterState::Skipping;
    }

    fn finish(&mut self) {
        match self.state {
            SplitterState::InMessage { start } => {
                self.found.add_damage(SyxFault::Unterminated, start);
            }
            SplitterState::InHeader { start } => self.found.add_damage(SyxFault::StrayByte, start),
            _ => {}
        }
    }
}
