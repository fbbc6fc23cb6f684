//! Writes the recent part of a [`StreamState`] as a journal.

use super::format::{FLAG, MAX_LOGS, chapter, header, note_offs, parameter, with_flag};
use super::logs::Log;
use super::parameters::{DataEntry, Parameters};
use super::state::{ChannelState, DEFAULT_RELEASE_VELOCITY, KeyState, Program, StreamState};

/// Writes one journal.
///
/// Most structures begin with an *S bit*, which is 0 if anything in them comes from the previous
/// packet. It lets a receiver that has lost only that packet skip the rest.
pub struct JournalWriter<'a> {
    oldest_packet: u64,
    /// The packet that will carry the journal.
    packet: u64,
    bytes: &'a mut Vec<u8>,
    /// Whether a chapter has more logs than its header can count.
    has_overflowed: bool,
}

impl<'a> JournalWriter<'a> {
    pub const fn new(oldest_packet: u64, packet: u64, bytes: &'a mut Vec<u8>) -> Self {
        Self { oldest_packet, packet, bytes, has_overflowed: false }
    }

    /// Returns whether the format could hold everything. The caller must check the length too.
    pub fn write(mut self, state: &StreamState, checkpoint: u16) -> bool {
        let start = self.reserve(3);
        let (mut count, mut latest) = (0, None);
        for (number, channel) in (0..).zip(&state.channels) {
            if let Some(channel) = channel
                && channel.last_packet >= self.oldest_packet
            {
                self.write_channel(number, channel);
                count += 1;
                latest = latest.max(Some(channel.last_packet));
            }
        }
        let first = match latest {
            Some(latest) => self.with_s_bit(header::HAS_CHANNEL_JOURNALS | (count - 1), latest),
            None => FLAG,
        };
        let [high, low] = checkpoint.to_be_bytes();
        self.fill_in(start, &[first, high, low]);
        !self.has_overflowed
    }

    /// The latest message of a channel always has a log, so its channel journal is never empty.
    fn write_channel(&mut self, number: u8, channel: &ChannelState) {
        let start = self.reserve(3);
        let oldest = self.oldest_packet;
        let mut contents = 0;
        if let Some(log) = channel.program.filter(|log| log.packet >= oldest) {
            contents |= chapter::P;
            self.write_program(log);
        }
        let controllers = channel.controllers.since(oldest).iter();
        if self.write_pairs(controllers.copied()) {
            contents |= chapter::C;
        }
        if let Some(packet) = channel.parameters.last_packet.filter(|&packet| packet >= oldest) {
            contents |= chapter::M;
            self.write_parameters(&channel.parameters, packet);
        }
        if let Some(log) = channel.bend.filter(|log| log.packet >= oldest) {
            contents |= chapter::W;
            let [first, second] = log.value;
            self.bytes.extend([self.with_s_bit(first, log.packet), second]);
        }
        let keys = channel.keys.since(oldest);
        if !keys.is_empty() {
            contents |= chapter::N;
            self.write_notes(keys);
        }
        if self.write_pairs(keys.iter().flat_map(note_extras).flatten()) {
            contents |= chapter::E;
        }
        if let Some(log) = channel.pressure.filter(|log| log.packet >= oldest) {
            contents |= chapter::T;
            self.bytes.push(self.with_s_bit(log.value, log.packet));
        }
        let key_pressures = channel.key_pressures.since(oldest).iter().map(|log| {
            let value = with_flag(log.value.value, log.value.precedes_all_notes_off);
            Log { key: log.key, value, packet: log.packet }
        });
        if self.write_pairs(key_pressures) {
            contents |= chapter::A;
        }
        let [high, low] = self.length_since(start);
        let first = self.with_s_bit(number << header::CHANNEL_SHIFT | high, channel.last_packet);
        self.fill_in(start, &[first, low, contents]);
    }

    fn write_program(&mut self, log: Log<(), Program>) {
        self.bytes.push(self.with_s_bit(log.value.number, log.packet));
        self.bytes.extend(match log.value.bank {
            Some(bank) => [with_flag(bank.msb, true), with_flag(bank.lsb, bank.precedes_reset)],
            None => [0, 0],
        });
    }

