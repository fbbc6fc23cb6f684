%% @private A target in the form that the NIF takes, where the rules for matching are.
-module(midiio_target).

-export([check/1]).

-export_type([checked/0, wanted/0, closeness/0]).

-type closeness() :: exact | whole | ending | part.
%% An id, a device's facts, and a name under the loosest closeness that will do.
-type wanted() :: #{atom() => binary() | 0..65535 | midi1 | ump}.
-type checked() :: {virtual, binary()} | wanted().

-define(FACTS, [manufacturer, product, serial, socket, vendor_id, product_id]).

-spec check(term()) -> checked().
check(#{id := Id, name := Name} = Listed) ->
    Device = device(maps:get(device, Listed, #{})),
    Device#{id => midiio_argument:name(Id), exact => listed_name(Name)};
check({virtual, Name}) ->
    {virtual, midiio_argument:name(Name)};
check({id, Id}) ->
    #{id => midiio_argument:name(Id)};
check({device, #{name := Name} = Facts}) ->
    (device(maps:remove(name, Facts)))#{part => midiio_argument:name(Name)};
check({device, Facts}) when Facts =/= #{} ->
    device(Facts);
check(Name) when is_binary(Name); is_list(Name) ->
    #{part => midiio_argument:name(Name)};
check(Other) ->
    midiio_error:badarg(
        Other, <<"a target is a name, a listed port, {id, Id}, {device, Facts} or {virtual, Name}">>
    ).

listed_name(<<>>) -> <<>>;
listed_name(Name) -> midiio_argument:name(Name).

device(#{} = Facts) -> maps:map(fun fact/2, Facts);
device(Other) -> midiio_error:badarg(Other, <<"a device's facts are a map">>).

fact(Key, Id) when Key =:= vendor_id; Key =:= product_id ->
    (is_integer(Id) andalso Id >= 0 andalso Id =< 65535) orelse
        midiio_error:badarg(#{Key => Id}, "a device's ~s is in 0..65535", [Key]),
    Id;
fact(Key, Text) ->
    lists:member(Key, ?FACTS) orelse
        midiio_error:badarg(#{Key => Text}, "a device has no ~0tP; its facts are ~w", [
            Key, 5, [name | ?FACTS]
        ]),
    midiio_argument:name(Text).
