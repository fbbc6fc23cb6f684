mod support;

use midiio_core::framer::Frame;
use midiio_core::loss::Loss;
use midiio_core::ump::*;
use midiio_core::wire::{Short, Wire};
use proptest::collection::vec;
use proptest::prelude::*;
use support::*;

fn pack(wires: &[Wire], group: u8, protocol: Protocol, framing: Framing) -> Vec<Packet> {
    let mut packer = Packer::new(group, protocol, framing);
    let mut packets = Vec::new();
    for wire in wires {
        match wire {
            Wire::Short(short) => packer.short(*short, &mut |packet| packets.push(packet)),
            sysex => packets.extend(packer.sysex(sysex.to_vec())),
        }
    }
    packets
}

fn unpack(packets: impl IntoIterator<Item = Packet>, framing: Framing) -> Vec<Frame> {
    let mut unpacker = Unpacker::new(None, framing, 1000);
    let mut frames = Vec::new();
    packets.into_iter().for_each(|packet| unpacker.feed(packet, &mut |frame| frames.push(frame)));
    unpacker.finish(&mut |why| frames.push(Err(why)));
    frames
}

fn assemble(
    limits: Limits,
    packets: impl IntoIterator<Item = Packet>,
) -> Vec<Result<(Stream, Vec<u8>), Loss>> {
    let mut assembler = Assembler::new(limits, Framing::Standard);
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
    let sevens = (0..128).flat_map(|value| {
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
        (0..16384).flat_map(|value| Short::parameter(8, value % 2 == 0, [1, 2], value));
    let wires: Vec<Wire> = sevens
        .chain(bends)
        .filter_map(Short::from_padded)
        .chain(parameters)
        .map(Wire::Short)
        .collect();
    let back = unpack(pack(&wires, 0, Protocol::Midi2, Framing::Standard), Framing::Standard);
    assert!(back.into_iter().eq(wires.into_iter().map(Ok)));
}

#[test]
fn the_assembler_reports_each_fault_and_delivers_no_part() {
    let whole = |group, payload| Ok((Stream::SysEx7 { group }, hex(payload)));
    for (words, expected) in [
        ("30210100 00000000", vec![Err(Loss::SysexOrphan)]),
        ("30110100 00000000 30270000 00000000 30310200 00000000", vec![Err(Loss::Malformed)]),
        ("30110100 00000000 30510000 00000000 30310200 00000000", vec![Err(Loss::Malformed)]),
        ("30110100 00000000 30218000 00000000 30310200 00000000", vec![Err(Loss::Malformed)]),
        ("30110100 00000000 30010200 00000000", vec![Err(Loss::SysexAborted), whole(0, "02")]),
        ("30160000 00000000 30230000 00000000 30300000 00000000", vec![Err(Loss::SysexTooLarge)]),
        ("30160000 00000000 30320102 00000000", vec![whole(0, "0000000000000102")]),
        (
            // Group 1 is the one least recently touched when group 2 needs a slot.
            "30110100 00000000 31110100 00000000 30210200 00000000 32110300 00000000
             30300000 00000000 31300000 00000000 32300000 00000000",
            vec![Err(Loss::SysexEvicted), whole(0, "0102"), Err(Loss::SysexOrphan), whole(2, "03")],
        ),
    ] {
        let limits = Limits { max_streams: 2, max_sysex: 10 };
        assert_eq!(assemble(limits, Packets::new(&hex(words)).flatten()), expected, "{words}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_come_back_from_packets(wires in vec(any_wire(), 0..20), group in 0..16u8, inclusive: bool) {
        let framing = if inclusive { Framing::Inclusive } else { Framing::Standard };
        let packets = pack(&wires, group, Protocol::Midi1, framing);
        prop_assert!(packets.iter().all(|packet| packet.group() == group));
        prop_assert_eq!(unpack(packets, framing), wires.into_iter().map(Ok).collect::<Vec<_>>());
    }

    #[test]
    fn any_words_split_and_keep_their_meaning(bytes in vec(any::<u8>(), 0..200)) {
        let mut joined = Vec::new();
        for packet in Packets::new(&bytes) {
            let Ok(packet) = packet else {
                prop_assert_eq!(packet, Err(Truncated { offset: joined.len() }));
                break;
            };
            joined.extend_from_slice(&packet);
            let meaning = Ump::decode(&packet);
            let again = meaning.encode().unwrap();
            prop_assert_eq!(Ump::decode(&again), meaning);
        }
        prop_assert!(bytes.starts_with(&joined));
        for wire in unpack(Packets::new(&bytes).flatten(), Framing::Standard).into_iter().flatten() {
            prop_assert_eq!(Wire::parse(&wire), Ok(wire));
        }
    }

    #[test]
    fn interleaved_streams_come_apart(payloads in vec(vec(0..128u8, 0..60), 4), turns in vec(0..4usize, 0..60)) {
        let streams = [
            Stream::SysEx7 { group: 0 },
            Stream::SysEx8 { group: 0, id: 0 },
            Stream::SysEx8 { group: 0, id: 1 },
            Stream::SysEx8 { group: 1, id: 0 },
        ];
        let mut senders: Vec<_> = streams.iter().zip(payloads.clone()).map(|(&stream, payload)| match stream {
            Stream::SysEx7 { group } => Fragments::sysex7(group, Framing::Standard, [vec![0xF0], payload, vec![0xF7]].concat()),
            Stream::SysEx8 { group, id } => Fragments::sysex8(group, id, payload),
        }).collect();
        let mut packets: Vec<Packet> = turns.iter().filter_map(|&turn| senders[turn].next()).collect();
        packets.extend(senders.into_iter().flatten());
        let results = assemble(Limits::default(), packets);
        prop_assert_eq!(results.len(), 4);
        for expected in streams.into_iter().zip(payloads) {
            prop_assert!(results.contains(&Ok(expected)));
        }
    }
}
