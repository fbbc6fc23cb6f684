%% @private The stubs of the NIFs in `native/midiio_nif', and the code that loads them.
%%
%% Nothing here checks its options or raises a helpful error, so users call the public modules.
%% Rustler doesn't support upgrading a library, so this is the only module that can't be reloaded.
%%
%% `docs/glossary.md' defines terms such as track, supervised port, short message and release.
-module(midiio_nif).

-export([backends/0, list_ports/2, rank_ports/3, watch/1, unwatch/1, check_address_range/1]).
-export([open/4, close/3, info/1, resource_type/1, begin_transfer/2, end_transfer/1]).
-export([relay_pid/1, supervised_port/1, count_untagged_inputs/0, owned_ports/0]).
-export([open_track/2, close_track/1, transfer_track/2]).
-export([try_send/2, pack_short_messages/1, send_short_messages/2, submit/3, submit_large/3]).
-export([unschedule/1, cancel/1, cancel_notes/1, silence/1, await_space/3, await_drained/3]).
-export([setopts/2, take_message/1, stop_receiving/1, await_readable/3, sysex_silence/3]).
-export([begin_request/4, request_progress/1, withdraw_request/1]).

-export([check_message/1, decode_message/1, encode_message/1, scan_stream/4]).
-export([join_controller/4, flush_controller/2, split_controller/1]).
-export([decode_universal/1, encode_universal/1, parse_syx/1, salvage_syx/1, parse_hex/1]).
-export([summarize_syx/2]).
-export([check_packets/1, split_packets/1, decode_packet/1, encode_packet/1]).
-export([bytes_to_packets/2, packets_to_bytes/2, sysex8_packets/3]).
-export([new_assembler/1, feed_assembler/2, reset_assembler/1]).
-export([new_translator/1, feed_translator/2, flush_translator/1, reset_translator/1]).
-export([unpack_for_output/2]).

-export([decode_song/2, encode_song/1, song_notes/1, quantize_song/2, releases_after/1]).
-export([decode_score/1, song_to_score/1, score_duration/1, score_index_at/2]).
-export([score_timeline/1, score_tempo_map/1, score_locate/2, score_merges_ports/1]).
-export([score_beat_at/2, score_time_at_beat/2, score_meter_at/2, score_next_beat/2]).
-export([score_header/1, score_track_events/4]).
-export([score_prepare/1, score_cue_index_at/2, score_cue/2]).
-export([score_select/4, selection_next/3, selection_releases/4]).
-export([chase_seek/3, chase_loop_turn/3, chase_resume/2, chase_unmute/3, chase_notes/4]).

-on_load(load/0).

-define(NO_ALSA,
    "midiio: on Linux every backend needs ALSA's library: install libasound2 (alsa-lib on Fedora,"
    " BR2_PACKAGE_ALSA_LIB in a Nerves system).\n"
).

-type failure() :: {error, midiio:reason()} | midiio_error:badarg_result().
%% After `{full, ForSysex}' nothing has been sent. Wait with `await_space/3', and try again.
%% `ForSysex' says whether that wait must also be for space for SysEx.
-type acceptance() :: ok | {full, ForSysex :: boolean()} | failure().
%% A NIF that takes a tag returns at once. Unless it returns an error, the caller later receives
%% exactly one `{Tag, ok | {error, midiio:reason()}}'. The comments below say that it "replies".
-type tag() :: reference().
-type direction() :: input | output.
%% Options that `midiio_options' has checked.
-type settings() :: #{atom() => term()}.
%% The settings that select a backend. Any others are ignored.
-type backend_settings() :: #{backend := midiio:backend(), atom() => term()}.
%% An output, a track, or the name of a supervised output on this node.
-type send_target() :: reference() | atom().
%% `check' validates the messages and sends nothing. A time schedules a single message.
-type send_time() :: now | check | midiio:time().
%% The first bytes of a SysEx.
-type pattern() :: [byte() | any].
-type score() :: midiio_score:score().
-type index() :: midiio_score:index().
%% A score, and a rule that says which of its messages one output gets.
-type selection() :: reference().
-type selector() ::
    {track, pos_integer()} | {channel, 0..15} | {port, byte()} | {device_name, binary()}.

