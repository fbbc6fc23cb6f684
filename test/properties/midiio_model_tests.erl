%% A stateful model of inputs: opening, sending, `setopts', `recv', handover, owner exit and close.
-module(midiio_model_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

-define(MAX_QUEUE, 3).

%% `mail' is what the port's owner has been sent, and `held' what waits in the port.
-record(port, {open = true, active = true, held = [], mail = []}).

model_test_() -> midiio_test:cases(?MODULE, [loopback]).

ports_behave_as_the_model_case(_) ->
    midiio_test:holds(
        ?FORALL(Commands, commands(?MODULE), begin
            {_, State, Result} = run_commands(?MODULE, Commands),
            [
                exit(owner(Cable), kill)
             || {_, _} = Cable <- get_keys(), is_reference(element(1, Cable))
            ],
            [
                midiio:close(Out)
             || {In, Out} = Cable <- get_keys(), is_reference(In), is_pid(erase(Cable))
            ],
            midiio_test:mailbox(),
            ?WHENFAIL(io:format("~p~n~p~n", [State, Result]), Result =:= ok)
        end),
        200
    ).

initial_state() -> [].

command([]) ->
    {call, ?MODULE, open, []};
command(Ports) ->
    Cable = elements([Cable || {Cable, _} <- Ports]),
    frequency([
        {1, {call, ?MODULE, open, []}},
        {10, {call, ?MODULE, send, [Cable, midiio_generators:wire()]}},
        {5, {call, ?MODULE, set_active, [Cable, oneof([true, false, once, range(-2, 3)])]}},
        {3, {call, ?MODULE, recv, [Cable]}},
        {5, {call, ?MODULE, mail, [Cable]}},
        {3, {call, ?MODULE, hand_over, [Cable]}},
        {1, {call, ?MODULE, kill_owner, [Cable]}},
        {1, {call, ?MODULE, close, [Cable]}}
    ]).

precondition(_, {call, _, open, []}) -> true;
precondition(Ports, {call, _, _, [Cable | _]}) -> lists:keymember(Cable, 1, Ports).

next_state(Ports, Cable, {call, _, open, []}) ->
    [{Cable, #port{}} | Ports];
next_state(Ports, _, {call, _, kill_owner, [Cable]}) ->
    lists:keydelete(Cable, 1, Ports);
next_state(Ports, _, {call, _, Call, [Cable | Arguments]}) ->
    lists:keystore(Cable, 1, Ports, {
        Cable, element(2, model(Call, Arguments, proplists:get_value(Cable, Ports)))
    }).

postcondition(_, {call, _, open, []}, _) ->
    true;
postcondition(Ports, {call, _, Call, [Cable | Arguments]}, Result) ->
    Result =:= element(1, model(Call, Arguments, proplists:get_value(Cable, Ports))).

%% The result of a call, and the port after it.
model(mail, [], Port) -> {Port#port.mail, Port#port{mail = []}};
model(close, [], Port) -> {ok, Port#port{open = false}};
model(kill_owner, [], Port) -> {{error, disconnected}, Port};
model(send, _, #port{open = false} = Port) -> {{error, disconnected}, Port};
model(_, _, #port{open = false} = Port) -> {{error, not_open}, Port};
model(hand_over, [], Port) -> {ok, Port};
model(recv, [], #port{held = []} = Port) -> {{error, timeout}, Port};
model(recv, [], #port{held = [Oldest | Rest]} = Port) -> {Oldest, Port#port{held = Rest}};
model(set_active, [Active], Port) -> {ok, flow(activate(Active, Port))};
model(send, [Wire], #port{held = Held} = Port) ->
    #port{held = Left} = Flowed = flow(Port#port{held = Held ++ [Wire]}),
    {ok, Flowed#port{held = lists:nthtail(max(0, length(Left) - ?MAX_QUEUE), Left)}}.

activate(N, #port{active = Left} = Port) when is_integer(N), is_integer(Left) ->
    activate(N + Left, Port#port{active = false});
activate(N, #port{mail = Mail} = Port) when is_integer(N), N =< 0 ->
    Port#port{active = false, mail = Mail ++ [passive]};
activate(Active, Port) -> Port#port{active = Active}.

flow(#port{active = Active, held = [Oldest | Rest], mail = Mail} = Port) when Active =/= false ->
    Spent = maps:get(Active, #{true => true, once => false}, -1),
    flow(activate(Spent, Port#port{held = Rest, mail = Mail ++ [Oldest]}));
flow(Port) ->
    Port.

%% The real thing. An owner runs what it is given, and otherwise leaves its mailbox alone.

open() ->
    {Name, Owner} = {name(), spawn(fun serve/0)},
    {ok, In} = as(Owner, fun() ->
        midiio:open_input({virtual, Name}, #{backend => loopback, max_queue => ?MAX_QUEUE})
    end),
    {ok, Out} = midiio:open_output(Name, #{backend => loopback}),
    put({In, Out}, Owner),
    {In, Out}.

owner(Cable) -> get(Cable).

send({_, Out}, Wire) -> midiio:send(Out, Wire).

set_active({In, _}, Active) -> midiio:setopts(In, #{active => Active}).

close({In, _}) -> midiio:close(In).

recv({In, _}) ->
    case midiio:recv(In, 0) of
        {ok, Wire, _} -> Wire;
        Error -> Error
    end.

mail(Cable) ->
    Plain = fun
        ({midi, Wire}) -> [Wire];
        ({midi_event, _, {dropped, queue_full, _}}) -> [];
        ({midi_event, _, Event}) -> [Event]
    end,
    lists:flatmap(Plain, as(owner(Cable), fun midiio_test:mailbox/0)).

hand_over({In, _} = Cable) ->
    Heir = spawn(fun serve/0),
    case as(owner(Cable), fun() -> midiio:controlling_process(In, Heir) end) of
        ok -> midiio_test:kill(put(Cable, Heir));
        Error -> element(2, {exit(Heir, kill), Error})
    end.

kill_owner({_, Out} = Cable) ->
    midiio_test:kill(owner(Cable)),
    midiio_test:await_info(Out, connected, false),
    midiio:send(Out, <<16#F8>>).

as(Owner, Work) ->
    Owner ! {run, self(), Work},
    element(2, ?await({Owner, _})).

serve() ->
    receive
        {run, Caller, Work} -> Caller ! {self(), Work()}
    end,
    serve().
