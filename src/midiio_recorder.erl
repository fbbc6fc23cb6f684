-module(midiio_recorder).
-behaviour(gen_server).
-include("midiio_public.hrl").

?MODULEDOC("Makes a song from what inputs receive, by the messages' own times. It keeps channel
messages and SysEx: clock, transport and time code have no place in a song.").

-export([child_spec/1, start_link/1, stop/1, song/1, info/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([recorder/0, spec/0, take/0]).

-type recorder() :: gen_server:server_ref().
-type spec() :: #{
    inputs := [midiio_source:source(), ...],
    name => atom(),
    backend => midiio:backend(),
    start => midiio:time(),
    tempo => number(),
    division => 1..32767,
    max_events => pos_integer(),
    max_bytes => pos_integer()
}.
-type why() :: midiio:drop_reason() | disconnected.
-type take() :: {ok, midiio_file:song(), [{dropped, why(), pos_integer()}]}.

-record(state, {
    settings :: map(),
    ports :: [term()],
    %% Newest first.
    heard = [] :: [{Port :: term(), binary(), midiio:time()}],
    events = 0 :: non_neg_integer(),
    bytes = 0 :: non_neg_integer(),
    drops = #{} :: #{why() => pos_integer()}
}).

?DOC("For a supervisor. It takes what `start_link/1` does.

```erlang
#{id := tape} = midiio_recorder:child_spec(#{name => tape, inputs => [keys]}).
```").
-spec child_spec(spec()) -> supervisor:child_spec().
child_spec(Spec) -> midiio_service:child_spec(?MODULE, Spec, ?BLAMING([Spec], settings(Spec))).

?DOC("Starts to record. `inputs` lists targets to open, supervised inputs, or open inputs of the
caller's, which it borrows until `stop/1`. Give a supervised input `format => full`, or its messages
are timed as they reach the recorder, and go to the first track.

| option | default | |
|---|---|---|
| `name`, `backend` | | of the process, and of the targets |
| `start` | the first message's time | the time of tick 0 |
| `tempo`, `division` | 120, 960 | beats a minute, and ticks in a beat |
| `max_events`, `max_bytes` | 1,048,576, 64 MiB | from there on all is dropped as `queue_full` |

```erlang
{ok, _} = midiio_recorder:start_link(#{inputs => [{virtual, \"Tape\"}], tempo => 96}).
```").
-spec start_link(spec()) -> {ok, pid()} | {error, term()}.
start_link(Spec) ->
    #{inputs := Sources} = Settings = ?BLAMING([Spec], settings(Spec)),
    midiio_source:start_link(?MODULE, Sources, Settings).

settings(Spec) ->
    case midiio_service:settings(recorder, [inputs], Spec) of
        #{inputs := Sources} = Settings when length(Sources) > 0 ->
            lists:foreach(fun midiio_source:check/1, Sources),
            Settings;
        #{} ->
            midiio_error:badarg(Spec, <<"a recorder's inputs are a list of at least one">>)
    end.

?DOC("Ends the recorder, and gives what `song/1` does.

```erlang
{ok, #{tracks := [_]}, []} = midiio_recorder:stop(Tape).
```").
-spec stop(recorder()) -> take().
stop(Recorder) -> midiio_service:call(Recorder, stop).

?DOC("The song so far, with a track for each input, and `{dropped, Why, Count}` for what is missing.
Besides the inputs' reasons, `disconnected` counts the times that a device went, and
`untranslatable` what a supervised input gave as a packet or as a term of its `sysex` module.

```erlang
{ok, Take, []} = midiio_recorder:song(Tape),
ok = midiio_file:write(\"take.mid\", Take).
```").
-spec song(recorder()) -> take().
song(Recorder) -> midiio_service:call(Recorder, song).

?DOC("A map of the counts `events`, `bytes` and `drops`.

```erlang
#{events := 0} = midiio_recorder:info(Tape).
```").
-spec info(recorder()) -> #{events | bytes | drops => non_neg_integer()}.
info(Recorder) -> midiio_service:call(Recorder, info).

?DOC(false).
-spec init([]) -> {ok, closed}.
init([]) -> {ok, closed}.

?DOC(false).
-spec handle_call(term(), gen_server:from(), State) ->
    {reply, term(), State} | {stop, normal, take(), State}
when
    State :: closed | #state{}.
handle_call({open, #{inputs := Sources} = Settings}, _, closed) ->
    case midiio_source:listen(Sources, Settings) of
        {ok, Ports} -> {reply, ok, #state{settings = Settings, ports = Ports}};
        {error, _} = Error -> {reply, Error, closed}
    end;
handle_call(info, _, #state{events = Events, bytes = Bytes, drops = Drops} = State) ->
    {reply, #{events => Events, bytes => Bytes, drops => lists:sum(maps:values(Drops))}, State};
handle_call(song, _, State) ->
    {reply, take(State), State};
handle_call(stop, _, #state{settings = #{loans := Loans}, ports = Ports} = State) ->
    %% Closing makes an input tell of its last drops.
    _ = [midiio:close(In) || In <- Ports, is_reference(In), not is_map_key(In, Loans)],
    Last = hear_rest(element(2, process_info(self(), message_queue_len)), State),
    midiio_source:give_back(Loans),
    {stop, normal, take(Last), Last}.

?DOC(false).
-spec handle_cast(term(), State) -> {noreply, State}.
handle_cast(_, State) -> {noreply, State}.

?DOC(false).
-spec handle_info(term(), State) -> {noreply, State} when State :: closed | #state{}.
handle_info(_, closed) -> {noreply, closed};
handle_info(Message, State) -> {noreply, hear(Message, State)}.

hear_rest(0, State) ->
    State;
hear_rest(Count, State) ->
    receive
        Message -> hear_rest(Count - 1, hear(Message, State))
    after 0 -> State
    end.

hear({midi_event, _, {dropped, Why, Count}}, State) ->
    drop(Why, Count, State);
%% What it played from then on is unknown, and its notes may have no end.
hear({midi_event, _, disconnected}, State) ->
    drop(disconnected, 1, State);
%% A supervised input has made something else of the message.
hear(Message, State) when element(1, Message) =:= ump; element(1, Message) =:= midi_sysex ->
    drop(untranslatable, 1, State);
hear(Message, State) ->
    case midiio_source:heard(Message) of
        {_, <<Status, _/binary>>, _} = Event when Status =< 16#F0 -> keep(Event, State);
        _ -> State
    end.

keep({_, Message, _} = Event, #state{settings = Limits, events = Events, bytes = Bytes} = State) ->
    #{max_events := MaxEvents, max_bytes := MaxBytes} = Limits,
    case Bytes + byte_size(Message) of
        Total when Events < MaxEvents, Total =< MaxBytes ->
            State#state{heard = [Event | State#state.heard], events = Events + 1, bytes = Total};
        _ ->
            %% Shorter messages would still fit, and leave a song with holes.
            drop(queue_full, 1, State#state{settings = Limits#{max_events := Events}})
    end.

drop(Why, Count, #state{drops = Drops} = State) ->
    State#state{drops = Drops#{Why => Count + maps:get(Why, Drops, 0)}}.

take(#state{settings = Settings, ports = Ports, heard = Heard, drops = Drops}) ->
    #{tempo := Tempo, division := Division} = Settings,
    Quarter = round(60000000 / Tempo),
    InOrder = lists:keysort(3, lists:reverse(Heard)),
    Start = maps:get(start, Settings, hd([Time || {_, _, Time} <- InOrder] ++ [0])),
    Event = fun({_, Message, Time}) ->
        {ok, Term} = midiio_message:decode(Message),
        {max(0, round((Time - Start) * Division / (Quarter * 1000))), Term}
    end,
    Numbers = maps:from_list([{name(Port), N} || {N, Port} <- lists:enumerate(Ports)]),
    Number = fun({Port, _, _}) -> maps:get(name(Port), Numbers, 1) end,
    ByTrack = maps:groups_from_list(Number, Event, InOrder),
    [First | Others] = [maps:get(N, ByTrack, []) || N <- lists:seq(1, length(Ports))],
    Tracks = lists:map(fun ended/1, [[{0, {tempo, Quarter}} | First] | Others]),
    Song = #{format => min(1, length(Others)), division => Division, tracks => Tracks},
    {ok, Song#{warnings => []}, [{dropped, Why, Count} || {Why, Count} <- maps:to_list(Drops)]}.

name({Name, _Node}) -> Name;
name(Port) -> Port.

ended([]) -> [{0, end_of_track}];
ended(Events) -> Events ++ [{element(1, lists:last(Events)), end_of_track}].