    /// Writes chapter C, E or A, which all are a count and logs of two bytes. With no logs it
    /// writes nothing, and returns `false`.
    fn write_pairs(&mut self, logs: impl Iterator<Item = Log<u8, u8>>) -> bool {
        let start = self.reserve(1);
        let (mut count, mut latest) = (0, 0);
        for log in logs {
            self.bytes.extend([self.with_s_bit(log.key, log.packet), log.value]);
            count += 1;
            latest = log.packet;
        }
        match count {
            0 => self.bytes.truncate(start),
            1..=MAX_LOGS => self.fill_in(start, &[self.with_s_bit((count - 1) as u8, latest)]),
            _ => self.has_overflowed = true,
        }
        count > 0
    }

    fn write_parameters(&mut self, parameters: &Parameters, latest: u64) {
        let start = self.reserve(2);
        let current = parameters.current;
        let flags = if parameters.is_msb_pending {
            self.bytes.push(with_flag(current.msb, !current.is_registered));
            parameter::HAS_PENDING_MSB
        } else if current.is_null() {
            0
        } else {
            parameter::IS_SELECTED
        };
        for &Log { key, value, packet } in parameters.values.since(self.oldest_packet) {
            let contents = parameter::USES_VALUES
                | value.msb.map_or(0, |_| parameter::HAS_ENTRY_MSB)
                | value.lsb.map_or(0, |_| parameter::HAS_ENTRY_LSB);
            let msb = with_flag(key.msb, !key.is_registered);
            self.bytes.extend([self.with_s_bit(key.lsb, packet), msb, contents]);
            for DataEntry { value, precedes_reset } in [value.msb, value.lsb].into_iter().flatten()
            {
                self.bytes.push(with_flag(value, precedes_reset));
            }
        }
        let [high, low] = self.length_since(start);
        self.fill_in(start, &[self.with_s_bit(flags | high, latest), low]);
    }

    /// Writes chapter N: a log for each key that is on, and a bit for each that is off.
    fn write_notes(&mut self, keys: &[Log<u8, KeyState>]) {
        let start = self.reserve(2);
        let (mut count, mut off_bits, mut latest_off) = (0, 0_u128, None);
        for &Log { key, value, packet } in keys {
            if value.is_on {
                // The flag asks the receiver to play the note, whose key is still down.
                self.bytes.extend([self.with_s_bit(key, packet), with_flag(value.velocity, true)]);
                count += 1;
            } else {
                off_bits |= 1 << (u128::BITS - 1) >> key;
                latest_off = Some(packet);
            }
        }
        let range = if off_bits != 0 {
            let low = off_bits.leading_zeros() as u8 / note_offs::KEYS_PER_BYTE;
            let high =
                (u128::BITS - 1 - off_bits.trailing_zeros()) as u8 / note_offs::KEYS_PER_BYTE;
            let bytes = off_bits.to_be_bytes();
            self.bytes.extend(bytes.get(usize::from(low)..=usize::from(high)).unwrap_or_default());
            low << 4 | high
        } else if count == MAX_LOGS {
            note_offs::NONE_WITH_ALL_KEYS_ON
        } else {
            note_offs::NONE
        };
        let count = count.min(MAX_LOGS - 1) as u8;
        // The flag in this header is the S bit of the note-offs alone.
        let first = latest_off.map_or(count | FLAG, |packet| self.with_s_bit(count, packet));
        self.fill_in(start, &[first, range]);
    }

    /// Adds the S bit for a structure whose latest message was in the packet `latest`.
    const fn with_s_bit(&self, value: u8, latest: u64) -> u8 {
        with_flag(value, latest + 1 != self.packet)
    }

    /// Leaves space for a header that depends on what follows it, and returns its position.
    fn reserve(&mut self, len: usize) -> usize {
        let start = self.bytes.len();
        self.bytes.resize(start + len, 0);
        start
    }

    fn fill_in(&mut self, start: usize, header: &[u8]) {
        if let Some(reserved) = self.bytes.get_mut(start..start + header.len()) {
            reserved.copy_from_slice(header);
        }
    }

    fn length_since(&self, start: usize) -> [u8; 2] {
        ((self.bytes.len() - start) as u16).to_be_bytes()
    }
}

/// A key's logs in chapter E: its count and its release velocity, unless chapter N implies them.
fn note_extras(log: &Log<u8, KeyState>) -> [Option<Log<u8, u8>>; 2] {
    let KeyState { is_on, velocity, count } = log.value;
    let extra = |value| Log { key: log.key, value, packet: log.packet };
    [
        (count > u8::from(is_on)).then(|| extra(count)),
        (!is_on && velocity != DEFAULT_RELEASE_VELOCITY).then(|| extra(with_flag(velocity, true))),
    ]
}
