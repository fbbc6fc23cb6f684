%% Backs up a synth's patches, and puts them back. A backup that is not whole is never saved.
%%
%%     {ok, Out} = midiio:open_output("Synth", #{sysex_gap => 20}),
%%     {ok, In} = midiio:open_input("Synth"),
%%     patch_librarian:back_up(Out, In, <<16#F0, 16#7D, 1, 16#F7>>, 32, "bank.syx").
-module(patch_librarian).

-export([back_up/5, restore/2]).

%% The synth's manual tells the request, and how many messages answer it.
-spec back_up(midiio:output(), midiio:input(), binary(), pos_integer(), file:name_all()) ->
    ok | {error, term()}.
back_up(Out, In, <<16#F0, Maker, _/binary>> = Request, Count, Path) ->
    case midiio_sysex:collect(Out, In, Request, [16#F0, Maker], #{count => Count}) of
        {ok, Patches} -> midiio_sysex:write_file(Path, Patches);
        {error, _} = Error -> Error
    end.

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
