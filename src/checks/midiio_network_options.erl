%% @private Validates the options of the network backends, and converts their text to binaries.
%%
%% None of them has a default here. Ports can share a listener or a session, so the native code must
%% know which options a port has really given. A secret or a password stays wrapped by
%% `midiio_secret' until `unwrap_secrets/1' is called for the NIF.
-module(midiio_network_options).

-export([is_network/1, check/3, unwrap_secrets/1]).

-define(MAX_UDP_PORT, 65535).
-define(MAX_LIST_LENGTH, 256).
-define(MAX_CREDENTIAL_BYTES, 256).

-spec is_network(midiio:backend()) -> boolean().
is_network(Backend) -> Backend =:= rtpmidi orelse Backend =:= netmidi2.

%% Returns the value in its checked form, or a description of the valid values. The description
%% completes the sentence "the option ... must be".
-spec check(midiio:backend(), atom(), term()) -> {ok, term()} | {error, unicode:chardata()}.
check(rtpmidi, udp_port, Value) ->
    udp_port(Value, ?MAX_UDP_PORT - 1, ", since the next port is used too");
check(_, udp_port, Value) ->
    udp_port(Value, ?MAX_UDP_PORT, "");
check(_, allow, Value) when Value =:= loopback; Value =:= local_network; Value =:= any ->
    {ok, Value};
check(_, allow, Value) ->
    IsRange = fun(Text) -> midiio_nif:check_address_range(Text) =:= ok end,
    text_list(
        Value,
        IsRange,
        "loopback, local_network, any, or a list of IP addresses and CIDR ranges, such as"
        " [\"192.168.1.0/24\"]"
    );
check(_, mdns, Value) when is_boolean(Value) ->
    {ok, Value};
check(_, mdns, Value) ->
    text_list(Value, fun(_) -> true end, "true, false, or a list of interface names");
check(_, Key, Value) when Key =:= journal; Key =:= fec ->
    case is_boolean(Value) of
        true -> {ok, Value};
        false -> {error, "true or false"}
    end;
check(_, secret, Value) ->
    case secret(Value) of
        error -> {error, credential_rule("a string or a binary", "or a fun that returns one")};
        Secret -> {ok, Secret}
    end;
check(_, user, Value) ->
    case user(Value) of
        {Name, Password} when Name =/= error, Password =/= error ->
            {ok, {Name, Password}};
        _ ->
            Form = "{Name, Password}, which are strings or binaries",
            {error, credential_rule(Form, "or the password is a fun that returns one")}
    end.

%% Takes checked options.
-spec unwrap_secrets(#{atom() => term()}) -> #{atom() => term()}.
unwrap_secrets(Options) -> maps:map(fun unwrap_secret/2, Options).

unwrap_secret(secret, Secret) -> midiio_secret:unwrap(Secret);
unwrap_secret(user, {Name, Password}) -> {Name, midiio_secret:unwrap(Password)};
unwrap_secret(_, Value) -> Value.

udp_port(Value, Max, _) when is_integer(Value), Value >= 0, Value =< Max -> {ok, Value};
udp_port(_, Max, Reason) -> {error, ["in 0..", integer_to_list(Max), Reason]}.

text_list(Items, IsValid, Rule) when length(Items) =< ?MAX_LIST_LENGTH ->
    Texts = lists:map(fun text/1, Items),
    case lists:all(fun(Text) -> is_binary(Text) andalso IsValid(Text) end, Texts) of
        true -> {ok, Texts};
        false -> {error, Rule}
    end;
text_list(_, _, Rule) ->
    {error, Rule}.

user({Name, Password}) -> {credential(Name), secret(Password)};
user(_) -> error.

%% A user's fun is called only here, so it can't fail later, when a supervised port reconnects. Its
%% exception is not passed on, because that may hold the secret.
secret(Value) ->
    try credential(midiio_secret:unwrap(midiio_secret:wrap(Value))) of
        error -> error;
        Text -> midiio_secret:wrap(Text)
    catch
        _:_ -> error
    end.

credential(Value) ->
    case text(Value) of
        Text when is_binary(Text), byte_size(Text) =< ?MAX_CREDENTIAL_BYTES -> Text;
        _ -> error
    end.

credential_rule(Form, Alternative) ->
    io_lib:format("~s of 1 to ~B bytes, ~s", [Form, ?MAX_CREDENTIAL_BYTES, Alternative]).

%% Returns `error' for anything but text that is not empty.
text(Value) ->
    try unicode:characters_to_binary(Value) of
        Text when is_binary(Text), Text =/= <<>> -> Text;
        _ -> error
    catch
        error:badarg -> error
    end.
