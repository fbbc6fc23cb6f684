%% For the public modules. Their help is written here once: the Elixir modules and
%% docs/reference.md take theirs from these macros' strings.
-if(?OTP_RELEASE >= 27).
-define(MODULEDOC(Text), -moduledoc(Text)).
-define(DOC(Text), -doc(Text)).
-else.
%% An attribute that does nothing, and that older compilers allow between functions.
-define(MODULEDOC(Text), -compile([])).
-define(DOC(Text), -compile([])).
-endif.

%% Raises a `badarg' from the checks again as this function's own, blaming the right argument.
-define(BLAMING(Arguments, Work),
    try
        Work
    catch
        error:badarg:Stack__ ->
            erlang:error(badarg, Arguments, midiio_error:blame(Arguments, Stack__))
    end
).
