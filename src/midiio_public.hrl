%% These macros are shared by the public modules.

%% ?MODULEDOC and ?DOC hold the documentation for Erlang users. scripts/reference.exs reads their
%% strings for docs/reference.md. It expects each ?DOC to begin a line, and to be followed directly
%% by the function's -spec.
-if(?OTP_RELEASE >= 27).
-define(MODULEDOC(Text), -moduledoc(Text)).
-define(DOC(Text), -doc(Text)).
-else.
%% Older compilers have no -doc. An empty -compile does nothing, and is allowed between functions.
-define(MODULEDOC(Text), -compile([])).
-define(DOC(Text), -compile([])).
-endif.

%% Evaluates `Work', the body of a public function whose arguments are `Arguments'. If a check
%% inside it raises `badarg', the error is raised again from the public function. The shell then
%% shows the user's own call without its secrets, and names the argument that was wrong.
-define(BLAMING(Arguments, Work),
    try
        Work
    catch
        error:badarg:Stack__ ->
            erlang:error(
                badarg, midiio_redaction:term(Arguments), midiio_error:blame(Arguments, Stack__)
            )
    end
).