load() ->
    case erlang:load_nif(filename:join(priv_dir(), "midiio_nif"), 0) of
        ok ->
            start();
        {error, {_, Text}} = Error ->
            explain_load_failure(Text),
            Error
    end.

explain_load_failure(Text) ->
    case string:find(Text, "libasound") of
        nomatch -> ok;
        _ -> io:put_chars(standard_error, ?NO_ALSA)
    end.

priv_dir() ->
    case code:priv_dir(midiio) of
        {error, bad_name} -> filename:join([filename:dirname(code:which(?MODULE)), "..", "priv"]);
        Dir -> Dir
    end.

%% Stops the VM from unloading the library, and starts to keep its clock aligned with the VM's.
-spec start() -> ok.
start() -> erlang:nif_error(not_loaded).

%%% Backends and the ports that they list

%% Returns every backend, whether this build includes it, and the options that only it takes.
-spec backends() ->
    [{
        Name :: atom(),
        IsBuilt :: boolean(),
        [{Option :: atom(), Default :: integer(), Min :: integer(), Max :: integer()} | atom()]
    }].
backends() -> erlang:nif_error(not_loaded).

%% Lists a backend's inputs or outputs.
-spec list_ports(Backend :: backend_settings(), Direction :: direction()) ->
    {ok, [midiio:port_info()]} | failure().
list_ports(_, _) -> erlang:nif_error(not_loaded).

%% Lists each port with how well it matches the query, or with `nil' if it doesn't match.
-spec rank_ports(
    Backend :: backend_settings(), Direction :: direction(), Query :: midiio_target:query()
) ->
    {ok, [{midiio_target:match_quality() | nil, midiio:port_info()}]} | failure().
rank_ports(_, _, _) -> erlang:nif_error(not_loaded).

%% Subscribes the caller to `midi_ports' messages, beginning with each port that exists.
-spec watch(Backend :: backend_settings()) -> ok | failure().
watch(_) -> erlang:nif_error(not_loaded).

%% Ends the caller's subscription, if it has one.
-spec unwatch(Backend :: backend_settings()) -> ok.
unwatch(_) -> erlang:nif_error(not_loaded).

%% Says whether the text is an IP address or a CIDR range.
-spec check_address_range(Text :: binary()) -> ok | error.
check_address_range(_) -> erlang:nif_error(not_loaded).

%%% Ports and their owners

%% Opens a port that the caller owns. After `opening', the caller gets `{Tag, Result}' later.
-spec open(
    Direction :: direction(), Target :: midiio_target:checked(), Settings :: settings(), Tag :: tag()
) ->
    {ok, Port :: reference()} | opening | failure().
open(_, _, _, _) -> erlang:nif_error(not_loaded).

%% Begins to close a port, and replies when it has closed. `abandoned' closes it as its owner's exit
%% would, which by default releases all of an output's notes. `orderly' releases only its tracks'.
-spec close(Port :: reference(), Mode :: orderly | abandoned, Tag :: tag()) -> ok | failure().
close(_, _, _) -> erlang:nif_error(not_loaded).

%% Describes a port or a track, even after it has closed.
-spec info(PortOrTrack :: reference()) -> #{atom() => term()} | failure().
info(_) -> erlang:nif_error(not_loaded).

%% Returns what a reference stands for on this node.
-spec resource_type(Reference :: reference()) -> port | track | none.
resource_type(_) -> erlang:nif_error(not_loaded).

%% Changes a port's owner. An input stays paused until the caller calls `end_transfer/1' or exits.
-spec begin_transfer(Port :: reference(), NewOwner :: pid()) -> ok | failure().
begin_transfer(_, _) -> erlang:nif_error(not_loaded).

