%% The constants that the modules of the transport share.

%% A tick is one Clock message, and a beat is a quarter note.
-define(TICKS_PER_BEAT, 24).
-define(SIXTEENTHS_PER_BEAT, 4).
-define(TICKS_PER_SIXTEENTH, (?TICKS_PER_BEAT div ?SIXTEENTHS_PER_BEAT)).
-define(NS_PER_MINUTE, 60.0e9).

%% Status bytes.
-define(SYSEX_START, 16#F0).
-define(SONG_POSITION, 16#F2).
-define(CLOCK, 16#F8).
-define(START, 16#FA).
-define(CONTINUE, 16#FB).
-define(STOP, 16#FC).

%% A Start or a Continue is sent this long before its first tick.
-define(START_LEAD_NS, 2000000).
%% Whoever learns of a start within this time still plays from that start, and catches up. After
%% that, it joins the song at the present place.
-define(MAX_CATCH_UP_NS, 250000000).
%% An output that rejoins begins at least this far ahead, so that its first messages are not late.
-define(REJOIN_DELAY_NS, 10000000).
