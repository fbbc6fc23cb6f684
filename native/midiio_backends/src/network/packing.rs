//! Converts the pieces of a port that carries bytes, for a protocol that carries packets.

use midiio_core::raw_message::ShortMessage;
use midiio_core::status::{SYSEX_END, SYSEX_START};
use midiio_core::ump::{FragmentPosition, Packet, SysexFraming, SysexStream};

const SYSEX_BYTES_PER_PACKET: usize = 6;

/// Appends the packets for a short message or a part of a SysEx.
pub(super) fn pack(piece: &[u8], group: u8, framing: SysexFraming, packets: &mut Vec<Packet>) {
    if let Some(short) = ShortMessage::from_slice(piece) {
        return packets.push(Packet::from_short(group, short));
    }
    let (is_first, is_last) = (piece.starts_with(&[SYSEX_START]), piece.ends_with(&[SYSEX_END]));
    let mut data = piece;
    if framing == SysexFraming::Standard {
        data = data.strip_prefix(&[SYSEX_START]).unwrap_or(data);
        data = data.strip_suffix(&[SYSEX_END]).unwrap_or(data);
    }
    // A piece with no data, such as a lone F7, still needs a packet to give its position.
    let count = data.len().div_ceil(SYSEX_BYTES_PER_PACKET).max(1);
    let mut chunks = data.chunks(SYSEX_BYTES_PER_PACKET);
    for number in 1..=count {
        let position = match (is_first && number == 1, is_last && number == count) {
            (true, true) => FragmentPosition::Complete,
            (true, false) => FragmentPosition::Start,
            (false, false) => FragmentPosition::Continue,
            (false, true) => FragmentPosition::End,
        };
        let chunk = chunks.next().unwrap_or_default();
        packets.push(SysexStream::SysEx7 { group }.packet(position, chunk));
    }
}

#[cfg(test)]
mod tests {
    use midiio_core::raw_message::RawMessage;
    use midiio_core::ump::Unpacker;

    use super::*;

    #[test]
    fn a_sysex_survives_however_it_is_cut() {
        for framing in [SysexFraming::Standard, SysexFraming::Inclusive] {
            for (len, piece_len) in (0..20).flat_map(|len| (1..23).map(move |piece| (len, piece))) {
                let sysex: Vec<u8> =
                    [SYSEX_START].into_iter().chain(0..len).chain([SYSEX_END]).collect();
                let (mut packets, mut frames) = (Vec::new(), Vec::new());
                for piece in sysex.chunks(piece_len) {
                    pack(piece, 3, framing, &mut packets);
                }
                let mut unpacker = Unpacker::new(Some(3), framing, 100);
                for packet in packets {
                    unpacker.feed(packet, &mut |frame| frames.push(frame));
                }
                assert_eq!(frames, [Ok(RawMessage::SysEx(sysex))], "{framing:?}, {piece_len}");
            }
        }
    }
}
