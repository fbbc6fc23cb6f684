%% Tests two programs that have the same JACK client name, as two VMs do by default. Each PipeWire
%% client numbers such duplicates in the order in which it saw them, so clients can disagree about a
%% port's name. It needs a JACK or PipeWire server.
-module(midiio_duplicate_name_tests).
-include("../support/midiio_test.hrl").

%% A message's status byte identifies the port for which it is meant.
-define(FOR_OURS, 16#A0).
-define(FOR_THEIRS, 16#A1).

duplicate_name_test_() -> midiio_test:cases(?MODULE, [jack]).

%% Each case runs in a new VM, so that it knows which client is the oldest.
a_listed_port_is_the_one_that_opens_case(jack) ->
    [midiio_test:run_in_new_vm(?MODULE, reach_both, [Theirs]) || Theirs <- ["synth", "drums"]].

reach_both(TheirName) ->
    {_, Client, Other} = create_name_conflict(TheirName),
    [Theirs] = listed(TheirName),
    In = virtual_input(Client, "synth"),
    [
        begin
            [ForOurs, ForTheirs] = [<<Status, N, 0>> || Status <- [?FOR_OURS, ?FOR_THEIRS]],
            Outs = [
                send_repeatedly(ForOurs, midiio:info(In), ViaClient),
                send_repeatedly(ForTheirs, Theirs, ViaClient)
            ],
            await_copies(2, ForOurs, fun() -> element(2, ?await({midi, _})) end),
            await_copies(
                2, ForTheirs, fun() -> binary:decode_hex(midiio_program:read_line(Other)) end
            ),
            [ok = midiio:close(Out) || Out <- Outs]
        end
     || {N, ViaClient} <- lists:enumerate([Client, unique_name(), "oldest"])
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

%% PipeWire can lose a period between two clients, and the message in it, so the message is
%% repeated.
send_repeatedly(Message, Target, Client) ->
    {ok, Out} = midiio:open_output(Target, options(Client)),
    [ok = midiio:send_after(Out, Delay, Message) || Delay <- lists:seq(0, ?TIMEOUT, 100)],
    Out.

ids_stay_when_the_oldest_client_has_no_port_left_case(jack) ->
    midiio_test:run_in_new_vm(?MODULE, keep_ids, []).

keep_ids() ->
    {Oldest, Client, _} = create_name_conflict("drums"),
    #{id := Id} = midiio:info(virtual_input(Client, "synth")),
    [#{id := Id}, _] = Before = listed("synth") ++ listed("drums"),
    ok = midiio:close(Oldest),
    ?assertEqual(Before, listed("synth") ++ listed("drums")).

%% Starts another VM with the same client name as one of ours. Our oldest client then knows that VM
%% by a numbered name, whereas a new client will know it by the plain name.
create_name_conflict(TheirName) ->
    Client = unique_name(),
    Oldest = virtual_input("oldest", unique_name()),
    First = virtual_input(Client, unique_name()),
    Other = midiio_program:start_vm(
        io_lib:format("~s:print_messages(~p, ~p).", [?MODULE, Client, TheirName])
    ),
    <<"ready">> = midiio_program:read_line(Other),
    eventually(fun() -> listed(TheirName) =/= [] end),
    ok = midiio:close(First),
    {Oldest, Client, Other}.

%% Runs in the other VM, and prints each message that it receives until its parent exits.
print_messages(Client, Name) ->
    virtual_input(Client, Name),
    spawn(fun() -> eof = io:get_line(""), halt() end),
    io:format("ready~n"),
    print_next().

print_next() ->
    receive
        {midi, Message} -> io:format("~s~n", [binary:encode_hex(Message)])
    end,
    print_next().

virtual_input(Client, Name) ->
    {ok, In} = midiio:open_input({virtual, Name}, options(Client)),
    In.

options(Client) -> #{backend => jack, client_name => Client}.

listed(Name) ->
    {ok, Ports} = midiio:outputs(#{backend => jack}),
    [Port || #{name := Listed} = Port <- Ports, string:find(Listed, [$: | Name]) =/= nomatch].
