%% @private Validates a target, which says what port to open, and converts it to the form that the
%% NIFs take. The rules that match a target against the available ports are in the native code.
%% A listed port is a map from `midiio:inputs/0' or `midiio:outputs/0'. docs/glossary.md defines
%% the other terms, such as a device's socket.
-module(midiio_target).

-export([check/1]).

-export_type([checked/0, query/0, match_quality/0]).

%% How well a name matches a port's name, from the best to the worst: it is the listed name
%% (`exact'), another complete form such as the name without its client (`whole'), all that follows
%% a colon (`ending'), or a substring in any letter case (`part').
-type match_quality() :: exact | whole | ending | part.
%% Describes an existing port by any of an `id', the properties of its device, and a name. The key
%% of the name is the worst `match_quality()' that is acceptable, as in `#{part => Name}'.
%% `midiio_device_finder' adds the key `wire', whose value is `midi1' or `ump'.
-type query() :: #{atom() => binary() | 0..65535 | midi1 | ump}.
-type checked() :: {virtual, binary()} | query().

-define(DEVICE_KEYS, [manufacturer, product, serial, socket, vendor_id, product_id]).
-define(MAX_USB_ID, 16#FFFF).

-spec check(term()) -> checked().
check(#{id := Id, name := Name} = PortInfo) ->
    Device = device(maps:get(device, PortInfo, #{})),
    Device#{id => midiio_argument:name(Id), exact => listed_name(Name)};
check({virtual, Name}) ->
    {virtual, midiio_argument:name(Name)};
check({id, Id}) ->
    #{id => midiio_argument:name(Id)};
check({device, #{name := Name} = Properties}) ->
    (device(maps:remove(name, Properties)))#{part => midiio_argument:name(Name)};
check({device, Properties}) when Properties =/= #{} ->
    device(Properties);
check(Name) when is_binary(Name); is_list(Name) ->
    #{part => midiio_argument:name(Name)};
check(Other) ->
    midiio_error:badarg(
        Other, <<"a target is a name, a listed port, {id, Id}, {device, Facts} or {virtual, Name}">>
    ).

%% A user may not give an empty name, but a listed port may have one.
listed_name(<<>>) -> <<>>;
listed_name(Name) -> midiio_argument:name(Name).

%% The error messages call a device's properties its facts.
device(#{} = Properties) -> maps:map(fun device_property/2, Properties);
device(Other) -> midiio_error:badarg(Other, <<"a device's facts are a map">>).

device_property(Key, Id) when Key =:= vendor_id; Key =:= product_id ->
    case is_integer(Id) andalso Id >= 0 andalso Id =< ?MAX_USB_ID of
        true -> Id;
        false -> midiio_error:badarg(#{Key => Id}, "a device's ~s is in 0..~B", [Key, ?MAX_USB_ID])
    end;
device_property(Key, Text) ->
    case lists:member(Key, ?DEVICE_KEYS) of
        true ->
            midiio_argument:name(Text);
        false ->
            Format = "a device has no ~0tP; its facts are ~w",
            midiio_error:badarg(#{Key => Text}, Format, [Key, 5, [name | ?DEVICE_KEYS]])
    end.