%% Resumes an input that `begin_transfer/2' has paused.
-spec end_transfer(Port :: reference()) -> ok.
end_transfer(_) -> erlang:nif_error(not_loaded).

%% Returns the port's `midiio_relay' process, if it has one.
-spec relay_pid(Port :: reference()) -> pid() | nil | failure().
relay_pid(_) -> erlang:nif_error(not_loaded).

%% Returns the open port of a `midiio_port' process, if it has one.
-spec supervised_port(Server :: pid()) -> reference() | nil.
supervised_port(_) -> erlang:nif_error(not_loaded).

%% Counts the caller's inputs whose messages don't name their port.
-spec count_untagged_inputs() -> non_neg_integer().
count_untagged_inputs() -> erlang:nif_error(not_loaded).

%% Returns the caller's open ports.
-spec owned_ports() -> [reference()].
owned_ports() -> erlang:nif_error(not_loaded).

%%% Tracks, which are senders' handles on an output, and not the tracks of a song

%% Opens a track that the caller owns, on an output or on a supervised output's name.
-spec open_track(Out :: reference() | atom(), Settings :: settings()) ->
    {ok, Track :: reference()} | failure().
open_track(_, _) -> erlang:nif_error(not_loaded).

%% Closes a track, which cancels its scheduled messages and releases its notes.
-spec close_track(Track :: reference()) -> ok.
close_track(_) -> erlang:nif_error(not_loaded).

%% Changes a track's owner.
-spec transfer_track(Track :: reference(), NewOwner :: pid()) -> ok | failure().
transfer_track(_, _) -> erlang:nif_error(not_loaded).

%%% Outputs

%% The fast path for one short message. It takes any terms, and after `false' it has sent nothing.
-spec try_send(Out :: term(), Message :: term()) -> boolean().
try_send(_, _) -> erlang:nif_error(not_loaded).

%% Packs one batch from the head of a list, or returns `nil' unless its messages are all valid and
%% short.
-spec pack_short_messages(Messages :: term()) -> {Packed :: binary(), Rest :: term()} | nil.
pack_short_messages(_) -> erlang:nif_error(not_loaded).

%% Sends a batch from `pack_short_messages/1'.
-spec send_short_messages(Out :: send_target(), Packed :: binary()) -> acceptance().
send_short_messages(_, _) -> erlang:nif_error(not_loaded).

%% Sends all of a batch or none of it. With `{packets, _}' the binaries hold UMP packets.
-spec submit(
    Out :: send_target(), Batch :: [binary()], When :: send_time() | {packets, send_time()}
) ->
    acceptance().
submit(_, _, _) -> erlang:nif_error(not_loaded).

%% Like `submit/3', but on a dirty scheduler, for a large message.
-spec submit_large(
    Out :: send_target(), Batch :: [binary()], When :: send_time() | {packets, send_time()}
) ->
    acceptance().
submit_large(_, _, _) -> erlang:nif_error(not_loaded).

%% Removes the scheduled messages, and returns how many there were.
-spec unschedule(Out :: send_target()) -> {ok, Count :: non_neg_integer()} | failure().
unschedule(_) -> erlang:nif_error(not_loaded).

%% Removes the scheduled messages, and releases the notes and pedals, for `midiio:cancel/1'. It also
%% resets the controllers of a track that has `reset_controllers'.
-spec cancel(Out :: send_target()) -> ok | failure().
cancel(_) -> erlang:nif_error(not_loaded).

%% Like `cancel/1', but releases only notes and pedals, and leaves other controllers as they are.
-spec cancel_notes(Out :: send_target()) -> ok | failure().
cancel_notes(_) -> erlang:nif_error(not_loaded).

%% Sends the messages that silence every channel, for `midiio:panic/1'.
-spec silence(Out :: send_target()) -> acceptance().
silence(_) -> erlang:nif_error(not_loaded).

