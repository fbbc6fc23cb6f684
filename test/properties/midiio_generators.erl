%% PropEr generators of MIDI messages and bytes, which the property tests share.
-module(midiio_generators).
-include_lib("proper/include/proper.hrl").
-compile([export_all, nowarn_export_all]).

data() -> range(0, 127).

data_bytes() -> ?LET(Bytes, list(data()), list_to_binary(Bytes)).

message() ->
    Channel = range(0, 15),
    oneof([
        {elements([note_on, note_off, poly_pressure, control_change]), Channel, data(), data()},
        {elements([program_change, channel_pressure]), Channel, data()},
        {pitch_bend, Channel, range(0, 16383)},
        {sysex, data_bytes()},
        {quarter_frame, range(0, 7), range(0, 15)},
        {song_position, range(0, 16383)},
        {song_select, data()},
        elements([tune_request, clock, start, continue, stop, active_sensing, reset])
    ]).

encoded_message() -> ?LET(Message, message(), midiio_message:encode(Message)).

%% Random bytes, in which data bytes and SysEx delimiters are common enough to form messages.
noise() ->
    ?LET(
        Bytes,
        list(frequency([{8, data()}, {2, byte()}, {1, 16#F0}, {1, 16#F7}])),
        list_to_binary(Bytes)
    ).

%% Random 32-bit words, as input for the UMP functions.
words() -> ?LET(Words, list(binary(4)), iolist_to_binary(Words)).
