%% Every test module includes this file. It imports the common helpers from `midiio_test', and
%% defines the macros for waiting.
-include_lib("eunit/include/eunit.hrl").

%% `midiio_test:cases/2' finds a module's cases among its exports.
-compile([export_all, nowarn_export_all]).

-import(midiio_test, [open_pair/1, open_pair/3, open_another/2, unique_name/0]).
-import(midiio_test, [hex/1, sysex/1, numbered_message/1]).
-import(midiio_test, [next_message/0, take_midi/1, assert_no_more/1, eventually/1, now_ns/0]).

%% The time-out of every wait, in milliseconds. It is long enough for an emulated machine, and a
%% test that passes never waits this long.
-define(TIMEOUT, 30000).

%% Receives and returns the first message that matches, and leaves the others in the mailbox.
-define(await(Pattern), ?await(Pattern, true)).
-define(await(Pattern, Guard),
    (fun() ->
        receive
            Pattern = Awaited__ when Guard -> Awaited__
        after ?TIMEOUT -> error({not_received, ??Pattern, midiio_test:flush_mailbox()})
        end
    end)()
).
