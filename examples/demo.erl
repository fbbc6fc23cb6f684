%% Sends a SysEx message and a short phrase from an output to a virtual input, and prints each
%% message with the time at which it arrived. It needs no MIDI device. Run it with `make demo'.
-module(demo).

-export([main/0]).

-define(EIGHTH_NOTE_NS, 150000000).

-spec main() -> ok.
main() ->
    Options = #{backend => backend()},
    %% With `format => full', each message comes with its port and its time of arrival.
    {ok, In} = midiio:open_input({virtual, "midiio demo"}, Options#{format => full}),
    {ok, Out} = midiio:open_output(midiio:info(In), Options),
    Start = erlang:monotonic_time(nanosecond) + ?EIGHTH_NOTE_NS,
    Phrase = [
        {Start + Step * ?EIGHTH_NOTE_NS + Delay, midiio_message:encode({Kind, 0, Note, 100})}
     || {Step, Note} <- lists:enumerate([60, 64, 67, 72]),
        {Kind, Delay} <- [{note_on, 0}, {note_off, ?EIGHTH_NOTE_NS div 2}]
    ],
    Schedule = [{Start, midiio_sysex_universal:encode({general_midi, 127, on})} | Phrase],
    lists:foreach(fun({Time, Message}) -> ok = midiio:send_at(Out, Time, Message) end, Schedule),
    %% The match checks that each message arrives unchanged and in order.
    lists:foreach(fun({_, Message}) -> Message = print_next(In, Start) end, Schedule),
    io:format("All ~B messages arrived, byte for byte.~n", [length(Schedule)]).

%% Prefers the system's own MIDI backend, and falls back to `loopback', which works everywhere.
backend() ->
    System =
        case os:type() of
            {unix, linux} -> alsa;
            _ -> midir
        end,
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

print_next(In, Start) ->
    receive
        {midi, In, Bytes, Time} ->
            {ok, Message} = midiio_message:decode(Bytes),
            io:format("~7.1f ms  ~-12s  ~w~n", [
                (Time - Start) / 1.0e6, binary:encode_hex(Bytes), Message
            ]),
            Bytes
    after 5000 -> error(nothing_arrived)
    end.
