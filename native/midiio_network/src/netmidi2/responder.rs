//! Answers the UMP stream messages with which a peer discovers our endpoint.
//!
//! We describe one function block that has all 16 groups, both directions and both protocols.

use std::time::{Duration, Instant};

use midiio_core::ump::{Fragment, FragmentPosition, Packet};

use super::Identity;

/// Answers are sent no more often than this. Requests that arrive in between are merged.
const ANSWER_INTERVAL: Duration = Duration::from_millis(50);
/// The user's unfinished message stops holding back the answers when it has paused for this long.
/// Its output may have been closed, and Windows waits only 5 s for an answer.
const ABANDONED_AFTER: Duration = Duration::from_secs(2);

const FLEX_DATA: u8 = 0xD;
const UMP_STREAM: u8 = 0xF;
/// The first byte of a stream message that is complete in one packet.
const COMPLETE: u8 = UMP_STREAM << 4;

/// The statuses of stream messages.
mod status {
    pub const ENDPOINT_DISCOVERY: u8 = 0x00;
    pub const ENDPOINT_INFO: u8 = 0x01;
    pub const ENDPOINT_NAME: u8 = 0x03;
    pub const PRODUCT_ID: u8 = 0x04;
    pub const CONFIGURATION_REQUEST: u8 = 0x05;
    pub const CONFIGURATION: u8 = 0x06;
    pub const BLOCK_DISCOVERY: u8 = 0x10;
    pub const BLOCK_INFO: u8 = 0x11;
    pub const BLOCK_NAME: u8 = 0x12;
}

/// The bits with which a discovery message says what it wants.
mod filter {
    pub const ENDPOINT_INFO: u8 = 0x01;
    pub const ENDPOINT_NAME: u8 = 0x04;
    pub const PRODUCT_ID: u8 = 0x08;
    pub const CONFIGURATION: u8 = 0x10;
    pub const BLOCK_INFO: u8 = 0x01;
    pub const BLOCK_NAME: u8 = 0x02;
}

const MIDI1_PROTOCOL: u8 = 1;
const MIDI2_PROTOCOL: u8 = 2;
const OUR_BLOCK: u8 = 0;
const ALL_BLOCKS: u8 = 0xFF;
const MAX_BLOCK_NAME_LEN: usize = 91;
/// UMP version 1.1, one function block that never changes, both protocols and no timestamps.
const ENDPOINT_INFO: [u8; 6] = [1, 1, 0x81, 0, MIDI1_PROTOCOL | MIDI2_PROTOCOL, 0];
/// The block is active, sends and receives, has 16 groups from 0, no MIDI-CI and one SysEx8 stream.
const BLOCK_INFO: [u8; 6] = [0x80 | OUR_BLOCK, 0x33, 0, 16, 0, 1];

type StreamPacket = [u8; 16];

pub struct Responder {
    identity: Identity,
    /// The filters of the requests that have not been answered yet.
    endpoint_filter: u8,
    block_filter: u8,
    /// The protocol that the peer last asked for. Packets of both are carried either way.
    protocol: u8,
    answer_at: Instant,
    /// For each message type, the groups in which the user is in the middle of a message.
    unfinished: [u16; 16],
    /// When those messages count as abandoned.
    abandoned_at: Instant,
}

impl Responder {
    pub const fn new(identity: Identity, now: Instant) -> Self {
        Self {
            identity,
            endpoint_filter: 0,
            block_filter: 0,
            protocol: MIDI1_PROTOCOL,
            answer_at: now,
            unfinished: [0; _],
            abandoned_at: now,
        }
    }

