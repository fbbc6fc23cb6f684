//! Packets of either protocol to whole MIDI 1.0 messages.

use super::assembler::{Assembler, Limits};
use super::fragment::{Fragment, Framing};
use super::narrow::narrow;
use super::packet::{DATA128, MIDI1_VOICE, MIDI2_VOICE, Packet, SYSTEM, UTILITY};
use super::typed::Ump;
use crate::framer::Frame;
use crate::loss::Loss;
use crate::message::framed;
use crate::wire::Wire;

#[derive(Debug)]
pub struct Unpacker {
    only_group: Option<u8>,
    assembler: Assembler,
}

impl Unpacker {
    pub fn new(only_group: Option<u8>, framing: Framing, max_sysex: usize) -> Self {
        Self {
            only_group,
            assembler: Assembler::new(Limits { max_sysex, ..Limits::default() }, framing),
        }
    }

    pub fn feed(&mut self, packet: Packet, emit: &mut impl FnMut(Frame)) {
        match packet.message_type() {
            UTILITY => {}
            DATA128.. => emit(Err(Loss::Untranslatable)),
            _ if self.only_group.is_some_and(|group| group != packet.group()) => {
                emit(Err(Loss::OtherGroup))
            }
            SYSTEM | MIDI1_VOICE | MIDI2_VOICE => match Ump::decode(&packet) {
                Ump::Midi1 { message, .. } => emit(Ok(Wire::Short(message))),
                Ump::Midi2 { message, .. } => {
                    narrow(message, &mut |short| emit(short.map(Wire::Short)))
                }
                Ump::SysEx { .. } | Ump::Raw(_) => emit(Err(Loss::Malformed)),
            },
            _ => {
                if let Some(fragment) = Fragment::of(&packet) {
                    self.assembler.feed(fragment, &mut |whole| {
                        emit(whole.map(|whole| Wire::SysEx(framed(whole.payload))));
                    });
                }
            }
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.assembler.held_bytes()
    }

    pub fn open_payload(&self) -> Option<&[u8]> {
        self.assembler.longest_open()
    }

    /// Reports each SysEx that is still open.
    pub fn finish(&mut self, report: &mut impl FnMut(Loss)) {
        self.assembler.reset(report);
    }
}
