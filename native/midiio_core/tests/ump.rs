//! Tests the conversions between packets and MIDI 1.0 messages, and the reassembly of SysEx.

mod support;

use midiio_core::framer::Frame;
use midiio_core::loss::Loss;
use midiio_core::raw_message::{RawMessage, ShortMessage};
use midiio_core::ump::*;
use proptest::collection::vec;
use proptest::prelude::*;
use support::*;

fn pack(
    messages: &[RawMessage],
    group: u8,
    protocol: Protocol,
    framing: SysexFraming,
) -> Vec<Packet> {
    let mut packer = Packer::new(group, protocol, framing);
    let mut packets = Vec::new();
    for message in messages {
        match message {
            RawMessage::Short(short) => {
                packer.pack_short(*short, &mut |packet| packets.push(packet))
            }
            sysex => packets.extend(packer.pack_sysex(sysex.to_vec())),
        }
    }
    packets
}

fn unpack(packets: impl IntoIterator<Item = Packet>, framing: SysexFraming) -> Vec<Frame> {
    let mut unpacker = Unpacker::new(None, framing, 1000);
    let mut frames = Vec::new();
    for packet in packets {
        unpacker.feed(packet, &mut |frame| frames.push(frame));
    }
    unpacker.finish(&mut |reason| frames.push(Err(reason)));
    frames
}

fn assemble(
    limits: AssemblerLimits,
    packets: impl IntoIterator<Item = Packet>,
) -> Vec<Result<(SysexStream, Vec<u8>), Loss>> {
    let mut assembler = Assembler::new(limits, SysexFraming::Standard);
    let mut results = Vec::new();
    for packet in packets {
        if let Some(fragment) = Fragment::of(&packet) {
            assembler.feed(fragment, &mut |whole| {
                results.push(whole.map(|whole| (whole.stream, whole.payload.to_vec())))
            });
        }
    }
    results
}

#[test]
fn every_value_survives_widening_and_narrowing() {
    let seven_bit_values = (0..128).flat_map(|value| {
        [
            [0x81, 1, value],
            [0x92, 1, value.max(1)],
            [0xA3, 1, value],
            [0xB4, 7, value],
            [0xC5, value, 0],
            [0xD6, value, 0],
        ]
    });
    let bends = (0..16384u16).map(|value| [0xE7, value as u8 & 0x7F, (value >> 7) as u8]);
    let parameters =
        (0..16384).flat_map(|value| ShortMessage::parameter(8, value % 2 == 0, [1, 2], value));
    let messages: Vec<RawMessage> = seven_bit_values
        .chain(bends)
        .filter_map(ShortMessage::from_padded)
        .chain(parameters)
        .map(RawMessage::Short)
        .collect();
    let back =
        unpack(pack(&messages, 0, Protocol::Midi2, SysexFraming::Standard), SysexFraming::Standard);
    assert!(back.into_iter().eq(messages.into_iter().map(Ok)));
}

#[test]
fn the_assembler_reports_each_loss_and_never_delivers_a_partial_message() {
    let whole = |group, payload| Ok((SysexStream::SysEx7 { group }, hex(payload)));
    for (words, expected) in [
        ("30210100 00000000", vec![Err(Loss::SysexOrphan)]),
        ("30110100 00000000 30270000 00000000 30310200 00000000", vec![Err(Loss::Malformed)]),
        ("30110100 00000000 30510000 00000000 30310200 00000000", vec![Err(Loss::Malformed)]),
        ("30110100 00000000 30218000 00000000 30310200 00000000", vec![Err(Loss::Malformed)]),
        ("30110100 00000000 30010200 00000000", vec![Err(Loss::SysexAborted), whole(0, "02")]),
        ("30160000 00000000 30230000 00000000 30300000 00000000", vec![Err(Loss::SysexTooLarge)]),
        ("30160000 00000000 30320102 00000000", vec![whole(0, "0000000000000102")]),
        (
            // Group 1 is the one least recently used when group 2 needs a buffer.
            "30110100 00000000 31110100 00000000 30210200 00000000 32110300 00000000
             30300000 00000000 31300000 00000000 32300000 00000000",
            vec![Err(Loss::SysexEvicted), whole(0, "0102"), Err(Loss::SysexOrphan), whole(2, "03")],
        ),
    ] {
        let limits = AssemblerLimits { max_streams: 2, max_sysex: 10 };
        assert_eq!(assemble(limits, Packets::new(&hex(words)).flatten()), expected, "{words}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_round_trip_through_packets(
        messages in vec(any_message(), 0..20),
        group in 0..16u8,
        inclusive in any::<bool>(),
    ) {
        let framing = if inclusive { SysexFraming::Inclusive } else { SysexFraming::Standard };
        let packets = pack(&messages, group, Protocol::Midi1, framing);
        prop_assert!(packets.iter().all(|packet| packet.group() == group));
        prop_assert_eq!(unpack(packets, framing), messages.into_iter().map(Ok).collect::<Vec<_>>());
    }

    #[test]
    fn any_bytes_split_into_packets_that_round_trip(bytes in vec(any::<u8>(), 0..200)) {
        let mut joined = Vec::new();
        for packet in Packets::new(&bytes) {
            let Ok(packet) = packet else {
                prop_assert_eq!(packet, Err(TruncatedPacket { offset: joined.len() }));
                break;
            };
            joined.extend_from_slice(&packet);
            let decoded = Ump::decode(&packet);
            let again = decoded.encode().unwrap();
            prop_assert_eq!(Ump::decode(&again), decoded);
        }
        prop_assert!(bytes.starts_with(&joined));
        let frames = unpack(Packets::new(&bytes).flatten(), SysexFraming::Standard);
        for message in frames.into_iter().flatten() {
            prop_assert_eq!(RawMessage::parse(&message), Ok(message));
        }
    }

    #[test]
    fn interleaved_streams_are_reassembled_separately(
        payloads in vec(vec(0..128u8, 0..60), 4),
        order in vec(0..4usize, 0..60),
    ) {
        let streams = [
            SysexStream::SysEx7 { group: 0 },
            SysexStream::SysEx8 { group: 0, id: 0 },
            SysexStream::SysEx8 { group: 0, id: 1 },
            SysexStream::SysEx8 { group: 1, id: 0 },
        ];
        let mut senders = Vec::new();
        for (stream, payload) in streams.into_iter().zip(payloads.clone()) {
            senders.push(match stream {
                SysexStream::SysEx7 { group } => {
                    Fragments::sysex7(group, SysexFraming::Standard, sysex_bytes(&payload))
                }
                SysexStream::SysEx8 { group, id } => Fragments::sysex8(group, id, payload),
            });
        }
        let mut packets: Vec<Packet> =
            order.iter().filter_map(|&sender| senders[sender].next()).collect();
        packets.extend(senders.into_iter().flatten());
        let results = assemble(AssemblerLimits::default(), packets);
        prop_assert_eq!(results.len(), 4);
        for expected in streams.into_iter().zip(payloads) {
            prop_assert!(results.contains(&Ok(expected)));
        }
    }
}