%% Replies when a send that returned `{full, ForSysex}' should be tried again.
-spec await_space(Out :: send_target(), ForSysex :: boolean(), Tag :: tag()) -> ok | failure().
await_space(_, _, _) -> erlang:nif_error(not_loaded).

%% Replies when everything that is queued or scheduled has been sent.
-spec await_drained(Out :: send_target(), Timeout :: timeout(), Tag :: tag()) -> ok | failure().
await_drained(_, _, _) -> erlang:nif_error(not_loaded).

%%% Inputs

%% Changes the settings that are given, and leaves the others as they are.
-spec setopts(In :: reference(), Settings :: settings()) -> ok | failure().
setopts(_, _) -> erlang:nif_error(not_loaded).

%% Removes and returns the oldest queued message.
-spec take_message(In :: reference()) -> {ok, Content :: term(), midiio:time()} | empty | failure().
take_message(_) -> erlang:nif_error(not_loaded).

%% Makes an input ignore new messages, so that its queue can be emptied before it is closed.
-spec stop_receiving(In :: reference()) -> ok | failure().
stop_receiving(_) -> erlang:nif_error(not_loaded).

%% Replies when `take_message/1' is worth calling again.
-spec await_readable(In :: reference(), Timeout :: timeout(), Tag :: tag()) -> ok | failure().
await_readable(_, _, _) -> erlang:nif_error(not_loaded).

%% Returns the milliseconds since the last byte of an unfinished SysEx, or `nil' if there is none. A
%% SysEx counts only if it may match a pattern, or began at least `MinAge' milliseconds ago.
-spec sysex_silence(In :: reference(), Patterns :: [pattern()], MinAge :: non_neg_integer()) ->
    non_neg_integer() | nil.
sysex_silence(_, _, _) -> erlang:nif_error(not_loaded).

%% Starts to collect each SysEx that matches a pattern, which the input's owner then doesn't get.
%% Replies when `Count' of them have come.
-spec begin_request(
    In :: reference(), Patterns :: [pattern()], Count :: pos_integer() | infinity, Tag :: tag()
) ->
    {ok, Request :: reference()} | failure().
begin_request(_, _, _, _) -> erlang:nif_error(not_loaded).

%% Returns how many SysEx were collected, and the milliseconds since the last one or the start.
-spec request_progress(Request :: reference()) ->
    {Count :: non_neg_integer(), Silence :: non_neg_integer()}.
request_progress(_) -> erlang:nif_error(not_loaded).

%% Ends a request, and returns the collected SysEx and whether some may be missing. A request that
%% was still waiting replies with `{error, timeout}'.
-spec withdraw_request(Request :: reference()) -> {Replies :: [binary()], Incomplete :: boolean()}.
withdraw_request(_) -> erlang:nif_error(not_loaded).

%% The codec NIFs follow. Each one moves itself to a dirty scheduler when its input is large. A
%% caller passes a result that may be a `badarg_result()' to `midiio_error:check_result/2,3'.

-spec check_message(binary()) ->
    ok | {error, {unsupported_status, byte()}} | midiio_error:badarg_result().
check_message(_) -> erlang:nif_error(not_loaded).

-spec decode_message(binary()) -> {ok, midiio_message:message()} | {error, midiio_message:reason()}.
decode_message(_) -> erlang:nif_error(not_loaded).

-spec encode_message(midiio_message:message()) -> binary() | midiio_error:badarg_result().
encode_message(_) -> erlang:nif_error(not_loaded).

%% `Expire' drops an unfinished message, for `midiio_stream:expire/1'.
-spec scan_stream(
    binary(), midiio_codec:scanner(), MaxSysex :: pos_integer(), Expire :: boolean()
) ->
    {[midiio_codec:token()], midiio_codec:scanner()}.
scan_stream(_, _, _, _) -> erlang:nif_error(not_loaded).

