%% Plays a phrase and a SysEx out of one port into another, and prints what arrived: `make demo'.
-module(demo).

-export([main/0]).

-define(EIGHTH, 150000000).

-spec main() -> ok.
main() ->
    Options = #{backend => backend()},
    {ok, In} = midiio:open_input({virtual, "midiio demo"}, Options#{format => full}),
    {ok, Out} = midiio:open_output(midiio:info(In), Options),
    Start = erlang:monotonic_time(nanosecond) + ?EIGHTH,
    Phrase = [
        {Start + Step * ?EIGHTH + Delay, midiio_message:encode({Kind, 0, Note, 100})}
     || {Step, Note} <- lists:enumerate([60, 64, 67, 72]),
        {Kind, Delay} <- [{note_on, 0}, {note_off, ?EIGHTH div 2}]
    ],
    Plan = [{Start, midiio_sysex_universal:encode({general_midi, 127, on})} | Phrase],
    _ = [ok = midiio:send_at(Out, Time, Message) || {Time, Message} <- Plan],
    _ = [Sent = show_next(In, Start) || {_, Sent} <- Plan],
    io:format("All ~B messages arrived, byte for byte.~n", [length(Plan)]).

backend() ->
    System = hd([alsa || os:type() =:= {unix, linux}] ++ [midir]),
    case midiio:open_input({virtual, "midiio demo"}, #{backend => System}) of
        {ok, In} ->
            ok = midiio:close(In),
            io:format("Using the ~s backend.~n", [System]),
            System;
        {error, Reason} ->
            io:format(
                "Using the loopback backend, since ~s can't be used: ~ts.~n",
                [System, midiio:format_error(Reason)]
            ),
            loopback
    end.

show_next(In, Start) ->
    receive
        {midi, In, Bytes, Time} ->
            {ok, Message} = midiio_message:decode(Bytes),
            io:format("~7.1f ms  ~-12s  ~w~n", [
                (Time - Start) / 1.0e6, binary:encode_hex(Bytes), Message
            ]),
            Bytes
    after 5000 -> error(nothing_arrived)
    end.
