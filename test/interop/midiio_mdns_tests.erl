%% Tests discovery between two hosts, with midiio on both or with avahi on one.
-module(midiio_mdns_tests).

-include("../support/midiio_test.hrl").

-import(midiio_hosts, [pair/0, start_vm/1, on/2, listen/3, assert_reaches/4, address/2]).

all_test_() -> midiio_hosts:cases(?MODULE, [rtpmidi, netmidi2]).

%%% With avahi

avahi_finds_our_listener_case(Backend) ->
    {A, B} = pair(),
    {Vm, Caller, _} = {start_vm(A), start_vm(B), start_avahi(B)},
    Browser = avahi(B, ["avahi-browse", "--parsable", "--resolve", "-k", service_type(Backend)]),
    UdpPort = listen(Vm, "Grand Piano", listener_options(Backend)),
    Fields = string:split(midiio_program:await_line(Browser, "=;eth0;IPv4"), ";", all),
    [_, _, _, Name, _, _, Host, Address, Port, Text] = Fields,
    ?assertEqual(
        {<<"Grand\\032Piano">>, <<"10.0.0.1">>, UdpPort},
        {Name, Address, binary_to_integer(Port)}
    ),
    {ok, Machine} = inet:gethostname(),
    Properties =
        case Backend of
            rtpmidi -> [];
            netmidi2 -> ["ProductInstanceId=midiio-" ++ Machine, "UMPEndpointName=Grand Piano"]
        end,
    ?assertEqual(Properties, lists:sort(string:lexemes(binary_to_list(Text), "\"")) -- [" "]),
    %% The listener has just been announced, so the caller's first query gets no answer.
    assert_reaches(Caller, address(Host, UdpPort), options(Backend), Vm),
    on(Vm, fun() -> midiio:close(get("Grand Piano")) end),
    midiio_program:await_line(Browser, ["-;eth0;IPv4;", Name]).

