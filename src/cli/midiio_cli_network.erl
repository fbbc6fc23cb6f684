%% @private What the commands share for the network backends: the flags that become their options,
%% and the lines that tell of listeners and peers.
%%
%% A secret comes only from a file or the environment, because any user can read a command line.
-module(midiio_cli_network).

-export([flags/0, options/2, is_address/2, announce/2, describe/1, report_peers/1]).

-import(midiio_cli_terminal, [fail/2, inform/2, usage_error/2]).

%% Each flag, and the library's option that it sets.
-define(FLAGS, [
    {'udp-port', udp_port}, {allow, allow}, {mdns, mdns}, {'mdns-on', mdns},
    {'no-journal', journal}, {'no-fec', fec}, {'secret-file', secret}, {user, user},
    {'password-file', user}
]).
%% This only stops the reading of a wrong file. The library has a lower limit for the secret itself.
-define(MAX_SECRET_FILE_BYTES, 4096).
-define(PEER_POLL_MS, 100).

-spec flags() -> [atom()].
flags() -> [Flag || {Flag, _} <- ?FLAGS].

%%% Options

%% Returns the options that the flags and the environment give to a command on these backends.
-spec options([midiio:backend()], midiio_cli:flags()) -> map().
options(Backends, Flags) ->
    Given = [Pair || {Flag, _} = Pair <- ?FLAGS, is_map_key(Flag, Flags)],
    lists:foreach(fun(Pair) -> check_flag(Pair, Backends, Flags) end, Given),
    Options = maps:from_list([
        {Key, value(Flag, Flags)}
     || {Flag, Key} <- Given, Flag =/= 'password-file'
    ]),
    case os:getenv("MIDIIO_SECRET", "") of
        [_ | _] = Secret when not is_map_key(secret, Options) ->
            %% The variable may be set for all commands, so other backends ignore it.
            case lists:member(netmidi2, Backends) of
                true -> Options#{secret => midiio_secret:wrap(Secret)};
                false -> Options
            end;
        _ ->
            Options
    end.

check_flag({Flag, Key}, Backends, Flags) ->
    HasOption = fun(Backend) -> lists:member(Key, midiio_options:own_options(Backend)) end,
    HasListener = is_map_key(virtual, Flags) orelse is_map_key('self-test', Flags),
    case lists:any(HasOption, Backends) of
        false ->
            case [atom_to_list(Name) || Name <- midiio_options:backend_names(), HasOption(Name)] of
                [] -> usage_error("--~s needs a network backend, which this build lacks", [Flag]);
                Names -> usage_error("--~s needs the backend ~s", [Flag, lists:join(" or ", Names)])
            end;
        true when not HasListener, (Key =:= udp_port orelse Key =:= allow) ->
            usage_error("--~s is for a listener, which --virtual makes", [Flag]);
        true when Key =:= user, not is_map_key(user, Flags) ->
            usage_error("--~s needs --user", [Flag]);
        true ->
            ok
    end.

value(allow, #{allow := ["loopback"]}) -> loopback;
value(allow, #{allow := ["local-network"]}) -> local_network;
value(allow, #{allow := ["any"]}) -> any;
value(allow, #{allow := Ranges}) -> lists:map(fun check_range/1, Ranges);
value(Flag, _) when Flag =:= 'no-journal'; Flag =:= 'no-fec' -> false;
value('secret-file', #{'secret-file' := File}) -> read_secret(File);
value(user, #{user := Name} = Flags) -> {Name, password(Flags)};
value(Flag, Flags) -> maps:get(Flag, Flags).

check_range(Text) ->
    case midiio_network_options:check(rtpmidi, allow, [Text]) of
        {ok, _} ->
            Text;
        {error, _} ->
            usage_error(
                "--allow is loopback, local-network or any alone, or addresses and ranges such as "
                "192.168.1.0/24, not '~ts'",
                [Text]
            )
    end.

password(#{'password-file' := File}) ->
    read_secret(File);
password(#{}) ->
    case os:getenv("MIDIIO_PASSWORD", "") of
        "" -> usage_error("--user needs --password-file or MIDIIO_PASSWORD", []);
        Password -> midiio_secret:wrap(Password)
    end.

%% The secret is the file's first line.
read_secret(File) ->
    case midiio_disk:read(File, ?MAX_SECRET_FILE_BYTES) of
        {ok, Contents} -> midiio_secret:wrap(hd(binary:split(Contents, [<<"\r">>, <<"\n">>])));
        {error, Reason} -> fail("~ts", [midiio:format_error(Reason, {file, File})])
    end.

%% Tests for `HOST:UDP_PORT'. A backend offers an address as a port whose id is that address.
-spec is_address(midiio:backend(), string()) -> boolean().
is_address(Backend, Argument) ->
    midiio_network_options:is_network(Backend) andalso
        case midiio_nif:rank_ports(#{backend => Backend}, input, midiio_target:check(Argument)) of
            {ok, Ranked} ->
                lists:any(fun({_, #{id := Id}}) -> string:equal(Id, Argument) end, Ranked);
            {error, _} ->
                false
        end.

%%% Reports

%% Says where a port listens, if it was opened as a listener.
-spec announce(midiio:target(), reference() | atom()) -> ok.
announce(Target, Port) ->
    case {Target, midiio:info(Port)} of
        {{virtual, Name}, #{udp_port := UdpPort}} ->
            inform("~ts is on UDP port ~B", [Name, UdpPort]);
        _ ->
            ok
    end.

%% Describes the arrival or the departure of a peer, or a drop. The result is not yet escaped.
-spec describe({peer_joined | peer_left, midiio:peer()} | midiio:drop()) -> midiio_cli_text:text().
describe({peer_joined, #{name := Name, address := Address}}) ->
    [Name, " (", Address, ") has joined"];
describe({peer_left, #{name := Name, address := Address}}) ->
    [Name, " (", Address, ") has left"];
describe(Drop) ->
    midiio:format_error(Drop).

%% Tells of the peers of an input that is lent to a recorder or a clock. Its events go to that
%% process, so the peers are polled until the program ends, and a very short visit may be missed.
-spec report_peers(midiio:input()) -> ok.
report_peers(In) ->
    case midiio:info(In) of
        #{peers := _, name := Name} ->
            _ = proc_lib:spawn(fun() -> poll_peers(In, Name, #{}) end),
            ok;
        #{} ->
            ok
    end.

poll_peers(In, PortName, Before) ->
    case midiio:info(In) of
        #{open := true, peers := Peers} ->
            Now = maps:from_list([{Address, Peer} || #{address := Address} = Peer <- Peers]),
            Left = [{peer_left, Peer} || Peer <- only_in(Before, Now)],
            Joined = [{peer_joined, Peer} || Peer <- only_in(Now, Before)],
            Report = fun(Event) -> inform("~ts: ~ts", [PortName, describe(Event)]) end,
            lists:foreach(Report, Left ++ Joined),
            timer:sleep(?PEER_POLL_MS),
            poll_peers(In, PortName, Now);
        #{open := false} ->
            ok
    end.

only_in(Peers, Others) -> maps:values(maps:without(maps:keys(Others), Peers)).
