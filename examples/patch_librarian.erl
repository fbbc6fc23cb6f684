%% Saves a synth's patches to a .syx file, and sends them back. An incomplete dump is never saved.
%%
%%     {ok, Out} = midiio:open_output("Synth", #{sysex_gap => 20}),
%%     {ok, In} = midiio:open_input("Synth"),
%%     patch_librarian:back_up(Out, In, <<16#F0, 16#7D, 1, 16#F7>>, 32, "bank.syx").
-module(patch_librarian).

-export([back_up/5, restore/2]).

%% Sends a dump request, and saves the `Count' replies. The synth's manual gives the request and the
%% number of replies. A reply is recognized by having the request's manufacturer ID.
-spec back_up(midiio:output(), midiio:input(), binary(), pos_integer(), file:name_all()) ->
    ok | {error, term()}.
back_up(Out, In, <<16#F0, Manufacturer, _/binary>> = Request, Count, Path) ->
    case midiio_sysex:collect(Out, In, Request, [16#F0, Manufacturer], #{count => Count}) of
        {ok, Patches} -> midiio_sysex:write_file(Path, Patches);
        {error, _} = Error -> Error
    end.

%% Sends the patches in a file, and returns when all of them have been written to the device.
-spec restore(midiio:output(), file:name_all()) -> ok | {error, term()}.
restore(Out, Path) ->
    case midiio_sysex:read_file(Path) of
        {ok, Patches} -> send_and_wait(Out, Patches);
        {error, _} = Error -> Error
    end.

send_and_wait(Out, Patches) ->
    case midiio:send_many(Out, Patches) of
        ok -> midiio:drain(Out, infinity);
        {error, _} = Error -> Error
    end.
