%% @private The notes that a supervised output has left on in a device that went away, for the
%% option `release_on_reconnect'. There are at most 128 for each of the 16 channels.
-module(midiio_hanging_notes).

-export([after_loss/2, releases/1]).

-export_type([notes/0]).

-type notes() :: ordsets:ordset({Channel :: 0..15, Note :: 0..127}).

-define(SUSTAIN, 64).
-define(SOSTENUTO, 66).
-define(HOLD_2, 69).

%% Returns the notes to release at the next connection, given the `midiio:info/1' of the port that
%% has lost its device, and the notes whose release was sent to that port when it opened. Those are
%% kept if the device went again before their release had been written, as with a loose plug.
-spec after_loss(#{atom() => term()}, notes()) -> notes().
after_loss(#{sounding := Sounding, messages := Written}, Earlier) ->
    case Written < length(releases(Earlier)) of
        true -> ordsets:union(Earlier, Sounding);
        false -> Sounding
    end.

%% Returns the messages that end the notes. A port doesn't report which pedals are down, so all that
%% can hold a note are lifted on the notes' channels.
-spec releases(notes()) -> [midiio_message:message()].
releases(Notes) ->
    Channels = lists:usort([Channel || {Channel, _} <- Notes]),
    NoteOffs = [{note_off, Channel, Note, 0} || {Channel, Note} <- Notes],
    PedalsUp = [
        {control_change, Channel, Pedal, 0}
     || Channel <- Channels, Pedal <- [?SUSTAIN, ?SOSTENUTO, ?HOLD_2]
    ],
    NoteOffs ++ PedalsUp.
