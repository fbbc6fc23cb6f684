%% A PropEr state machine test of inputs on `loopback'. It runs random sequences of opening,
%% sending, `setopts', `recv', changing owner, owner exit and closing, and compares each result with
%% a model.
-module(midiio_model_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

-define(MAX_QUEUE, 3).

%% The model of one input. `mail' is what has been sent to its owner, and `queued' is what waits in
%% the port.
-record(port, {open = true, active = true, queued = [], mail = []}).

model_test_() -> midiio_test:cases(?MODULE, [loopback]).

ports_behave_as_the_model_case(_) ->
    midiio_test:check_property(
        ?FORALL(Commands, commands(?MODULE), begin
            {_, State, Result} = run_commands(?MODULE, Commands),
            [
                exit(owner(Pair), kill)
             || {_, _} = Pair <- get_keys(), is_reference(element(1, Pair))
            ],
            [
                midiio:close(Out)
             || {In, Out} = Pair <- get_keys(), is_reference(In), is_pid(erase(Pair))
            ],
            midiio_test:flush_mailbox(),
            ?WHENFAIL(io:format("~p~n~p~n", [State, Result]), Result =:= ok)
        end),
        200
    ).

initial_state() -> [].

command([]) ->
    {call, ?MODULE, open, []};
command(Ports) ->
    Pair = elements([Pair || {Pair, _} <- Ports]),
    frequency([
        {1, {call, ?MODULE, open, []}},
        {10, {call, ?MODULE, send, [Pair, midiio_generators:encoded_message()]}},
        {5, {call, ?MODULE, set_active, [Pair, oneof([true, false, once, range(-2, 3)])]}},
        {3, {call, ?MODULE, recv, [Pair]}},
        {5, {call, ?MODULE, mail, [Pair]}},
        {3, {call, ?MODULE, hand_over, [Pair]}},
        {1, {call, ?MODULE, kill_owner, [Pair]}},
        {1, {call, ?MODULE, close, [Pair]}}
    ]).

precondition(_, {call, _, open, []}) -> true;
precondition(Ports, {call, _, _, [Pair | _]}) -> lists:keymember(Pair, 1, Ports).

next_state(Ports, Pair, {call, _, open, []}) ->
    [{Pair, #port{}} | Ports];
next_state(Ports, _, {call, _, kill_owner, [Pair]}) ->
    lists:keydelete(Pair, 1, Ports);
next_state(Ports, _, {call, _, Call, [Pair | Arguments]}) ->
    lists:keystore(Pair, 1, Ports, {
        Pair, element(2, model(Call, Arguments, proplists:get_value(Pair, Ports)))
    }).

postcondition(_, {call, _, open, []}, _) ->
    true;
postcondition(Ports, {call, _, Call, [Pair | Arguments]}, Result) ->
    Result =:= element(1, model(Call, Arguments, proplists:get_value(Pair, Ports))).

%% Returns the expected result of a call, and the model's state after it.
model(mail, [], Port) -> {Port#port.mail, Port#port{mail = []}};
model(close, [], Port) -> {ok, Port#port{open = false}};
model(kill_owner, [], Port) -> {{error, disconnected}, Port};
model(send, _, #port{open = false} = Port) -> {{error, disconnected}, Port};
model(_, _, #port{open = false} = Port) -> {{error, not_open}, Port};
model(hand_over, [], Port) -> {ok, Port};
model(recv, [], #port{queued = []} = Port) -> {{error, timeout}, Port};
model(recv, [], #port{queued = [Oldest | Rest]} = Port) -> {Oldest, Port#port{queued = Rest}};
model(set_active, [Active], Port) -> {ok, deliver(activate(Active, Port))};
model(send, [Message], #port{queued = Queued} = Port) ->
    #port{queued = Left} = Delivered = deliver(Port#port{queued = Queued ++ [Message]}),
    {ok, Delivered#port{queued = lists:nthtail(max(0, length(Left) - ?MAX_QUEUE), Left)}}.

activate(N, #port{active = Left} = Port) when is_integer(N), is_integer(Left) ->
    activate(N + Left, Port#port{active = false});
activate(N, #port{mail = Mailbox} = Port) when is_integer(N), N =< 0 ->
    Port#port{active = false, mail = Mailbox ++ [passive]};
activate(Active, Port) -> Port#port{active = Active}.

deliver(#port{active = Active, queued = [Oldest | Rest], mail = Mailbox} = Port) when
    Active =/= false
->
    Spent =
        case Active of
            true -> true;
            once -> false;
            _Count -> -1
        end,
    deliver(activate(Spent, Port#port{queued = Rest, mail = Mailbox ++ [Oldest]}));
deliver(Port) ->
    Port.

%% The commands below act on real ports. The process dictionary maps each pair to the owner of its
%% input. An owner runs the functions that it is sent, and leaves other messages in its mailbox.

open() ->
    {Name, Owner} = {unique_name(), spawn(fun serve/0)},
    {ok, In} = run_as(Owner, fun() ->
        midiio:open_input({virtual, Name}, #{backend => loopback, max_queue => ?MAX_QUEUE})
    end),
    {ok, Out} = midiio:open_output(Name, #{backend => loopback}),
    put({In, Out}, Owner),
    {In, Out}.

owner(Pair) -> get(Pair).

send({_, Out}, Message) -> midiio:send(Out, Message).

set_active({In, _}, Active) -> midiio:setopts(In, #{active => Active}).

close({In, _}) -> midiio:close(In).

recv({In, _}) ->
    case midiio:recv(In, 0) of
        {ok, Message, _} -> Message;
        Error -> Error
    end.

mail(Pair) ->
    Plain = fun
        ({midi, Message}) -> [Message];
        ({midi_event, _, {dropped, queue_full, _}}) -> [];
        ({midi_event, _, Event}) -> [Event]
    end,
    lists:flatmap(Plain, run_as(owner(Pair), fun midiio_test:flush_mailbox/0)).

hand_over({In, _} = Pair) ->
    NewOwner = spawn(fun serve/0),
    case run_as(owner(Pair), fun() -> midiio:controlling_process(In, NewOwner) end) of
        ok ->
            OldOwner = put(Pair, NewOwner),
            midiio_test:kill(OldOwner);
        Error ->
            exit(NewOwner, kill),
            Error
    end.

kill_owner({_, Out} = Pair) ->
    midiio_test:kill(owner(Pair)),
    midiio_test:await_info(Out, connected, false),
    midiio:send(Out, <<16#F8>>).

run_as(Owner, Work) ->
    Owner ! {run, self(), Work},
    element(2, ?await({Owner, _})).

serve() ->
    receive
        {run, Caller, Work} -> Caller ! {self(), Work()}
    end,
    serve().
