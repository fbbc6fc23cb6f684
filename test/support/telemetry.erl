%% Stands in for the `telemetry' library, which midiio doesn't depend on. Like the real module, it
%% is loaded only when something listens.
-module(telemetry).

-export([record/1, execute/3]).

%% Runs `Work'. Meanwhile each event is sent to the caller as
%% `{telemetry, Name, Measurements, Metadata}'.
record(Work) ->
    true = register(?MODULE, self()),
    try
        Work()
    after
        unregister(?MODULE)
    end.

%% Without a listener this raises `badarg', as older releases of the library do while their
%% application isn't running.
execute([_ | _] = Name, #{} = Measurements, #{} = Metadata) ->
    ?MODULE ! {telemetry, Name, Measurements, Metadata},
    ok.
