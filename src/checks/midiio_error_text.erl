%% @private Describes error reasons and drop events in English, for `midiio:format_error/1'. The
%% explanations of `badarg' exceptions are not here, but beside the checks that raise them.
-module(midiio_error_text).

-export([format/1]).

%% Accepts any term, and reports one that it doesn't know as an unknown error.
-spec format(term()) -> string().
format(Reason) ->
    try describe(Reason) of
        Text -> lists:flatten(io_lib:format("~ts", [Text]))
    catch
        error:_ -> lists:flatten(io_lib:format("unknown error: ~0tP", [Reason, 20]))
    end.

describe({error, Reason}) -> describe(Reason);
describe({backend_unavailable, Text}) when is_binary(Text) -> Text;
describe({open_failed, Text}) when is_binary(Text) ->
    <<"the port could not be opened: ", Text/binary>>;
describe({not_found, []}) -> "no such port, and there are no others in that direction";
describe({not_found, Names}) -> ["no such port; there are: " | quoted(Names)];
describe({ambiguous, Names}) ->
    Text = ["more than one port matches: ", quoted(Names)],
    Hint = "; choose one by {device, #{serial => Serial}}, {device, #{socket => Socket}} or its id",
    case has_namesakes(Names) of
        true -> [Text, Hint];
        false -> Text
    end;
describe({unsupported_status, Byte}) ->
    io_lib:format("no MIDI message begins with ~2.16.0B", [Byte]);
describe({too_large, Max}) ->
    io_lib:format("the SysEx is larger than this port's limit of ~B bytes", [Max]);
describe(not_open) -> "the port is closed, or is of the other direction";
describe(disconnected) -> "the device is not connected";
describe(timeout) -> "the time ran out";
describe(schedule_full) -> "too much is scheduled on this port already";
describe(not_owner) -> "only the port's owner can do that";
describe(noproc) -> "the clock, the player or the new owner is not there";
describe(following) ->
    "a clock that follows an input, or a player that follows a clock, can't do that";
describe(clock_lost) -> "the clock that the player follows has ended, or can't be reached";
describe(not_a_clock) -> "the process is a player, not a clock";
describe(not_a_player) -> "the process is a clock, not a player";
describe(not_local) -> "the player must be on the same node";
describe(setlist_full) -> "the player has 256 songs waiting already";
describe({late, Count}) ->
    io_lib:format("~B notes or ticks were over 250 ms late, and were left out", [Count]);
describe(empty) -> "the message is empty";
describe({no_status, Byte}) ->
    io_lib:format("~2.16.0B is a data byte, where a status byte belongs", [Byte]);
describe({wrong_length, Length}) -> io_lib:format("the length should be exactly ~B", [Length]);
describe({bad_data_byte, Offset}) -> at_offset(Offset, "a byte above 7F, where data belongs");
describe({unterminated_sysex, Offset}) -> at_offset(Offset, "a SysEx that has no F7");
describe({stray_byte, Offset}) -> at_offset(Offset, "a byte outside any SysEx");
describe({bad_hex, Offset}) -> at_offset(Offset, "text that is not bytes in hex");
describe({truncated, Offset}) -> at_offset(Offset, "a packet that is cut off");
describe({no_sysex, _}) -> "the file holds no SysEx: there is no F0 in it";
describe({incomplete, Replies}) when is_list(Replies) ->
    io_lib:format("replies are missing or were lost; ~B came whole", [length(Replies)]);
describe({not_midi, _}) -> "this is not a MIDI file";
describe({bad_header, Offset}) -> at_offset(Offset, "a header with no valid format or division");
describe({bad_length, Offset}) -> at_offset(Offset, "a number of more than four bytes");
describe({missing_status, Offset}) -> at_offset(Offset, "data with no status before it");
describe({song_too_large, Offset}) ->
    io_lib:format(
        "at offset ~B the song passes max_events, or the limit of 256 MiB, 8,388,608 events and "
        "65,535 tracks",
        [Offset]
    );
describe({not_in_song, {marker, Text}}) -> io_lib:format("the song has no marker ~0tp", [Text]);
describe({not_in_song, {bar, Bar, Beat}}) -> io_lib:format("bar ~B has no beat ~w", [Bar, Beat]);
describe(empty_range) -> "the end must be at least 1 ms after the start";
describe({cut_short, Offset}) -> at_offset(Offset, "an event that the file's end cuts off");
describe({wrong_track_length, Offset}) -> at_offset(Offset, "a track whose stated length is wrong");
describe({wrong_track_count, Offset}) ->
    at_offset(Offset, "a number of tracks that doesn't fit the file");
describe({missing_end, Offset}) -> at_offset(Offset, "a track that stops without its end");
describe({skipped_bytes, Offset}) ->
    at_offset(Offset, "something outside any track, which was skipped");
describe({stray_message, Offset}) ->
    at_offset(Offset, "a system message, which doesn't belong in a file");
describe({unsendable, Offset}) ->
    at_offset(Offset, "an event that is no whole message, and isn't played");
describe({bad_reply, Reply}) -> ["the reply has not the expected form: ", binary:encode_hex(Reply)];
describe({dropped, disconnected, _}) -> "the device went during the recording, or its input ended";
describe({dropped, Why, Count}) -> io_lib:format("~B dropped: ~ts", [Count, describe_loss(Why)]);
describe(Posix) when is_atom(Posix) ->
    case file:format_error(Posix) of
        "unknown POSIX error" ++ _ -> describe_loss(Posix);
        Text -> Text
    end.

describe_loss(queue_full) -> "the input's queue was full";
describe_loss(overrun) -> "the system's buffer overflowed, or a period was missed";
describe_loss(sysex_aborted) -> "a SysEx was cut off";
describe_loss(sysex_timeout) -> "a SysEx fell silent before its end";
describe_loss(sysex_too_large) -> "a SysEx was larger than max_sysex";
describe_loss(sysex_orphan) -> "a part of a SysEx came without its start";
describe_loss(sysex_evicted) -> "too many SysEx were open at once";
describe_loss(paused) -> "the notes were played while the clock or the player was stopped";
describe_loss(malformed) -> "the bytes were not a valid message";
describe_loss(receiver_stalled) -> "a receiver has stopped reading";
describe_loss(send_failed) -> "the message could not be sent";
describe_loss(untranslatable) -> "the packet has no form in MIDI 1.0";
describe_loss(incomplete) -> "a bank select or data entry lacked its other half";
describe_loss(other_group) -> "the packet was for another group";
describe_loss(packet_lost) -> "a network packet was lost, and could not be repaired exactly".

%% Ports with the same name are listed with a suffix in parentheses that tells them apart.
has_namesakes(Names) ->
    BaseNames = [hd(string:split(Name, " (")) || Name <- Names],
    length(lists:usort(BaseNames)) < length(Names).

at_offset(Offset, What) -> io_lib:format("at offset ~B there is ~ts", [Offset, What]).

quoted(Names) ->
    lists:join(", ", [io_lib:write_string(unicode:characters_to_list(Name)) || Name <- Names]).
