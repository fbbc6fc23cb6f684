%% @private The behaviour of a sequence, which yields the messages for one output in the order of
%% their times. There are three: a song, MIDI clock, and the messages of `send_at_beat/4'.
%%
%% A sequence's state is a cursor, which is a plain value. `midiio_scheduler' keeps the cursor that
%% followed each scheduled message, so it can go back to any message that has not been sent.
-module(midiio_sequence).

-export_type([cursor/0, step/0, action/0]).

-type cursor() :: term().
-type step() ::
    %% The message must be sent `LeadTime' nanoseconds before `Time', and later ones must wait for
    %% that long even if it is late. This gives a synth time to recover from a reset.
    {message, Time :: midiio:time(), LeadTime :: non_neg_integer(), binary(), cursor()}
    %% The cursor has moved up to `Time' without a message. The report is for the server.
    | {skip, Time :: midiio:time(), cursor()}
    | {skip, Time :: midiio:time(), Report :: term(), cursor()}
    %% Nothing is to be sent until the plan changes.
    | idle
    | {finished, EndTime :: midiio:time()}.
%% What must be done at once, before the next message is scheduled.
-type action() :: {release, notes | everything} | {send, [binary()]} | {report, term()}.

-callback next(midiio_plan:plan(), cursor()) -> step().

%% Adapts the cursor to a new plan. The cursor is at the first message that has not been sent.
-callback change_plan(Now :: midiio:time(), midiio_plan:plan(), cursor()) -> {[action()], cursor()}.

%% Goes on from the present after the receiver has missed messages. No note is sounding, and the
%% plan may have changed since the cursor last saw one.
-callback rejoin(Now :: midiio:time(), midiio_plan:plan(), cursor()) -> {[action()], cursor()}.
