%% Two identical USB devices.
-module(midiio_twin_tests).
-include("../support/midiio_test.hrl").

-import(midiio_usb, [plug/2, unplug/1]).

twin_test_() -> midiio_usb:cases(?MODULE, [alsa, midir], ["6.1"]).

only() ->
    #{
        twins_with_serials_never_cross_case => [alsa],
        twins_with_one_serial_never_cross_case => [midir],
        twins_are_told_apart_in_words_case => [alsa]
    }.

twins(Serials) ->
    Gadgets = [midiio_usb:define(make, "Twin", S, N) || {N, S} <- lists:enumerate(Serials)],
    Plug = fun({Socket, Gadget}, Known) ->
        plug(Gadget, Socket - 1),
        eventually(fun() -> listed() -- Known =/= [] end),
        Known ++ (listed() -- Known)
    end,
    lists:zip(Gadgets, lists:foldl(Plug, [], lists:enumerate(Gadgets))).

listed() ->
    {ok, Ports} = midiio:outputs(#{backend => alsa}),
    [Port || #{name := <<"Twin", _/binary>>} = Port <- Ports].

twins_with_serials_never_cross_case(Backend) ->
    replug(Backend, ["SN-A", "SN-B"], 50, fun(_, Taken) -> pick([0, 1, 2, 3] -- Taken) end).

twins_with_one_serial_never_cross_case(Backend) ->
    replug(Backend, ["0", "0"], midiio_test:scale(10, 50), fun(Home, _) -> Home end).

pick(List) -> lists:nth(rand:uniform(length(List)), List).

replug(Backend, Serials, Replugs, Socket) ->
    rand:seed(exsss, 11),
    Twins = lists:zip3([a, b], [0, 1], twins(Serials)),
    Ports = [#{name => Name, direction => output, target => Port} || {Name, _, {_, Port}} <- Twins],
    midiio_port_tests:with_rig(Backend, Ports, fun() ->
        Player = spawn_link(fun play/0),
        step(Twins, Socket, #{a => 0, b => 1}, Replugs),
        unlink(Player),
        midiio_test:kill(Player)
    end).

step(_, _, _, 0) ->
    ok;
step(Twins, Socket, Plugged, Left) ->
    {Name, Home, {Gadget, _}} = pick(Twins),
    case maps:take(Name, Plugged) of
        {_, Rest} ->
            unplug(Gadget),
            ?assertEqual({midi_event, Name, disconnected}, change()),
            step(Twins, Socket, Rest, Left);
        error ->
            New = Socket(Home, maps:values(Plugged)),
            plug(Gadget, New),
            ?assertEqual({midi_event, Name, connected}, change()),
            assert_in_socket(Name, New),
            eventually(fun() -> maps:get(messages, midiio:info(Name)) > 0 end),
            step(Twins, Socket, Plugged#{Name => New}, Left - 1)
    end.

change() -> ?await({midi_event, _, Event}, is_atom(Event)).

assert_in_socket(Name, Socket) ->
    #{device := #{socket := Told}} = midiio:info(Name),
    {ok, Path} = file:read_link(<<"/sys/bus/usb/devices/", Told/binary>>),
    midiio_test:assert_contains(Path, lists:concat(["dummy_hcd.", Socket])).

play() ->
    [true =
        lists:member(midiio:send(P, hex("A00102")), [ok, {error, disconnected}]) || P <- [a, b]],
    timer:sleep(5),
    play().

a_port_does_not_move_to_the_twin_even_after_a_crash_case(Backend) ->
    [Own, Twin] = [midiio_usb:define(make, "Twin", S, N) || {N, S} <- [{1, "SN-A"}, {2, "SN-B"}]],
    midiio_port_tests:with_rig(Backend, [#{name => a, direction => input, target => "Twin"}],
        fun() ->
        plug(Own, 0),
        ?assertEqual({midi_event, a, connected}, change()),
        plug(Twin, 1),
        eventually(fun() -> length(listed()) =:= 2 end),
        %% A new watcher brings all the others up to date.
        midiio_test:in_process(fun() -> ok = midiio:watch(#{backend => Backend}) end),
        unplug(Own),
        ?assertEqual({midi_event, a, disconnected}, change()),
        midiio_test:kill(whereis(a)),
        unplug(Twin),
        plug(Twin, 0),
        eventually(fun() -> length(listed()) =:= 1 andalso sys:get_state(a) =/= none end),
        plug(Own, 2),
        ?assertEqual({midi_event, a, connected}, change()),
        assert_in_socket(a, 2)
    end).

twins_are_told_apart_in_words_case(Backend) ->
    twins(["SN-A", "SN-B"]),
    {error, {ambiguous, [_, Second]} = Reason} = midiio:open_output("Twin", #{backend => Backend}),
    {0, Listing} = midiio_program:run(midiio_cli_tests:tool(), ["list"]),
    [
        midiio_test:assert_contains(Text, Part)
     || Text <- [midiio:format_error(Reason), Listing], Part <- ["serial SN-A", "SN-B, socket "]
    ],
    midiio_test:assert_contains(midiio:format_error(Reason), "{device, #{serial =>"),
    {ok, Out} = midiio:open_output(Second, #{backend => Backend}),
    ?assertMatch(#{device := #{serial := <<"SN-B">>}}, midiio:info(Out)).
