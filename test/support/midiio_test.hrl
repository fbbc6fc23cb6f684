-include_lib("eunit/include/eunit.hrl").

%% `midiio_test:cases/2' finds a module's cases by their names.
-compile([export_all, nowarn_export_all]).

-import(midiio_test, [hex/1, name/0, pair/1, pair/3, beside/2, sysex/1, numbered/1]).
-import(midiio_test, [next/0, take/1, nothing_more/1, eventually/1, now_ns/0]).

%% Long enough for an emulated machine. No test that passes waits this long.
-define(PATIENCE, 30000).

-define(await(Pattern), ?await(Pattern, true)).
-define(await(Pattern, Guard),
    (fun() ->
        receive
            Pattern = Awaited__ when Guard -> Awaited__
        after ?PATIENCE -> error({not_received, ??Pattern, midiio_test:mailbox()})
        end
    end)()
).
