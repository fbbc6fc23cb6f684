%% Tests that supervised ports never confuse two identical USB devices while those are unplugged and
%% replugged. It needs the QEMU guest: run `make test-usb'.
-module(midiio_identical_devices_tests).
-include("../support/midiio_test.hrl").

-import(midiio_usb, [plug/2, unplug/1]).

identical_devices_test_() -> midiio_usb:cases(?MODULE, [alsa, midir], ["6.1"]).

only() ->
    #{
        devices_with_different_serials_are_never_swapped_case => [alsa],
        devices_with_the_same_serial_are_never_swapped_case => [midir],
        errors_and_listings_distinguish_the_devices_case => [alsa]
    }.

%% Plugs in a device for each serial number, and returns `{Gadget, ListedPort}' for each.
plug_devices(Serials) ->
    Gadgets = [midiio_usb:define_gadget(make, "Twin", S, N) || {N, S} <- lists:enumerate(Serials)],
    Plug = fun({Socket, Gadget}, Known) ->
        plug(Gadget, Socket - 1),
        eventually(fun() -> listed() -- Known =/= [] end),
        Known ++ (listed() -- Known)
    end,
    lists:zip(Gadgets, lists:foldl(Plug, [], lists:enumerate(Gadgets))).

listed() ->
    {ok, Ports} = midiio:outputs(#{backend => alsa}),
    [Port || #{name := <<"Twin", _/binary>>} = Port <- Ports].

devices_with_different_serials_are_never_swapped_case(Backend) ->
    replug(Backend, ["SN-A", "SN-B"], 50, fun(_, Taken) -> pick([0, 1, 2, 3] -- Taken) end).

devices_with_the_same_serial_are_never_swapped_case(Backend) ->
    replug(
        Backend, ["0", "0"], midiio_test:soak_size(10, 50), fun(FirstSocket, _) -> FirstSocket end
    ).

pick(List) -> lists:nth(rand:uniform(length(List)), List).

%% Unplugs and replugs two devices in random order, under traffic. `Socket' is a function that
%% chooses where to plug a device in, from its first socket and those that are taken.
replug(Backend, Serials, Replugs, Socket) ->
    rand:seed(exsss, 11),
    Devices = lists:zip3([a, b], [0, 1], plug_devices(Serials)),
    Ports =
        [#{name => Name, direction => output, target => Port} || {Name, _, {_, Port}} <- Devices],
    midiio_port_tests:with_ports(Backend, Ports, fun() ->
        Player = spawn_link(fun play/0),
        step(Devices, Socket, #{a => 0, b => 1}, Replugs),
        unlink(Player),
        midiio_test:kill(Player)
    end).

step(_, _, _, 0) ->
    ok;
step(Devices, Socket, Plugged, Left) ->
    {Name, FirstSocket, {Gadget, _}} = pick(Devices),
    case maps:take(Name, Plugged) of
        {_, Rest} ->
            unplug(Gadget),
            ?assertEqual({midi_event, Name, disconnected}, next_connection_event()),
            step(Devices, Socket, Rest, Left);
        error ->
            New = Socket(FirstSocket, maps:values(Plugged)),
            plug(Gadget, New),
            ?assertEqual({midi_event, Name, connected}, next_connection_event()),
            assert_in_socket(Name, New),
            eventually(fun() -> maps:get(messages, midiio:info(Name)) > 0 end),
            step(Devices, Socket, Plugged#{Name => New}, Left - 1)
    end.

next_connection_event() -> ?await({midi_event, _, Event}, is_atom(Event)).

assert_in_socket(Name, Socket) ->
    #{device := #{socket := Reported}} = midiio:info(Name),
    {ok, Path} = file:read_link(<<"/sys/bus/usb/devices/", Reported/binary>>),
    midiio_test:assert_contains(Path, lists:concat(["dummy_hcd.", Socket])).

play() ->
    [
        true = lists:member(midiio:send(P, hex("A00102")), [ok, {error, disconnected}])
     || P <- [a, b]
    ],
    timer:sleep(5),
    play().

a_port_does_not_move_to_the_other_device_even_after_a_crash_case(Backend) ->
    [Own, Other] =
        [midiio_usb:define_gadget(make, "Twin", S, N) || {N, S} <- [{1, "SN-A"}, {2, "SN-B"}]],
    midiio_port_tests:with_ports(Backend, [#{name => a, direction => input, target => "Twin"}],
        fun() ->
        plug(Own, 0),
        ?assertEqual({midi_event, a, connected}, next_connection_event()),
        plug(Other, 1),
        eventually(fun() -> length(listed()) =:= 2 end),
        %% Starting a watcher forces a rescan, which notifies the supervised port too.
        midiio_test:run_in_process(fun() -> ok = midiio:watch(#{backend => Backend}) end),
        unplug(Own),
        ?assertEqual({midi_event, a, disconnected}, next_connection_event()),
        midiio_test:kill(whereis(a)),
        unplug(Other),
        plug(Other, 0),
        eventually(fun() -> length(listed()) =:= 1 andalso sys:get_state(a) =/= none end),
        plug(Own, 2),
        ?assertEqual({midi_event, a, connected}, next_connection_event()),
        assert_in_socket(a, 2)
    end).

errors_and_listings_distinguish_the_devices_case(Backend) ->
    plug_devices(["SN-A", "SN-B"]),
    {error, {ambiguous, [_, Second]} = Reason} = midiio:open_output("Twin", #{backend => Backend}),
    {0, Listing} = midiio_program:run(midiio_cli_tests:tool(), ["list"]),
    [
        midiio_test:assert_contains(Text, Part)
     || Text <- [midiio:format_error(Reason), Listing], Part <- ["serial SN-A", "SN-B, socket "]
    ],
    midiio_test:assert_contains(midiio:format_error(Reason), "{device, #{serial =>"),
    {ok, Out} = midiio:open_output(Second, #{backend => Backend}),
    ?assertMatch(#{device := #{serial := <<"SN-B">>}}, midiio:info(Out)).
