%% @private Joins the syllables of a song's lyrics into lines, for `play --lyrics'.
%%
%% In lyric events, a carriage return or a line feed ends a line. Karaoke (.kar) files have text
%% events instead, and begin each line with a slash or a backslash. Many files have the same words
%% in both forms, so only the form that comes first is used.
-module(midiio_cli_lyrics).

-export([new/0, add/2, unfinished_line/1]).

-export_type([lyrics/0]).

%% Some songs mark no lines. A line is ended at the first gap between words after this many
%% characters, or if there is no gap, after twice as many.
-define(LINE_CHARS, 40).
-define(MAX_EVENT_CHARS, 1000).

-record(lyrics, {
    source = unknown :: lyric | text | unknown,
    %% It is already escaped.
    line = <<>> :: binary()
}).

-opaque lyrics() :: #lyrics{}.

-spec new() -> lyrics().
new() -> #lyrics{}.

%% Returns the lines that the event has completed.
-spec add({lyric | text, binary()}, lyrics()) -> {[binary()], lyrics()}.
add({Kind, Text} = Event, #lyrics{source = unknown} = Lyrics) ->
    case Kind =:= lyric orelse mark_line(Text) =/= Text of
        true -> add(Event, Lyrics#lyrics{source = Kind});
        false -> {[], Lyrics}
    end;
add({Kind, Text}, #lyrics{source = Kind, line = Line} = Lyrics) ->
    Pieces = binary:split(mark_line(Text), [<<"\r">>, <<"\n">>], [global]),
    [First | Rest] = [midiio_cli_text:shorten(Piece, ?MAX_EVENT_CHARS) || Piece <- Pieces],
    Lines = append(Line, First) ++ Rest,
    Completed = [string:trim(Each) || Each <- lists:droplast(Lines)],
    {[Each || Each <- Completed, Each =/= <<>>], Lyrics#lyrics{line = lists:last(Lines)}};
add(_, Lyrics) ->
    {[], Lyrics}.

-spec unfinished_line(lyrics()) -> binary().
unfinished_line(#lyrics{line = Line}) -> string:trim(Line).

mark_line(<<Mark, Rest/binary>>) when Mark =:= $/; Mark =:= $\\ -> <<$\n, Rest/binary>>;
mark_line(Text) -> Text.

append(Line, Syllable) ->
    Length = length(unicode:characters_to_list(Line)),
    case Length >= ?LINE_CHARS andalso (is_gap(Line, Syllable) orelse Length >= 2 * ?LINE_CHARS) of
        true -> [Line, Syllable];
        false -> [<<Line/binary, Syllable/binary>>]
    end.

is_gap(_, <<$\s, _/binary>>) -> true;
is_gap(Line, _) -> binary:last(Line) =:= $\s.
