%% @private The stubs of the NIFs. Rustler has no upgrade, so this module alone can't be reloaded.
-module(midiio_nif).

-export([backends/0, list/2, rank/3, open/3, close/3, info/1, watch/1, unwatch/1]).
-export([begin_handover/2, end_handover/1, relay/1, served_by/1, untagged_inputs/0, opened/0]).
-export([try_send/2, submit/3, submit_large/3, cancel/1, silence/1, await_room/3, await_drained/3]).
-export([gather_shorts/1, send_shorts/2, cancel_notes/1]).
-export([setopts/2, take/1, stop_receiving/1, await_readable/3, sysex_silence/3]).
-export([claim/4, claim_progress/1, withdraw/1]).
-export([open_track/2, close_track/1, hand_over_track/2, unschedule/1, kind/1]).
-export([codec/3, codec_large/3]).

-on_load(load/0).

-define(NO_ALSA,
    "midiio: on Linux every backend needs ALSA's library: install libasound2 (alsa-lib on Fedora,"
    " BR2_PACKAGE_ALSA_LIB in a Nerves system).\n"
).

-type failure() :: {error, term()}.
-type acceptance() :: ok | {full, ForSysex :: boolean()} | failure().
%% After `ok', the caller gets exactly one `{Tag, Result}'.
-type tag() :: reference().
-type moment() :: now | check | midiio:time().

load() ->
    case erlang:load_nif(filename:join(priv_dir(), "midiio_nif"), 0) of
        ok -> start();
        {error, {_, Text}} = Error ->
            _ = [
                io:put_chars(standard_error, ?NO_ALSA) || string:find(Text, "libasound") =/= nomatch
            ],
            Error
    end.

priv_dir() ->
    case code:priv_dir(midiio) of
        {error, bad_name} -> filename:join([filename:dirname(code:which(?MODULE)), "..", "priv"]);
        Dir -> Dir
    end.

-spec start() -> ok.
start() -> erlang:nif_error(not_loaded).

-spec backends() ->
    [{atom(), Built :: boolean(), [{atom(), Default :: integer(), integer(), integer()}]}].
backends() -> erlang:nif_error(not_loaded).

-spec list(midiio:backend(), input | output) -> {ok, [midiio:port_info()]} | failure().
list(_, _) -> erlang:nif_error(not_loaded).

-spec rank(midiio:backend(), input | output, midiio_target:wanted()) ->
    {ok, [{midiio_target:closeness() | nil, midiio:port_info()}]} | failure().
rank(_, _, _) -> erlang:nif_error(not_loaded).

-spec open(input | output, midiio_target:checked(), map()) -> {ok, reference()} | failure().
open(_, _, _) -> erlang:nif_error(not_loaded).

-spec close(reference(), orderly | abandoned, tag()) -> ok | failure().
close(_, _, _) -> erlang:nif_error(not_loaded).

-spec info(reference()) -> map() | failure().
info(_) -> erlang:nif_error(not_loaded).

-spec watch(midiio:backend()) -> ok | failure().
watch(_) -> erlang:nif_error(not_loaded).

-spec unwatch(midiio:backend()) -> ok.
unwatch(_) -> erlang:nif_error(not_loaded).

-spec begin_handover(reference(), pid()) -> ok | failure().
begin_handover(_, _) -> erlang:nif_error(not_loaded).

-spec end_handover(reference()) -> ok.
end_handover(_) -> erlang:nif_error(not_loaded).

-spec relay(reference()) -> pid() | nil | failure().
relay(_) -> erlang:nif_error(not_loaded).

-spec served_by(pid()) -> reference() | nil.
served_by(_) -> erlang:nif_error(not_loaded).

-spec untagged_inputs() -> non_neg_integer().
untagged_inputs() -> erlang:nif_error(not_loaded).

-spec opened() -> [reference()].
opened() -> erlang:nif_error(not_loaded).

-spec unschedule(reference()) -> {ok, non_neg_integer()} | failure().
unschedule(_) -> erlang:nif_error(not_loaded).

-spec open_track(reference() | atom(), map()) -> {ok, reference()} | failure().
open_track(_, _) -> erlang:nif_error(not_loaded).

-spec close_track(reference()) -> ok.
close_track(_) -> erlang:nif_error(not_loaded).

-spec hand_over_track(reference(), pid()) -> ok | failure().
hand_over_track(_, _) -> erlang:nif_error(not_loaded).

-spec kind(reference()) -> port | track | none.
kind(_) -> erlang:nif_error(not_loaded).

-spec try_send(term(), term()) -> boolean().
try_send(_, _) -> erlang:nif_error(not_loaded).

-spec gather_shorts(term()) -> {Shorts :: binary(), Rest :: term()} | nil.
gather_shorts(_) -> erlang:nif_error(not_loaded).

-spec send_shorts(reference(), Shorts :: binary()) -> acceptance().
send_shorts(_, _) -> erlang:nif_error(not_loaded).

-spec submit(reference(), [binary()], moment() | {packets, moment()}) -> acceptance().
submit(_, _, _) -> erlang:nif_error(not_loaded).

-spec submit_large(reference(), [binary()], moment() | {packets, moment()}) -> acceptance().
submit_large(_, _, _) -> erlang:nif_error(not_loaded).

-spec cancel(reference()) -> ok | failure().
cancel(_) -> erlang:nif_error(not_loaded).

-spec cancel_notes(reference()) -> ok | failure().
cancel_notes(_) -> erlang:nif_error(not_loaded).

-spec silence(reference()) -> acceptance().
silence(_) -> erlang:nif_error(not_loaded).

-spec await_room(reference(), boolean(), tag()) -> ok | failure().
await_room(_, _, _) -> erlang:nif_error(not_loaded).

-spec await_drained(reference(), timeout(), tag()) -> ok | failure().
await_drained(_, _, _) -> erlang:nif_error(not_loaded).

-spec setopts(reference(), map()) -> ok | failure().
setopts(_, _) -> erlang:nif_error(not_loaded).

-spec take(reference()) -> {ok, term(), midiio:time()} | empty | failure().
take(_) -> erlang:nif_error(not_loaded).

-spec stop_receiving(reference()) -> ok | failure().
stop_receiving(_) -> erlang:nif_error(not_loaded).

-spec await_readable(reference(), timeout(), tag()) -> ok | failure().
await_readable(_, _, _) -> erlang:nif_error(not_loaded).

-spec sysex_silence(reference(), [[byte() | any]], Age :: non_neg_integer()) ->
    non_neg_integer() | nil.
sysex_silence(_, _, _) -> erlang:nif_error(not_loaded).

-spec claim(reference(), [[byte() | any]], pos_integer() | infinity, tag()) ->
    {ok, reference()} | failure().
claim(_, _, _, _) -> erlang:nif_error(not_loaded).

-spec claim_progress(reference()) -> {Count :: non_neg_integer(), Silence :: non_neg_integer()}.
claim_progress(_) -> erlang:nif_error(not_loaded).

-spec withdraw(reference()) -> {[binary()], Incomplete :: boolean()}.
withdraw(_) -> erlang:nif_error(not_loaded).

-spec codec(atom(), binary(), term()) -> term().
codec(_, _, _) -> erlang:nif_error(not_loaded).

-spec codec_large(atom(), binary(), term()) -> term().
codec_large(_, _, _) -> erlang:nif_error(not_loaded).
