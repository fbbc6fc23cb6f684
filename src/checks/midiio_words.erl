%% @private The words for errors that are returned, and for drops.
-module(midiio_words).

-export([text/1]).

-spec text(term()) -> string().
text(Reason) ->
    try words(Reason) of
        Words -> lists:flatten(io_lib:format("~ts", [Words]))
    catch
        error:_ -> lists:flatten(io_lib:format("unknown error: ~0tP", [Reason, 20]))
    end.

words({error, Reason}) -> words(Reason);
words({backend_unavailable, Text}) when is_binary(Text) -> Text;
words({open_failed, Text}) when is_binary(Text) ->
    <<"the port could not be opened: ", Text/binary>>;
words({not_found, []}) -> "no such port, and there are no others in that direction";
words({not_found, Names}) -> ["no such port; there are: " | quoted(Names)];
words({ambiguous, Names}) ->
    Twins = length(lists:usort([hd(string:split(Name, " (")) || Name <- Names])) < length(Names),
    Choice =
        "; choose one by {device, #{serial => Serial}}, {device, #{socket => Socket}} or its id",
    ["more than one port matches: ", quoted(Names), [Choice || Twins]];
words({unsupported_status, Byte}) -> io_lib:format("no MIDI message begins with ~2.16.0B", [Byte]);
words({too_large, Max}) ->
    io_lib:format("the SysEx is larger than this port's limit of ~B bytes", [Max]);
words(not_open) -> "the port is closed, or is of the other direction";
words(disconnected) -> "the device is not connected";
words(timeout) -> "the time ran out";
words(schedule_full) -> "too much is scheduled on this port already";
words(not_owner) -> "only the port's owner can do that";
words(noproc) -> "the process is not alive";
words(following) -> "this clock follows an input, and takes no commands";
words(empty) -> "the message is empty";
words({no_status, Byte}) ->
    io_lib:format("~2.16.0B is a data byte, where a status byte belongs", [Byte]);
words({wrong_length, Length}) -> io_lib:format("the length should be exactly ~B", [Length]);
words({bad_data_byte, Offset}) -> at(Offset, "a byte above 7F, where data belongs");
words({unterminated_sysex, Offset}) -> at(Offset, "a SysEx that has no F7");
words({stray_byte, Offset}) -> at(Offset, "a byte outside any SysEx");
words({bad_hex, Offset}) -> at(Offset, "text that is not bytes in hex");
words({truncated, Offset}) -> at(Offset, "a packet that is cut off");
words({no_sysex, _}) -> "the file holds no SysEx: there is no F0 in it";
words({incomplete, Replies}) when is_list(Replies) ->
    io_lib:format("replies are missing or were lost; ~B came whole", [length(Replies)]);
words({not_midi, _}) -> "this is not a MIDI file";
words({bad_header, Offset}) -> at(Offset, "a header with no valid format or division");
words({bad_length, Offset}) -> at(Offset, "a number of more than four bytes");
words({missing_status, Offset}) -> at(Offset, "data with no status before it");
words({song_too_large, _}) -> "a song has at most 256 MiB, 8,388,608 events and 65,535 tracks";
words({cut_short, Offset}) -> at(Offset, "an event that the file's end cuts off");
words({wrong_track_length, Offset}) -> at(Offset, "a track whose stated length is wrong");
words({wrong_track_count, Offset}) -> at(Offset, "a number of tracks that doesn't fit the file");
words({missing_end, Offset}) -> at(Offset, "a track that stops without its end");
words({skipped_bytes, Offset}) -> at(Offset, "something outside any track, which was skipped");
words({stray_message, Offset}) -> at(Offset, "a system message, which doesn't belong in a file");
words({unsendable, Offset}) -> at(Offset, "an event that is no whole message, and isn't played");
words({bad_reply, Reply}) -> ["the reply has not the expected form: ", binary:encode_hex(Reply)];
words({dropped, disconnected, _}) -> "the device went during the recording";
words({dropped, Why, Count}) -> io_lib:format("~B dropped: ~ts", [Count, loss(Why)]);
words(Posix) when is_atom(Posix) ->
    case file:format_error(Posix) of
        "unknown POSIX error" ++ _ -> loss(Posix);
        Text -> Text
    end.

loss(queue_full) -> "the input's queue was full";
loss(overrun) -> "the system's buffer overflowed, or a period was missed";
loss(sysex_aborted) -> "a SysEx was cut off";
loss(sysex_timeout) -> "a SysEx fell silent before its end";
loss(sysex_too_large) -> "a SysEx was larger than max_sysex";
loss(sysex_orphan) -> "a part of a SysEx came without its start";
loss(sysex_evicted) -> "too many SysEx were open at once";
loss(malformed) -> "the bytes were not a valid message";
loss(receiver_stalled) -> "a receiver has stopped reading";
loss(send_failed) -> "the message could not be sent";
loss(untranslatable) -> "the packet has no form in MIDI 1.0";
loss(incomplete) -> "a bank select or data entry lacked its other half";
loss(other_group) -> "the packet was for another group".

at(Offset, What) -> io_lib:format("at offset ~B there is ~ts", [Offset, What]).

quoted(Names) ->
    lists:join(", ", [io_lib:write_string(unicode:characters_to_list(Name)) || Name <- Names]).
