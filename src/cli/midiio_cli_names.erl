%% @private The names that the MIDI standards give to programs and to manufacturers' ids.
-module(midiio_cli_names).

-export([program/2, manufacturer/1, drum_channel/0]).

%% General MIDI keeps channel 10 for drums.
-spec drum_channel() -> midiio_message:channel().
drum_channel() -> 9.

%% Returns the General MIDI name of a program. On the drum channel a program selects a kit.
-spec program(midiio_message:channel(), 0..127) -> string().
program(Channel, Program) ->
    case drum_channel() of
        Channel -> "drums";
        _ -> element(Program + 1, programs())
    end.

programs() ->
    {
        "Acoustic Grand Piano", "Bright Acoustic Piano", "Electric Grand Piano", "Honky-tonk Piano",
        "Electric Piano 1", "Electric Piano 2", "Harpsichord", "Clavi",
        "Celesta", "Glockenspiel", "Music Box", "Vibraphone",
        "Marimba", "Xylophone", "Tubular Bells", "Dulcimer",
        "Drawbar Organ", "Percussive Organ", "Rock Organ", "Church Organ",
        "Reed Organ", "Accordion", "Harmonica", "Tango Accordion",
        "Nylon Guitar", "Steel Guitar", "Jazz Guitar", "Clean Guitar",
        "Muted Guitar", "Overdriven Guitar", "Distortion Guitar", "Guitar Harmonics",
        "Acoustic Bass", "Fingered Bass", "Picked Bass", "Fretless Bass",
        "Slap Bass 1", "Slap Bass 2", "Synth Bass 1", "Synth Bass 2",
        "Violin", "Viola", "Cello", "Contrabass",
        "Tremolo Strings", "Pizzicato Strings", "Orchestral Harp", "Timpani",
        "String Ensemble 1", "String Ensemble 2", "Synth Strings 1", "Synth Strings 2",
        "Choir Aahs", "Voice Oohs", "Synth Voice", "Orchestra Hit",
        "Trumpet", "Trombone", "Tuba", "Muted Trumpet",
        "French Horn", "Brass Section", "Synth Brass 1", "Synth Brass 2",
        "Soprano Sax", "Alto Sax", "Tenor Sax", "Baritone Sax",
        "Oboe", "English Horn", "Bassoon", "Clarinet",
        "Piccolo", "Flute", "Recorder", "Pan Flute",
        "Blown Bottle", "Shakuhachi", "Whistle", "Ocarina",
        "Square Lead", "Sawtooth Lead", "Calliope Lead", "Chiff Lead",
        "Charang Lead", "Voice Lead", "Fifths Lead", "Bass and Lead",
        "New Age Pad", "Warm Pad", "Polysynth Pad", "Choir Pad",
        "Bowed Pad", "Metallic Pad", "Halo Pad", "Sweep Pad",
        "Rain", "Soundtrack", "Crystal", "Atmosphere",
        "Brightness", "Goblins", "Echoes", "Sci-fi",
        "Sitar", "Banjo", "Shamisen", "Koto",
        "Kalimba", "Bagpipe", "Fiddle", "Shanai",
        "Tinkle Bell", "Agogo", "Steel Drums", "Woodblock",
        "Taiko Drum", "Melodic Tom", "Synth Drum", "Reverse Cymbal",
        "Guitar Fret Noise", "Breath Noise", "Seashore", "Bird Tweet",
        "Telephone Ring", "Helicopter", "Applause", "Gunshot"
    }.

%% Knows the reserved ids, and the best-known manufacturers among the many hundreds that have one.
-spec manufacturer(binary()) -> {ok, string()} | error.
manufacturer(Id) ->
    maps:find(Id, #{
        <<16#01>> => "Sequential",
        <<16#04>> => "Moog",
        <<16#06>> => "Lexicon",
        <<16#07>> => "Kurzweil",
        <<16#0F>> => "Ensoniq",
        <<16#10>> => "Oberheim",
        <<16#18>> => "E-mu",
        <<16#1C>> => "Eventide",
        <<16#29>> => "PPG",
        <<16#33>> => "Clavia",
        <<16#3E>> => "Waldorf",
        <<16#3F>> => "Quasimidi",
        <<16#40>> => "Kawai",
        <<16#41>> => "Roland",
        <<16#42>> => "Korg",
        <<16#43>> => "Yamaha",
        <<16#44>> => "Casio",
        <<16#47>> => "Akai",
        <<16#52>> => "Zoom",
        <<16#7D>> => "non-commercial",
        <<16#7E>> => "universal",
        <<16#7F>> => "universal real-time",
        <<0, 16#00, 16#0E>> => "Alesis",
        <<0, 16#00, 16#1B>> => "Peavey",
        <<0, 16#00, 16#3B>> => "MOTU",
        <<0, 16#20, 16#1F>> => "TC Electronic",
        <<0, 16#20, 16#20>> => "Doepfer",
        <<0, 16#20, 16#29>> => "Novation",
        <<0, 16#20, 16#32>> => "Behringer",
        <<0, 16#20, 16#33>> => "Access",
        <<0, 16#20, 16#3C>> => "Elektron",
        <<0, 16#20, 16#6B>> => "Arturia",
        <<0, 16#20, 16#76>> => "Teenage Engineering",
        <<0, 16#21, 16#09>> => "Native Instruments",
        <<0, 16#21, 16#10>> => "ROLI",
        <<0, 16#21, 16#1D>> => "Ableton"
    }).
