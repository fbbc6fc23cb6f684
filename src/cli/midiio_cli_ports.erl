%% @private Finds and opens the ports that the user names on the command line. It also runs blocking
%% work on an output in such a way that Ctrl-C can stop it.
-module(midiio_cli_ports).

-export([configure/1, with_common_options/1, listing_options/1]).
-export([list/1, default_ports/1, target/2, target/3, has_address/2, open/3, name/1]).
-export([run_interruptibly/3]).

-import(midiio_cli_terminal, [or_fail/1, fail/2]).

%% Stores what the flags say about all the ports of the command: the name of the virtual port, and
%% options such as `baud'.
-spec configure(midiio_cli:flags()) -> ok.
configure(Flags) ->
    Default = midiio_options:backend(#{}),
    Backends = [maps:get(End, Flags, Default) || End <- ['from-backend', 'to-backend']],
    Options = maps:merge(maps:with([baud], Flags), midiio_cli_network:options(Backends, Flags)),
    persistent_term:put(?MODULE, {maps:get(virtual, Flags, none), Backends, Options}).

%% Adds the options of the flags, except those that are only for the backend of the other end of
%% `thru'. One that neither backend takes is left for the library to refuse.
-spec with_common_options(map()) -> map().
with_common_options(Options) ->
    {_, Backends, Common} = persistent_term:get(?MODULE),
    Own = midiio_options:own_options(midiio_options:backend(maps:with([backend], Options))),
    All = lists:usort(lists:flatmap(fun midiio_options:own_options/1, Backends)),
    maps:merge(maps:without(All -- Own, Common), Options).

%% Returns the options with which to list or watch the backend that these options select.
-spec listing_options(map()) -> midiio:backend_options().
listing_options(Options) -> maps:with([backend, mdns], with_common_options(Options)).

-spec list(input | output) -> [midiio:port_info()].
list(Direction) -> list(Direction, #{}).

list(input, Options) -> or_fail(midiio:inputs(listing_options(Options)));
list(output, Options) -> or_fail(midiio:outputs(listing_options(Options))).

%% Returns the ports that a command uses if the user names none. Serial ports are left out, because
%% any kind of device may be attached to one, and merely opening it resets some boards.
-spec default_ports(input | output) -> [midiio:port_info()].
default_ports(Direction) ->
    [Port || #{backend := Backend} = Port <- list(Direction), Backend =/= serial].

-spec target(input | output, string()) -> midiio:target().
target(Direction, Argument) -> target(Direction, Argument, #{}).

%% Turns an argument into a target. It is tried as the name of `--virtual', an id, a whole name, an
%% ALSA address and a part of a name, in that order. The library matches names and network
%% addresses, so those are returned as they are.
-spec target(input | output, string(), map()) -> midiio:target().
target(Direction, Argument, Options) ->
    case persistent_term:get(?MODULE) of
        {Argument, _, _} -> {virtual, Argument};
        _ -> find(Argument, list(Direction, Options))
    end.

find(Argument, Ports) ->
    ById = [Port || #{id := Id} = Port <- Ports, string:equal(Id, Argument)],
    IsWholeName = lists:any(fun(Port) -> has_name(Argument, Port) end, Ports),
    ByAddress = [Port || Port <- Ports, has_address(Argument, Port)],
    case {ById, IsWholeName, ByAddress} of
        {[Port | _], _, _} -> Port;
        {[], false, [Port]} -> Port;
        _ -> Argument
    end.

%% A name is whole with or without its client.
has_name(Argument, #{name := Name}) ->
    [_Client | WithoutClient] = string:split(Name, ":"),
    lists:any(fun(Whole) -> string:equal(Whole, Argument) end, [Name | WithoutClient]).

%% Tests for the addresses of alsa-utils: a client's number, which means its port 0, or a client's
%% name and a port's number, as in `Synth:1'. The form `20:1' is the port's id, which callers test.
-spec has_address(string(), midiio:port_info()) -> boolean().
has_address(Argument, #{id := Id, name := Name}) ->
    case re:run(Id, "^([0-9]+):([0-9]+)$", [{capture, all_but_first, list}]) of
        {match, [Argument, "0"]} ->
            true;
        {match, [_, PortNumber]} ->
            [ClientName | _] = string:split(Name, ":"),
            string:equal([ClientName, ":", PortNumber], Argument, _IgnoreCase = true);
        nomatch ->
            false
    end.

%% Opens the port that an argument names, or ends the program with the reason.
-spec open(input | output, string(), map()) -> reference().
open(Direction, Argument, Options) ->
    Target = target(Direction, Argument, Options),
    All = with_common_options(Options),
    case midiio_owner:open(Direction, Target, All, #{}) of
        {ok, Port} ->
            midiio_cli_network:announce(Target, Port),
            Port;
        {error, Reason} ->
            fail("~ts: ~ts", [Argument, midiio:format_error(Reason, {Direction, Target, All})])
    end.

-spec name(reference() | atom()) -> binary().
name(Port) -> maps:get(name, midiio:info(Port)).

%% Runs `Work' in another process and returns its result, calling `Tick' periodically meanwhile.
%% Ctrl-C ends the program, after closing `Out' in the way that releases its notes.
-spec run_interruptibly(reference(), fun(() -> Result), fun(() -> term())) -> Result.
run_interruptibly(Out, Work, Tick) ->
    case midiio_cli_terminal:run_interruptibly(Work, Tick) of
        {done, Result} ->
            Result;
        interrupted ->
            midiio_owner:close(Out, abandoned),
            midiio_cli_terminal:inform("midiio: interrupted", []),
            midiio_cli_terminal:exit_interrupted()
    end.
