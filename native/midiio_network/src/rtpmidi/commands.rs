//! Reads the list of commands in a packet (RFC 6295, section 3).
//!
//! A command is a short message or a *segment* of a SysEx. A segment begins with F0 if it is the
//! first, and otherwise with F7. It ends with F7 if it is the last, and with F0 if more follow.

use midiio_core::raw_message::ShortMessage;
use midiio_core::status::{self, STATUS_BIT, SYSEX_END, SYSEX_START};

use crate::cursor::Cursor;

/// Ends a segment to say that the sender has given up its SysEx. It is also an undefined status.
pub(super) const CANCEL: u8 = 0xF4;
/// Ends a segment whose SysEx had no F7 on the sender's cable. It is also an undefined status.
const DROPPED_END: u8 = 0xF5;
const MAX_DELTA_LEN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    Short(ShortMessage),
    /// `data` is what lies between the two status bytes. It may contain real-time messages.
    Segment {
        is_first: bool,
        data: &'a [u8],
        ending: SegmentEnding,
    },
    /// A message with a status that MIDI doesn't define.
    Undefined,
    /// The rest of the list can't be read.
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SegmentEnding {
    Continued,
    Complete,
    Aborted,
}

/// An iterator over the commands of one packet, each with its ticks since the packet's timestamp.
pub(super) struct Commands<'a> {
    cursor: Cursor<'a>,
    expects_delta: bool,
    ticks: u32,
    running_status: Option<u8>,
}

impl<'a> Iterator for Commands<'a> {
    type Item = (u32, Command<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let is_delta_whole = self.cursor.is_empty() || !self.expects_delta || self.read_delta();
        self.expects_delta = true;
        // A list may end with a delta time that no command follows.
        if is_delta_whole && self.cursor.is_empty() {
            return None;
        }
        let command = if is_delta_whole { self.read_command() } else { None };
        if command.is_none() {
            self.cursor = Cursor(&[]);
        }
        Some((self.ticks, command.unwrap_or(Command::Damaged)))
    }
}

impl<'a> Commands<'a> {
    pub const fn new(list: &'a [u8], has_first_delta: bool) -> Self {
        Self {
            cursor: Cursor(list),
            expects_delta: has_first_delta,
            ticks: 0,
            running_status: None,
        }
    }

    /// Adds a delta time to `ticks`, and returns whether it was complete.
    fn read_delta(&mut self) -> bool {
        let mut delta = 0;
        for _ in 0..MAX_DELTA_LEN {
            let Some(byte) = self.cursor.u8() else { break };
            delta = delta << 7 | u32::from(byte & !STATUS_BIT);
            if byte & STATUS_BIT == 0 {
                self.ticks = self.ticks.saturating_add(delta);
                return true;
            }
        }
        false
    }

    fn read_command(&mut self) -> Option<Command<'a>> {
        let has_status = status::is_status(self.cursor.peek()?);
        let status = if has_status { self.cursor.u8()? } else { self.running_status? };
        if !status::is_real_time(status) {
            self.running_status = status::channel(status).and(Some(status));
        }
        match (status, status::message_len(status)) {
            (SYSEX_START | SYSEX_END, _) => {
                let data = self.read_data()?;
                let ending = match self.cursor.u8()? {
                    SYSEX_START => SegmentEnding::Continued,
                    SYSEX_END => SegmentEnding::Complete,
                    CANCEL | DROPPED_END => SegmentEnding::Aborted,
                    _ => return None,
                };
                Some(Command::Segment { is_first: status == SYSEX_START, data, ending })
            }
            // An undefined system common message has no known length, so the sender adds an F7.
            (CANCEL | DROPPED_END, _) => {
                self.read_data()?;
                (self.cursor.u8()? == SYSEX_END).then_some(Command::Undefined)
            }
            (_, None) => Some(Command::Undefined),
            (_, Some(len)) => {
                let first = if len > 1 { self.cursor.u8()? } else { 0 };
                let second = if len > 2 { self.cursor.u8()? } else { 0 };
                ShortMessage::from_padded([status, first, second]).map(Command::Short)
            }
        }
    }

    /// Reads up to the next status byte that is not a real-time message.
    fn read_data(&mut self) -> Option<&'a [u8]> {
        let is_delimiter = |&byte: &u8| status::is_status(byte) && !status::is_real_time(byte);
        self.cursor.bytes(self.cursor.0.iter().position(is_delimiter)?)
    }
}
