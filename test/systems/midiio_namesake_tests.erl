%% Two programs with one client name, as two VMs have by default. Each client of PipeWire numbers
%% such namesakes in the order in which it met them, so clients can disagree on a port's name.
-module(midiio_namesake_tests).
-include("../support/midiio_test.hrl").

%% The status byte of a message tells which port it is meant for.
-define(FOR_OURS, 16#A0).
-define(FOR_THEIRS, 16#A1).

namesake_test_() -> midiio_test:cases(?MODULE, [jack]).

%% Each case has a VM of its own, whose oldest client is known.
a_listed_port_is_the_one_that_opens_case(jack) ->
    [midiio_test:in_own_vm(?MODULE, reach_both, [Theirs]) || Theirs <- ["synth", "drums"]].

reach_both(TheirName) ->
    {_, Client, Other} = disagree(TheirName),
    [Theirs] = listed(TheirName),
    In = virtual_input(Client, "synth"),
    [
        begin
            [Near, Far] = [<<Status, N, 0>> || Status <- [?FOR_OURS, ?FOR_THEIRS]],
            Outs = [repeat(Near, midiio:info(In), Through), repeat(Far, Theirs, Through)],
            await_copies(2, Near, fun() -> element(2, ?await({midi, _})) end),
            await_copies(2, Far, fun() -> binary:decode_hex(midiio_program:line(Other)) end),
            [ok = midiio:close(Out) || Out <- Outs]
        end
     || {N, Through} <- lists:enumerate([Client, name(), "oldest"])
    ].

%% Copies from an earlier round may still come, but no message that was meant for the other port.
%% Both outputs are sending by the time of the second copy, so a wrong link shows by then.
await_copies(0, _, _) ->
    ok;
await_copies(Count, <<Status, _, _>> = Wanted, Next) ->
    case Next() of
        Wanted -> await_copies(Count - 1, Wanted, Next);
        <<Status, _, _>> -> await_copies(Count, Wanted, Next);
        Other -> error({reached_the_wrong_port, Other})
    end.

%% Between two clients PipeWire can lose a period, and the message in it.
repeat(Message, Target, Client) ->
    {ok, Out} = midiio:open_output(Target, options(Client)),
    [ok = midiio:send_after(Out, Delay, Message) || Delay <- lists:seq(0, ?PATIENCE, 100)],
    Out.

ids_stay_when_the_oldest_client_has_no_port_left_case(jack) ->
    midiio_test:in_own_vm(?MODULE, keep_ids, []).

keep_ids() ->
    {Oldest, Client, _} = disagree("drums"),
    #{id := Id} = midiio:info(virtual_input(Client, "synth")),
    [#{id := Id}, _] = Before = listed("synth") ++ listed("drums"),
    ok = midiio:close(Oldest),
    ?assertEqual(Before, listed("synth") ++ listed("drums")).

%% The oldest client has given the other VM a number, and a new one will give it none.
disagree(TheirName) ->
    Client = name(),
    Oldest = virtual_input("oldest", name()),
    First = virtual_input(Client, name()),
    Other = midiio_program:vm(io_lib:format("~s:tell_all(~p, ~p).", [?MODULE, Client, TheirName])),
    <<"ready">> = midiio_program:line(Other),
    eventually(fun() -> listed(TheirName) =/= [] end),
    ok = midiio:close(First),
    {Oldest, Client, Other}.

%% Until its parent ends.
tell_all(Client, Name) ->
    virtual_input(Client, Name),
    spawn(fun() -> eof = io:get_line(""), halt() end),
    io:format("ready~n"),
    tell_next().

tell_next() ->
    receive
        {midi, Message} -> io:format("~s~n", [binary:encode_hex(Message)])
    end,
    tell_next().

virtual_input(Client, Name) ->
    {ok, In} = midiio:open_input({virtual, Name}, options(Client)),
    In.

options(Client) -> #{backend => jack, client_name => Client}.

listed(Name) ->
    {ok, Ports} = midiio:outputs(#{backend => jack}),
    [Port || #{name := Listed} = Port <- Ports, string:find(Listed, [$: | Name]) =/= nomatch].
