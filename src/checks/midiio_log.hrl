%% Logs a report through `midiio_log'. `Event' is an atom that names what happened, `Fields' is a
%% map of its details, and the format and its arguments say the same to a person. It is a macro so
%% that `logger:set_module_level/2' works on the module that logs.
%%
%%     ?LOG_EVENT(warning, disconnected, #{port => Name}, "port ~tp has lost its device", [Name])
-define(LOG_EVENT(Level, Event, Fields, Format, Arguments),
    midiio_log:log(Level, Event, Fields, Format, Arguments, #{
        mfa => {?MODULE, ?FUNCTION_NAME, ?FUNCTION_ARITY}, file => ?FILE, line => ?LINE
    })
).
