%% @private Limits how many lines one source may log. It is pure, and takes the time in milliseconds.
%%
%% A period begins with a line, and allows a burst of them. The rest are omitted, and when the
%% period ends the caller logs one summary of them. The period after a summary allows no lines, so a
%% fault that lasts costs one line in each period. A whole period without lines restores the burst.
-module(midiio_log_limiter).

-export([new/0, admit/3, summarise/2]).

-export_type([limiter/0]).

-define(PERIOD_MS, 60000).
-define(BURST, 10).

-record(limiter, {
    period_end = none :: integer() | none,
    allowance = 0 :: non_neg_integer(),
    omitted = none :: {Count :: pos_integer(), LastLine :: term()} | none
}).

-opaque limiter() :: #limiter{}.

-spec new() -> limiter().
new() -> #limiter{}.

%% Decides whether to log a line. The first line that is omitted gives `{omit, Delay}', and the
%% caller must call `summarise/2' after that delay. So no timer runs unless something is omitted.
-spec admit(Line :: term(), Now :: integer(), limiter()) ->
    {log | omit | {omit, Delay :: pos_integer()}, limiter()}.
admit(Line, _, #limiter{omitted = {Count, _}} = Limiter) ->
    {omit, Limiter#limiter{omitted = {Count + 1, Line}}};
admit(_, Now, #limiter{period_end = End}) when End =:= none; Now >= End ->
    {log, #limiter{period_end = Now + ?PERIOD_MS, allowance = ?BURST - 1}};
admit(Line, Now, #limiter{period_end = End, allowance = 0} = Limiter) ->
    {{omit, End - Now}, Limiter#limiter{omitted = {1, Line}}};
admit(_, _, #limiter{allowance = Allowance} = Limiter) ->
    {log, Limiter#limiter{allowance = Allowance - 1}}.

%% Returns how many lines have been omitted since the last summary, and the last of them.
-spec summarise(Now :: integer(), limiter()) ->
    {{Count :: pos_integer(), LastLine :: term()} | none, limiter()}.
summarise(_, #limiter{omitted = none} = Limiter) -> {none, Limiter};
summarise(Now, #limiter{omitted = Omitted}) -> {Omitted, #limiter{period_end = Now + ?PERIOD_MS}}.