%% The listener itself is not advertised, so all that the caller knows comes from avahi.
we_find_what_avahi_advertises_case(Backend) ->
    {A, B} = pair(),
    {Caller, Listener, _} = {start_vm(A), start_vm(B), start_avahi(B)},
    UdpPort = listen(Listener, "Hidden", #{backend => Backend, allow => local_network}),
    Options = options(Backend),
    ok = on(Caller, fun() -> midiio:watch(Options) end),
    Service = ["Käse No. 1", service_type(Backend), integer_to_list(UdpPort)],
    Properties = ["UMPEndpointName=Stage Organ", "ProductInstanceId=42"],
    Arguments = [unicode:characters_to_binary(It) || It <- Service ++ Properties],
    Publisher = avahi(B, ["avahi-publish", "--service" | Arguments]),
    Name = maps:get(Backend, #{rtpmidi => <<"Käse No. 1"/utf8>>, netmidi2 => <<"Stage Organ">>}),
    await_change(Caller, added, Name),
    ?assertEqual({[Name], [Name]}, listed(Caller, Options)),
    [assert_reaches(Caller, It, Options, Listener) || It <- [Name, address("mac.local", UdpPort)]],
    midiio_program:stop(Publisher),
    await_change(Caller, removed, Name),
    ?assertEqual({[], []}, listed(Caller, Options)).

service_type(rtpmidi) -> "_apple-midi._udp";
service_type(netmidi2) -> "_midi2._udp".

%% Each host has its own abstract sockets, and so its own bus at this address.
-define(BUS, "unix:abstract=avahi").

start_avahi(Host) ->
    Folder = midiio_test:scratch_dir(),
    [BusConfig, AvahiConfig] = [filename:join(Folder, It) || It <- ["bus.conf", "avahi.conf"]],
    ok = file:write_file(BusConfig, [
        "<busconfig><listen>" ?BUS "</listen><policy context='default'><allow own='*'/>"
        "<allow send_destination='*'/><allow receive_sender='*'/></policy></busconfig>"
    ]),
    ok = file:write_file(AvahiConfig, "[server]\nhost-name=mac\n"),
    Bus = avahi(Host, ["dbus-daemon", "--print-address", "--config-file", BusConfig]),
    midiio_program:await_line(Bus, ?BUS),
    %% The daemon's files in /run would clash with those of another host's.
    Script = "mount -t tmpfs tmpfs /run && exec avahi-daemon --no-drop-root --no-chroot -f $0",
    midiio_program:await_line(avahi(Host, ["sh", "-c", Script, AvahiConfig]), "startup complete").

avahi(Host, Command) ->
    midiio_hosts:start(Host, ["env", "DBUS_SYSTEM_BUS_ADDRESS=" ?BUS | Command]).

%%% Between two VMs

peer_is_opened_in_every_way_case(Backend) ->
    check_every_way(Backend, pair(), <<"10.0.0.1:">>).

link_local_ipv6_is_enough_case(Backend) ->
    check_every_way(Backend, midiio_hosts:pair(["fe80::1/64"], ["fe80::2/64"]), <<"[fe80::1%">>).

check_every_way(Backend, {A, B}, AddressPrefix) ->
    {Listener, Caller, Options} = {start_vm(A), start_vm(B), options(Backend)},
    Name = <<"Synth">>,
    ok = on(Caller, fun() -> midiio:watch(Options) end),
    listen(Listener, "Synth", listener_options(Backend)),
    await_change(Caller, added, Name),
    ?assertEqual({[Name], [Name]}, listed(Caller, Options)),
    {ok, [Listed]} = on(Caller, fun() -> midiio:outputs(Options) end),
    Address = assert_reaches(Caller, "Synth", Options, Listener),
    ?assertNotEqual(nomatch, string:prefix(Address, AddressPrefix)),
    ?assertEqual(Address, assert_reaches(Caller, Listed, #{}, Listener)),

    %% A supervised port follows the listener to another UDP port.
    on(Caller, fun() ->
        Spec = Options#{name => synth, direction => output, target => "Synth"},
        {ok, _} = midiio_port:start_link(Spec)
    end),
    assert_supervised_port_reaches(Caller, Listener, 1),
    on(Listener, fun() -> midiio:close(get("Synth")) end),
    await_change(Caller, removed, Name),
    ?assertEqual({[], []}, listed(Caller, Options)),
    listen(Listener, "Synth", (listener_options(Backend))#{udp_port => 5004}),
    assert_supervised_port_reaches(Caller, Listener, 2).

assert_supervised_port_reaches(Caller, Listener, N) ->
    Message = numbered_message(N),
    on(Caller, fun() -> eventually(fun() -> midiio:send(synth, Message) =:= ok end) end),
    midiio_hosts:await_midi(Listener, Message).

%% The second listener has to take another name in DNS, and must withdraw that one when it closes.
%% The watcher is on its host, where the first name must not mean both.
same_name_on_two_hosts_case(Backend) ->
    {A, B} = pair(),
    {First, Second, Watcher} = {start_vm(A), start_vm(B), start_vm(B)},
    {Name, Options} = {"Synth No. 1", options(Backend)},
    ok = on(Watcher, fun() -> midiio:watch(Options) end),
    AwaitOutput = fun(Change) ->
        on(Watcher, fun() -> element(3, ?await({midi_ports, Change, #{direction := output}})) end)
    end,
    listen(First, Name, listener_options(Backend)),
    FirstPort = AwaitOutput(added),
    listen(Second, Name, listener_options(Backend)),
    SecondPort = AwaitOutput(added),
    ?assertMatch(#{name := <<"Synth No. 1">>}, FirstPort),
    assert_reaches(Watcher, FirstPort, #{}, First),
    assert_reaches(Watcher, SecondPort, #{}, Second),
    on(Second, fun() -> midiio:close(get(Name)) end),
    ?assertEqual(SecondPort, AwaitOutput(removed)),
    ?assertEqual({ok, [FirstPort]}, on(Watcher, fun() -> midiio:outputs(Options) end)).

loopback_listener_is_found_only_on_its_host_case(Backend) ->
    {A, B} = pair(),
    {Listener, Local, Remote} = {start_vm(A), start_vm(A), start_vm(B)},
    ok = on(Local, fun() -> midiio:watch(options(Backend)) end),
    listen(Listener, "Synth", options(Backend)),
    await_change(Local, added, <<"Synth">>),
    ?assertEqual({[], []}, listed(Remote, options(Backend))),
    assert_reaches(Local, "Synth", options(Backend), Listener).

host_with_no_network_finds_its_listeners_case(Backend) ->
    Host = midiio_hosts:new_host(),
    {Listener, Caller} = {start_vm(Host), start_vm(Host)},
    listen(Listener, "Synth", listener_options(Backend)),
    ok = on(Caller, fun() -> midiio:watch(options(Backend)) end),
    await_change(Caller, added, <<"Synth">>),
    assert_reaches(Caller, "Synth", options(Backend), Listener).

%% The VM between the two others searches and advertises only on `eth1'.
interface_names_confine_mdns_case(Backend) ->
    {Middle, Outside} = pair(),
    Inside = midiio_hosts:new_host(),
    midiio_hosts:connect("eth1", {Middle, ["10.0.1.1/24"]}, {Inside, ["10.0.1.2/24"]}),
    midiio_hosts:add_rule(Middle, "leaks", "output", "oifname != eth1 udp dport 5353", "accept"),
    [Vm, OutsideVm, InsideVm] = [start_vm(Host) || Host <- [Middle, Outside, Inside]],
    Confined = #{backend => Backend, mdns => ["eth1"]},
    ok = on(Vm, fun() -> midiio:watch(Confined) end),
    listen(OutsideVm, "Outside", listener_options(Backend)),
    listen(Vm, "Middle", Confined#{allow => local_network}),
    listen(InsideVm, "Inside", listener_options(Backend)),
    ok = on(InsideVm, fun() -> midiio:watch(options(Backend)) end),
    await_change(InsideVm, added, <<"Middle">>),
    await_change(Vm, added, <<"Inside">>),
    ?assertMatch({_, [<<"Outside">>]}, listed(OutsideVm, options(Backend))),
    ?assertMatch({_, [<<"Inside">>, <<"Middle">>]}, listed(Vm, Confined)),
    on(Vm, fun() -> midiio:close(get("Middle")) end),
    await_change(InsideVm, removed, <<"Middle">>),
    ?assertEqual(0, midiio_hosts:count(Middle, "leaks")).

%% The steps share one VM, because the first must come before any use of mDNS.
mdns_runs_only_while_it_is_wanted_case(Backend) ->
    {A, B} = pair(),
    midiio_hosts:add_rule(A, "sent", "output", "oifname != lo", "accept"),
    {Vm, Other, Options} = {start_vm(A), start_vm(B), options(Backend)},
    Before = on(Vm, fun midiio_usage:settled_handles/0),
    ok = on(Vm, fun() -> midiio:watch(#{backend => Backend}) end),
    listen(Vm, "Quiet", #{backend => Backend, allow => any}),
    ?assertEqual({[], []}, listed(Other, Options)),
    ?assertEqual({[], [<<"Quiet">>]}, listed(Vm, #{backend => Backend})),
    ?assertEqual([], midiio_hosts:shell(A, "ss -Hlun sport = 5353")),
    ?assertEqual(0, midiio_hosts:count(A, "sent")),

    ok = on(Vm, fun() -> midiio:watch(Options) end),
    ok = on(Other, fun() -> midiio:watch(Options) end),
    listen(Vm, "Loud", listener_options(Backend)),
    await_change(Other, added, <<"Loud">>),
    ?assertNotEqual(0, midiio_hosts:count(A, "sent")),
    ?assertEqual({[], [<<"Loud">>, <<"Quiet">>]}, listed(Vm, Options)),

    on(Vm, fun() ->
        [ok = midiio:close(get(Name)) || Name <- ["Quiet", "Loud"]],
        [ok = midiio:unwatch(It) || It <- [Options, #{backend => Backend}]],
        midiio_usage:await_handles(Before)
    end),
    ?assertEqual([], midiio_hosts:shell(A, "ss -Hlun")).

options(Backend) -> #{backend => Backend, mdns => true}.

listener_options(Backend) -> (options(Backend))#{allow => local_network}.

%% Returns the names of the inputs and of the outputs.
listed(Vm, Options) ->
    Names = fun({ok, Ports}) -> lists:sort([Name || #{name := Name} <- Ports]) end,
    on(Vm, fun() -> {Names(midiio:inputs(Options)), Names(midiio:outputs(Options))} end).

await_change(Vm, Change, Name) ->
    on(Vm, fun() ->
        ?await({midi_ports, Change, #{name := Name, direction := input}}),
        ?await({midi_ports, Change, #{name := Name, direction := output}})
    end).
