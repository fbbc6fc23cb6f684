//! The codec NIFs, which convert MIDI data between bytes and Erlang terms.
//!
//! The table below lists them all. Each row gives the NIF's name and arguments, the function that
//! implements it, and the function that estimates its input size from the first argument. The size
//! decides which kind of scheduler runs the call; see [`scheduling`].
//!
//! To add an operation, write its function, add a row here, and add a stub with a spec to
//! `src/nif/midiio_nif.erl`.

mod controller;
mod message;
mod scheduling;
mod streaming;
mod sysex;
mod ump;

use scheduling::{binary_size, codec_nifs, fixed_size};

codec_nifs! {
    check_message(bytes) => message::check, binary_size;
    decode_message(bytes) => message::decode, binary_size;
    encode_message(term) => message::encode, message::payload_size;
    scan_stream(bytes, state, max_sysex, expire) => message::scan, binary_size;

    join_controller(bytes, state, channel, pairs) => controller::join, binary_size;
    flush_controller(state, channel) => controller::flush, fixed_size;
    split_controller(term) => controller::split, fixed_size;

    decode_universal(bytes) => sysex::decode_universal, binary_size;
    encode_universal(term) => sysex::encode_universal, sysex::version_size;
    parse_syx(contents) => sysex::parse_file, binary_size;
    salvage_syx(contents) => sysex::salvage, binary_size;
    summarize_syx(contents, max_messages) => sysex::summarize, binary_size;
    parse_hex(text) => sysex::parse_hex, binary_size;

    check_packets(packets) => ump::check, binary_size;
    split_packets(packets) => ump::split, binary_size;
    decode_packet(packet) => ump::decode, binary_size;
    encode_packet(term) => ump::encode, ump::payload_size;
    bytes_to_packets(bytes, options) => ump::from_bytes, binary_size;
    packets_to_bytes(packets, options) => ump::to_bytes, binary_size;
    sysex8_packets(payload, group, stream_id) => ump::sysex8, binary_size;

    new_assembler(options) => streaming::new_assembler, fixed_size;
    feed_assembler(packets, assembler) => streaming::feed_assembler, binary_size;
    reset_assembler(assembler) => streaming::reset_assembler, fixed_size;
    new_translator(options) => streaming::new_translator, fixed_size;
    feed_translator(packets, translator) => streaming::feed_translator, binary_size;
    flush_translator(translator) => streaming::flush_translator, fixed_size;
    reset_translator(translator) => streaming::reset_translator, fixed_size;
    unpack_for_output(packets, output) => streaming::unpack_for_output, binary_size;
}
