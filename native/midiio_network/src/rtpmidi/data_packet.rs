//! Reads and writes the outer structure of an RTP-MIDI packet (RFC 6295, sections 2 and 3).
//!
//! A packet has an RTP header, a list of commands, and optionally a journal and a checksum.

use super::checksum::Checksum;
use super::journal::Journal;
use crate::cursor::Cursor;

const VERSION_MASK: u8 = 0xC0;
const VERSION_2: u8 = 0x80;
const HAS_PADDING: u8 = 0x20;
const HAS_EXTENSION: u8 = 0x10;
const SOURCE_COUNT_MASK: u8 = 0x0F;
/// Apple's payload type. The RFC would also set the marker bit above it, but Apple never does.
const PAYLOAD_TYPE: u8 = 0x61;
const WORD_LEN: usize = 4;

// The first byte of the command section.
const HAS_LONG_LENGTH: u8 = 0x80;
const HAS_JOURNAL: u8 = 0x40;
const HAS_FIRST_DELTA: u8 = 0x20;
const LENGTH_MASK: u8 = 0x0F;

/// The most bytes that a packet needs beside its commands and its journal.
pub(super) const OVERHEAD: usize = 12 + 2 + Checksum::TRAILER_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RtpHeader {
    pub sequence: u16,
    /// The time on the sender's clock, in ticks of 100 µs.
    pub timestamp: u32,
    pub ssrc: u32,
}

/// A packet that has been received. Its commands and journal are read only as far as needed.
pub(super) struct DataPacket<'a> {
    pub header: RtpHeader,
    pub commands: &'a [u8],
    /// Whether a delta time precedes the first command too.
    pub has_first_delta: bool,
    /// This is also `None` if the journal is damaged.
    pub journal: Option<Journal<'a>>,
    pub checksum: Option<Checksum>,
}

impl<'a> DataPacket<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut cursor = Cursor(datagram);
        let [flags, _payload_type] = cursor.array()?;
        if flags & VERSION_MASK != VERSION_2 {
            return None;
        }
        let header =
            RtpHeader { sequence: cursor.u16()?, timestamp: cursor.u32()?, ssrc: cursor.u32()? };
        cursor.bytes(WORD_LEN * usize::from(flags & SOURCE_COUNT_MASK))?;
        if flags & HAS_EXTENSION != 0 {
            let (_profile, words) = (cursor.u16()?, cursor.u16()?);
            cursor.bytes(WORD_LEN * usize::from(words))?;
        }
        if flags & HAS_PADDING != 0 {
            let padding = usize::from(*cursor.0.last()?);
            cursor = Cursor(cursor.bytes(cursor.0.len().checked_sub(padding)?)?);
        }

        let section = cursor.u8()?;
        let mut len = usize::from(section & LENGTH_MASK);
        if section & HAS_LONG_LENGTH != 0 {
            len = len << 8 | usize::from(cursor.u8()?);
        }
        Some(Self {
            header,
            commands: cursor.bytes(len)?,
            has_first_delta: section & HAS_FIRST_DELTA != 0,
            journal: if section & HAS_JOURNAL != 0 { Journal::parse(&mut cursor) } else { None },
            checksum: Checksum::from_trailer(cursor.0),
        })
    }
}

/// Appends a packet to `datagram`. The first command has no delta time, and an empty `journal`
/// means that there is none.
pub(super) fn write(
    header: RtpHeader,
    commands: &[u8],
    journal: &[u8],
    checksum: Option<Checksum>,
    datagram: &mut Vec<u8>,
) {
    datagram.extend([VERSION_2, PAYLOAD_TYPE]);
    datagram.extend(header.sequence.to_be_bytes());
    datagram.extend(header.timestamp.to_be_bytes());
    datagram.extend(header.ssrc.to_be_bytes());
    let flags = if journal.is_empty() { 0 } else { HAS_JOURNAL };
    match (commands.len() as u16).to_be_bytes() {
        [0, len @ ..=LENGTH_MASK] => datagram.push(flags | len),
        [high, low] => datagram.extend([flags | HAS_LONG_LENGTH | high, low]),
    }
    datagram.extend(commands);
    datagram.extend(journal);
    if let Some(checksum) = checksum {
        checksum.write_trailer(datagram);
    }
}