    /// Returns whether the peer's packet is a request for us, and if so notes it.
    pub fn take_request(&mut self, packet: &Packet, now: Instant) -> bool {
        match *packet.padded() {
            [COMPLETE, status::ENDPOINT_DISCOVERY, _, _, _, _, _, filter, ..] => {
                self.endpoint_filter |= filter;
            }
            [COMPLETE, status::CONFIGURATION_REQUEST, protocol, ..] => {
                if matches!(protocol, MIDI1_PROTOCOL | MIDI2_PROTOCOL) {
                    self.protocol = protocol;
                }
                self.endpoint_filter |= filter::CONFIGURATION;
            }
            [COMPLETE, status::BLOCK_DISCOVERY, block, filter, ..] => {
                if matches!(block, OUR_BLOCK | ALL_BLOCKS) {
                    self.block_filter |= filter;
                }
            }
            _ => return false,
        }
        self.answer_at = self.answer_at.max(now);
        true
    }

    /// Follows the user's packets, so that no answer lands inside a message of several packets.
    pub fn observe_sent(&mut self, packet: &Packet, now: Instant) {
        let [first, second, ..] = *packet.padded();
        let (form, group) = match packet.message_type() {
            UMP_STREAM => (first >> 2 & 3, 0),
            FLEX_DATA => (second >> 6, packet.group()),
            _ => match Fragment::of(packet).and_then(|fragment| fragment.position) {
                Some(position) => (position as u8, packet.group()),
                None => return,
            },
        };
        let goes_on =
            form == FragmentPosition::Start as u8 || form == FragmentPosition::Continue as u8;
        if let Some(groups) = self.unfinished.get_mut(usize::from(packet.message_type())) {
            *groups = *groups & !(1 << group) | u16::from(goes_on) << group;
        }
        if goes_on {
            self.abandoned_at = now + ABANDONED_AFTER;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let is_wanted = self.endpoint_filter | self.block_filter != 0;
        let must_wait = self.unfinished != [0; _];
        let due = if must_wait { self.answer_at.max(self.abandoned_at) } else { self.answer_at };
        is_wanted.then_some(due)
    }

    /// Returns the answers that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<StreamPacket> {
        let mut answers = Vec::new();
        if self.deadline().is_none_or(|due| now < due) {
            return answers;
        }
        self.answer_at = now + ANSWER_INTERVAL;
        self.unfinished = [0; _];
        let endpoint = std::mem::take(&mut self.endpoint_filter);
        let block = std::mem::take(&mut self.block_filter);
        let Identity { name, product_id } = &self.identity;
        let block_name = name.get(..name.floor_char_boundary(MAX_BLOCK_NAME_LEN)).unwrap_or(name);
        let messages: [(u8, u8, &[u8], &[u8]); _] = [
            (endpoint & filter::ENDPOINT_INFO, status::ENDPOINT_INFO, &[], &ENDPOINT_INFO),
            (endpoint & filter::ENDPOINT_NAME, status::ENDPOINT_NAME, &[], name.as_bytes()),
            (endpoint & filter::PRODUCT_ID, status::PRODUCT_ID, &[], product_id.as_bytes()),
            (endpoint & filter::CONFIGURATION, status::CONFIGURATION, &[], &[self.protocol]),
            (block & filter::BLOCK_INFO, status::BLOCK_INFO, &[], &BLOCK_INFO),
            (block & filter::BLOCK_NAME, status::BLOCK_NAME, &[OUR_BLOCK], block_name.as_bytes()),
        ];
        for (wanted, status, prefix, body) in messages {
            if wanted != 0 {
                write_message(status, prefix, body, &mut answers);
            }
        }
        answers
    }
}

/// Divides a stream message among packets, each of which has `prefix` after its status.
fn write_message(status: u8, prefix: &[u8], body: &[u8], out: &mut Vec<StreamPacket>) {
    let chunks = body.chunks(size_of::<StreamPacket>() - 2 - prefix.len());
    let count = chunks.len();
    for (index, chunk) in chunks.enumerate() {
        let form = match (index == 0, index + 1 == count) {
            (true, true) => FragmentPosition::Complete,
            (true, false) => FragmentPosition::Start,
            (false, false) => FragmentPosition::Continue,
            (false, true) => FragmentPosition::End,
        };
        let header = [COMPLETE | (form as u8) << 2, status];
        let mut bytes = header.iter().chain(prefix).chain(chunk).copied();
        out.push(std::array::from_fn(|_| bytes.next().unwrap_or(0)));
    }
}
