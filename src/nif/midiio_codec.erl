%% @private Helpers for the codec NIFs in `midiio_nif', and the types of the state that those NIFs
%% hand back to Erlang between calls.
-module(midiio_codec).

-export([message/1, check_message/1, check_packets/1, unpack_for_output/2]).

-export_type([scanner/0, token/0, joiner/0]).

%% The state of the scanner behind `midiio_stream'. Only the NIF interprets it.
-type scanner() ::
    {Tag :: byte(), Status :: byte(), FirstData :: byte(), SysexLength :: non_neg_integer()}.
%% The scanner returns a short message as a binary, and a SysEx as parts followed by `complete'.
-type token() :: binary() | {part, binary()} | complete | midiio:drop().
%% One channel's state in `midiio_controller', which joins control changes into 14-bit values, RPNs
%% and NRPNs. Only the NIF interprets it.
-type joiner() :: {boolean(), parameter(), parameter(), binary(), byte() | nil}.
-type parameter() :: {Msb :: byte() | nil, Lsb :: byte() | nil}.

%% Converts a message that is given as a term or as iodata to a binary. An invalid term raises
%% `badarg', but iodata is only flattened, so the caller must still validate the bytes.
-spec message(term()) -> binary().
message(Term) when is_tuple(Term); is_atom(Term) ->
    midiio_error:check_result(midiio_nif:encode_message(Term), Term);
message(Bytes) ->
    midiio_argument:bytes(Bytes).

%% Validates one message as a send would. Malformed bytes raise `badarg'.
-spec check_message(binary()) -> ok | {error, {unsupported_status, byte()}}.
check_message(Bytes) ->
    midiio_error:check_result(midiio_nif:check_message(Bytes), Bytes).

%% Raises `badarg' unless the data consists of whole Universal MIDI Packets (UMP).
-spec check_packets(term()) -> ok.
check_packets(Packets) ->
    midiio_error:check_result(midiio_nif:check_packets(midiio_argument:bytes(Packets)), Packets).

%% Converts packets to the messages that an output sends. The tag is `packets' if the output carries
%% UMP, and `ok' if the messages are MIDI 1.0 bytes.
-spec unpack_for_output(term(), reference() | atom()) ->
    {ok | packets, [binary()]} | {error, midiio:reason()}.
unpack_for_output(Packets, Output) ->
    Result = midiio_nif:unpack_for_output(midiio_argument:bytes(Packets), Output),
    midiio_error:check_result(Result, Output, Packets).
