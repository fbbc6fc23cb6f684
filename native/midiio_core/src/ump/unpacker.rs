//! Converts packets of either protocol to whole MIDI 1.0 messages.

use super::assembler::{Assembler, AssemblerLimits};
use super::fragment::{Fragment, SysexFraming};
use super::narrow::narrow;
use super::packet::{DATA128, MIDI1_VOICE, MIDI2_VOICE, Packet, SYSTEM, UTILITY};
use super::typed::Ump;
use crate::framer::Frame;
use crate::loss::Loss;
use crate::message::framed;
use crate::raw_message::RawMessage;

/// Converts one sender's packets to MIDI 1.0 messages. It is to packets what a
/// [`Framer`](crate::framer::Framer) is to bytes.
///
/// Pass each packet to [`Unpacker::feed`], and call [`Unpacker::finish`] at the end of the stream.
/// MIDI 2.0 messages are narrowed, SysEx7 is reassembled, and utility packets are ignored. Any
/// other packet that gives no message is reported as a loss.
#[derive(Debug)]
pub struct Unpacker {
    only_group: Option<u8>,
    assembler: Assembler,
}

impl Unpacker {
    /// With `only_group`, the packets of other groups are dropped. Without it, all groups are
    /// merged.
    pub fn new(only_group: Option<u8>, framing: SysexFraming, max_sysex: usize) -> Self {
        Self {
            only_group,
            assembler: Assembler::new(
                AssemblerLimits { max_sysex, ..AssemblerLimits::default() },
                framing,
            ),
        }
    }

    pub fn feed(&mut self, packet: Packet, emit: &mut impl FnMut(Frame)) {
        match packet.message_type() {
            UTILITY => {}
            // MIDI 1.0 has no equivalent for SysEx8, or for any of the higher message types.
            DATA128.. => emit(Err(Loss::Untranslatable)),
            _ if self.only_group.is_some_and(|group| group != packet.group()) => {
                emit(Err(Loss::OtherGroup))
            }
            SYSTEM | MIDI1_VOICE | MIDI2_VOICE => match Ump::decode(&packet) {
                Ump::Midi1 { message, .. } => emit(Ok(RawMessage::Short(message))),
                Ump::Midi2 { message, .. } => {
                    narrow(message, &mut |short| emit(short.map(RawMessage::Short)))
                }
                Ump::SysEx { .. } | Ump::Raw(_) => emit(Err(Loss::Malformed)),
            },
            // Only SysEx7 remains.
            _ => {
                if let Some(fragment) = Fragment::of(&packet) {
                    self.assembler.feed(fragment, &mut |assembled| {
                        emit(assembled.map(|sysex| RawMessage::SysEx(framed(sysex.payload))));
                    });
                }
            }
        }
    }

    /// The total length of the unfinished SysEx messages.
    pub fn held_bytes(&self) -> usize {
        self.assembler.held_bytes()
    }

    /// The data so far of the longest unfinished SysEx.
    pub fn partial_payload(&self) -> Option<&[u8]> {
        self.assembler.longest_unfinished()
    }

    /// Discards each unfinished SysEx, and reports it as aborted.
    pub fn finish(&mut self, report: &mut impl FnMut(Loss)) {
        self.assembler.reset(report);
    }
}
