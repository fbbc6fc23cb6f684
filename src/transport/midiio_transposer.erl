%% @private Transposes the notes of a song. It remembers how far each held note was moved, so that
%% the note ends at the pitch at which it began, even if the transposition has changed since.
-module(midiio_transposer).

-export([new/0, transpose/3, note_offs/1]).

-export_type([transposer/0]).

%% The high halves of status bytes.
-define(NOTE_OFF, 16#8).
-define(NOTE_ON, 16#9).
-define(POLY_PRESSURE, 16#A).
-define(CONTROL_CHANGE, 16#B).
%% The value of this controller is the key from which the next note glides.
-define(PORTAMENTO_CONTROL, 84).
%% General MIDI's drum channel, on which each key is another instrument.
-define(DRUM_CHANNEL, 9).
-define(MAX_KEY, 127).

%% For each written key that is held: how far it was moved, and how many note-offs it awaits.
-opaque transposer() :: #{{Channel :: 0..15, Key :: 0..127} => {integer(), pos_integer()}}.

-spec new() -> transposer().
new() -> #{}.

%% Returns a note-off for each key that is held.
-spec note_offs(transposer()) -> [binary()].
note_offs(Held) ->
    [
        NoteOff
     || {{Channel, Key}, {Distance, _}} <- lists:sort(maps:to_list(Held)),
        {ok, NoteOff, _} <- [move(<<?NOTE_OFF:4, Channel:4, Key, 0>>, Distance, Held)]
    ].

%% After `note_off_first', send that note-off and then call this again with the same message.
-spec transpose(binary(), integer(), transposer()) ->
    {ok | note_off_first, binary(), transposer()} | {out_of_range, transposer()}.
transpose(<<_:4, ?DRUM_CHANNEL:4, _, _>> = Message, Semitones, Held) when Semitones =/= 0 ->
    transpose(Message, 0, Held);
transpose(<<?NOTE_ON:4, Channel:4, Key, Velocity>> = Message, Semitones, Held) when Velocity > 0 ->
    case maps:get({Channel, Key}, Held, {Semitones, 0}) of
        {Semitones, Count} ->
            move(Message, Semitones, Held#{{Channel, Key} => {Semitones, Count + 1}});
        {Earlier, _} ->
            %% The song's note-offs could not tell the two pitches apart, so the old one ends now.
            NoteOff = <<?NOTE_OFF:4, Channel:4, Key, 0>>,
            case move(NoteOff, Earlier, count_down(Channel, Key, Held)) of
                {ok, Moved, Fewer} -> {note_off_first, Moved, Fewer};
                {out_of_range, Fewer} -> transpose(Message, Semitones, Fewer)
            end
    end;
transpose(<<Kind:4, Channel:4, Key, _>> = Message, Semitones, Held) when
    Kind =:= ?NOTE_OFF; Kind =:= ?NOTE_ON
->
    move(Message, distance(Channel, Key, Semitones, Held), count_down(Channel, Key, Held));
transpose(<<?POLY_PRESSURE:4, Channel:4, Key, _>> = Message, Semitones, Held) ->
    move(Message, distance(Channel, Key, Semitones, Held), Held);
transpose(<<?CONTROL_CHANGE:4, Channel:4, ?PORTAMENTO_CONTROL, Key>>, Semitones, Held) ->
    Moved = max(0, min(?MAX_KEY, Key + Semitones)),
    {ok, <<?CONTROL_CHANGE:4, Channel:4, ?PORTAMENTO_CONTROL, Moved>>, Held};
transpose(Message, _, Held) ->
    {ok, Message, Held}.

distance(Channel, Key, Semitones, Held) ->
    {Distance, _} = maps:get({Channel, Key}, Held, {Semitones, 0}),
    Distance.

count_down(Channel, Key, Held) ->
    case Held of
        #{{Channel, Key} := {Distance, Count}} when Count > 1 ->
            Held#{{Channel, Key} := {Distance, Count - 1}};
        #{} ->
            maps:remove({Channel, Key}, Held)
    end.

move(Message, 0, Held) ->
    {ok, Message, Held};
move(<<Status, Key, Value>>, Semitones, Held) ->
    case Key + Semitones of
        Moved when Moved >= 0, Moved =< ?MAX_KEY -> {ok, <<Status, Moved, Value>>, Held};
        _ -> {out_of_range, Held}
    end.