%% The joiner is `nil' at first. Bit N of `Pairs' is set if controller N is followed by an LSB.
%% `Consumed' says whether the message became part of a joined value.
-spec join_controller(binary(), midiio_codec:joiner() | nil, 0..15, Pairs :: non_neg_integer()) ->
    {[midiio_controller:joined()], Consumed :: boolean(), midiio_codec:joiner()}
    | midiio_error:badarg_result().
join_controller(_, _, _, _) -> erlang:nif_error(not_loaded).

-spec flush_controller(midiio_codec:joiner(), 0..15) ->
    {[midiio_controller:joined()], midiio_codec:joiner()} | midiio_error:badarg_result().
flush_controller(_, _) -> erlang:nif_error(not_loaded).

-spec split_controller(midiio_controller:joined()) ->
    [midiio_message:message()] | midiio_error:badarg_result().
split_controller(_) -> erlang:nif_error(not_loaded).

-spec decode_universal(binary()) -> {ok, midiio_sysex_universal:message()} | nomatch.
decode_universal(_) -> erlang:nif_error(not_loaded).

-spec encode_universal(midiio_sysex_universal:message()) -> binary() | midiio_error:badarg_result().
encode_universal(_) -> erlang:nif_error(not_loaded).

-spec parse_syx(binary()) -> {ok, [binary()]} | {error, midiio_sysex:damage()}.
parse_syx(_) -> erlang:nif_error(not_loaded).

-spec salvage_syx(binary()) -> {ok, [binary()], [midiio_sysex:damage()]}.
salvage_syx(_) -> erlang:nif_error(not_loaded).

%% Returns only the first messages, but counts them all.
-spec summarize_syx(binary(), MaxMessages :: non_neg_integer()) ->
    {[binary()], Count :: non_neg_integer(), Bytes :: non_neg_integer(), [midiio_sysex:damage()]}.
summarize_syx(_, _) -> erlang:nif_error(not_loaded).

-spec parse_hex(binary()) -> {ok, binary()} | {error, {bad_hex, Offset :: non_neg_integer()}}.
parse_hex(_) -> erlang:nif_error(not_loaded).

-spec check_packets(binary()) -> ok | midiio_error:badarg_result().
check_packets(_) -> erlang:nif_error(not_loaded).

-spec split_packets(binary()) ->
    {ok, [binary()]} | {error, {truncated, Offset :: non_neg_integer()}}.
split_packets(_) -> erlang:nif_error(not_loaded).

-spec decode_packet(binary()) ->
    {ok, midiio_ump:packet()}
    | {error, {truncated, Offset :: non_neg_integer()} | {wrong_length, pos_integer()}}.
decode_packet(_) -> erlang:nif_error(not_loaded).

-spec encode_packet(midiio_ump:packet()) -> binary() | midiio_error:badarg_result().
encode_packet(_) -> erlang:nif_error(not_loaded).

-spec bytes_to_packets(binary(), midiio_ump:options()) -> {binary(), [midiio:drop()]}.
bytes_to_packets(_, _) -> erlang:nif_error(not_loaded).

-spec packets_to_bytes(binary(), midiio_ump:options()) -> {[binary()], [midiio:drop()]}.
packets_to_bytes(_, _) -> erlang:nif_error(not_loaded).

-spec sysex8_packets(binary(), midiio_ump:group(), StreamId :: byte()) -> binary().
sysex8_packets(_, _, _) -> erlang:nif_error(not_loaded).

-spec new_assembler(#{
    max_streams := pos_integer(), max_sysex := pos_integer(), sysex_framing := standard | inclusive
}) -> reference().
new_assembler(_) -> erlang:nif_error(not_loaded).

-spec feed_assembler(binary(), reference()) ->
    [midiio_ump_assembler:item()] | midiio_error:badarg_result().
feed_assembler(_, _) -> erlang:nif_error(not_loaded).

-spec reset_assembler(reference()) -> [midiio:drop()] | midiio_error:badarg_result().
reset_assembler(_) -> erlang:nif_error(not_loaded).

-spec new_translator(#{protocol := midi1 | midi2}) -> reference().
new_translator(_) -> erlang:nif_error(not_loaded).

-spec feed_translator(binary(), reference()) ->
    {binary(), [midiio:drop()]} | midiio_error:badarg_result().
feed_translator(_, _) -> erlang:nif_error(not_loaded).

-spec flush_translator(reference()) -> binary() | midiio_error:badarg_result().
flush_translator(_) -> erlang:nif_error(not_loaded).

-spec reset_translator(reference()) -> [midiio:drop()] | midiio_error:badarg_result().
reset_translator(_) -> erlang:nif_error(not_loaded).

-spec unpack_for_output(binary(), Output :: reference() | atom()) ->
    {ok | packets, [binary()]} | {error, midiio:reason()} | midiio_error:badarg_result().
unpack_for_output(_, _) -> erlang:nif_error(not_loaded).

%%% Songs as terms

-spec decode_song(binary(), MaxEvents :: pos_integer()) ->
    {ok, midiio_file:song()} | {error, midiio_file:damage()}.
decode_song(_, _) -> erlang:nif_error(not_loaded).

-spec encode_song(midiio_file:song()) -> binary() | midiio_error:badarg_result().
encode_song(_) -> erlang:nif_error(not_loaded).

-spec song_notes(midiio_file:song()) -> [midiio_file:note()] | midiio_error:badarg_result().
song_notes(_) -> erlang:nif_error(not_loaded).

-spec quantize_song(midiio_file:song(), GridTicks :: pos_integer()) ->
    [midiio_file:track()] | midiio_error:badarg_result().
quantize_song(_, _) -> erlang:nif_error(not_loaded).

%% Returns the messages that end the notes and pedals which these messages leave on.
-spec releases_after([binary()]) -> [binary()].
releases_after(_) -> erlang:nif_error(not_loaded).

%%% Scores, which are songs that are kept in the NIF. Times are nanoseconds. See `midiio_score'.

