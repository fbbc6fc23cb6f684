%% An `-epmd_module' for the nodes of the distribution tests, so that they start no epmd daemon. It
%% needs no registry, because a node's name ends with its TCP port, as in `server_40001'.
-module(midiio_epmd).

-export([start_link/0, register_node/3, listen_port_please/2, port_please/2, address_please/3]).

-define(DISTRIBUTION_VERSION, 6).

start_link() -> ignore.

register_node(_Name, _Port, _Family) -> {ok, 1}.

listen_port_please(Name, _Host) -> {ok, port_of(Name)}.

port_please(Name, _Address) -> {port, port_of(Name), ?DISTRIBUTION_VERSION}.

address_please(_Name, _Host, _Family) -> {ok, {127, 0, 0, 1}}.

port_of(Name) -> list_to_integer(lists:last(string:split(lists:concat([Name]), "_", trailing))).
