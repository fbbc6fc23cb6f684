%% @private Runs one of the core's codecs, on a dirty scheduler when the work is large.
-module(midiio_codec).

-export([run/2, run/3, encode/2, message/1]).

%% The bytes of what stands for one message. Given bytes are not checked here.
-spec message(term()) -> binary().
message(Term) when is_tuple(Term); is_atom(Term) -> encode(encode, Term);
message(Bytes) -> midiio_argument:bytes(Bytes).

-spec run(atom(), iodata()) -> term().
run(Job, Data) -> run(Job, Data, none).

-spec run(atom(), iodata(), term()) -> term().
run(Job, Data, Argument) ->
    midiio_error:checked(call(Job, midiio_argument:bytes(Data), Argument), Argument, Data).

-spec encode(atom(), term()) -> term().
encode(Job, Term) ->
    midiio_error:checked(call(Job, payload(Term), Term), Term).

call(Job, Bytes, Argument) ->
    case midiio_nif:codec(Job, Bytes, Argument) of
        large -> midiio_nif:codec_large(Job, Bytes, Argument);
        Result -> Result
    end.

%% The part of a term that can make its encoding take long.
payload({sysex, Payload}) when is_binary(Payload) -> Payload;
payload({_, _, {sysex, Payload}}) when is_binary(Payload) -> Payload;
payload({identity_reply, _, #{version := Version}}) when is_binary(Version) -> Version;
payload(_) -> <<>>.