-spec decode_score(binary()) ->
    {ok, score(), Warnings :: [midiio_file:damage()]} | {error, midiio_file:damage()}.
decode_score(_) -> erlang:nif_error(not_loaded).

-spec song_to_score(midiio_file:song()) -> score() | midiio_error:badarg_result().
song_to_score(_) -> erlang:nif_error(not_loaded).

-spec score_header(score()) ->
    {Format :: 0..2, Division :: pos_integer() | {smpte, pos_integer(), pos_integer()},
        Tracks :: non_neg_integer(), EndTick :: non_neg_integer()}.
score_header(_) -> erlang:nif_error(not_loaded).

%% Returns up to `Count' events of a track, after skipping `First'. Their ticks count from the start
%% of the song, also in format 2.
-spec score_track_events(
    score(), Track :: pos_integer(), First :: non_neg_integer(), Count :: pos_integer()
) -> midiio_file:track().
score_track_events(_, _, _, _) -> erlang:nif_error(not_loaded).

%% Reads the whole score once, so that no selection, chase or release has to. A score that has not
%% been prepared is prepared by its first selection.
-spec score_prepare(score()) -> ok.
score_prepare(_) -> erlang:nif_error(not_loaded).

-spec score_duration(score()) -> non_neg_integer().
score_duration(_) -> erlang:nif_error(not_loaded).

-spec score_index_at(score(), Time :: non_neg_integer()) -> index().
score_index_at(_, _) -> erlang:nif_error(not_loaded).

-spec score_timeline(score()) -> [{Time :: non_neg_integer(), binary()}].
score_timeline(_) -> erlang:nif_error(not_loaded).

-spec score_tempo_map(score()) -> [midiio_file:tempo_change()].
score_tempo_map(_) -> erlang:nif_error(not_loaded).

-spec score_locate(score(), midiio_position:native()) -> midiio_score:location() | nil.
score_locate(_, _) -> erlang:nif_error(not_loaded).

%% Whether some channel is used under two ports or two device names.
-spec score_merges_ports(score()) -> boolean().
score_merges_ports(_) -> erlang:nif_error(not_loaded).

%% A beat is a quarter note here. Past the end of the song, the last tempo goes on.
-spec score_beat_at(score(), Time :: integer()) -> float().
score_beat_at(_, _) -> erlang:nif_error(not_loaded).

-spec score_time_at_beat(score(), Beat :: float()) -> Time :: non_neg_integer().
score_time_at_beat(_, _) -> erlang:nif_error(not_loaded).

%% The beat length is the nanoseconds of a quarter note, and is never zero. The next change of tempo
%% or time signature is strictly after the time.
-spec score_meter_at(score(), Time :: integer()) ->
    {
        BeatLength :: float(),
        {Numerator :: pos_integer(), Denominator :: pos_integer()},
        NextChange :: pos_integer() | nil
    }.
score_meter_at(_, _) -> erlang:nif_error(not_loaded).

%% Returns the first whole beat of the time signature that is not before the time. The beats go on
%% past the end of the song, unless its last tempo is zero.
-spec score_next_beat(score(), Time :: integer()) ->
    {BeatTime :: non_neg_integer(), Bar :: pos_integer(), BeatInBar :: pos_integer()} | nil.
score_next_beat(_, _) -> erlang:nif_error(not_loaded).

%% The cues are the lyrics, texts and markers of all tracks, in playing order.
-spec score_cue_index_at(score(), Time :: integer()) -> CueIndex :: non_neg_integer().
score_cue_index_at(_, _) -> erlang:nif_error(not_loaded).

-spec score_cue(score(), CueIndex :: non_neg_integer()) ->
    {Time :: non_neg_integer(), lyric | text | marker, binary()} | nil.
score_cue(_, _) -> erlang:nif_error(not_loaded).

%% The first route that matches a message gives its output, and the other messages go to output 0.
-spec score_select(
    score(),
    Routes :: [{selector(), Output :: non_neg_integer()}],
    Output :: non_neg_integer() | all,
    Muted :: [pos_integer() | {channel, 0..15}]
) -> selection().
score_select(_, _, _, _) -> erlang:nif_error(not_loaded).

%% Returns the first selected message from the index on, which must be less than `End'. It gives up
%% after a bounded number of messages, and then returns the time of the last one that it passed.
-spec selection_next(selection(), index(), End :: index()) ->
    {message, index(), Time :: non_neg_integer(), binary()}
    | {skipped, Next :: index(), Time :: non_neg_integer()}.
selection_next(_, _, _) -> erlang:nif_error(not_loaded).

%% Returns the messages that end what the selection holds just before the index, apart from what
%% `Except' holds too. `everything' adds the bend, the modulation and the like.
-spec selection_releases(
    selection(), Except :: selection() | nil, index(), notes_and_pedals | everything
) -> [binary()].
selection_releases(_, _, _, _) -> erlang:nif_error(not_loaded).

%% A chase is the messages that give a synth the programs, controllers and SysEx of a position.
%% This one is for a jump to the index. The history says what the synth has already received.
-spec chase_seek(selection(), index(), History :: nothing | {up_to, index()} | unknown) ->
    {Resets :: [binary()], Settings :: [binary()]}.
chase_seek(_, _, _) -> erlang:nif_error(not_loaded).

%% Returns the chase for going from the end of a loop back to its start, at the time `From'.
-spec chase_loop_turn(selection(), From :: non_neg_integer(), End :: index()) -> [binary()].
chase_loop_turn(_, _, _) -> erlang:nif_error(not_loaded).

%% Returns the messages that restore the pedals and controllers which a pause has released.
-spec chase_resume(selection(), index()) -> [binary()].
chase_resume(_, _) -> erlang:nif_error(not_loaded).

%% Returns the settings and SysEx before the index that only `After' has, without any resets.
-spec chase_unmute(Before :: selection(), After :: selection(), index()) -> [binary()].
chase_unmute(_, _, _) -> erlang:nif_error(not_loaded).

%% Returns the note-ons of the notes that began before the index and are still held after the time.
%% The messages of `Except' are left out.
-spec chase_notes(selection(), Except :: selection() | nil, index(), Time :: integer()) ->
    [binary()].
chase_notes(_, _, _, _) -> erlang:nif_error(not_loaded).
