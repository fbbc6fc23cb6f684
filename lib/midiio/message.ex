defmodule Midiio.Message do
  @moduledoc """
  MIDI 1.0 messages as tuples and atoms, and their conversion to and from bytes.

  You can send these terms to any output, and an input delivers them if you open it with
  `decode: true`. So you need the functions here only for bytes that come from elsewhere.

      iex> Midiio.Message.decode!(<<0x90, 60, 100>>)
      {:note_on, 0, 60, 100}

  ## Messages

  Channels are `0..15`. All other fields are `0..127`, unless the list gives a range.

    * `{:note_on, channel, note, velocity}` and `{:note_off, channel, note, velocity}` - middle C
      is 60.
    * `{:poly_pressure, channel, note, value}`
    * `{:control_change, channel, controller, value}` - the sustain pedal is controller 64.
    * `{:program_change, channel, program}`
    * `{:channel_pressure, channel, value}`
    * `{:pitch_bend, channel, value}` - the value is `0..16383`, and the centre is 8192.
    * `{:sysex, payload}` - the payload is a binary without the F0 and F7.
    * `{:quarter_frame, piece, value}` - the piece is `0..7`, and the value is `0..15`.
    * `{:song_position, sixteenths}` - the position is `0..16383`.
    * `{:song_select, song}`
    * `:tune_request`, `:clock`, `:start`, `:continue`, `:stop`, `:active_sensing` and `:reset`
  """

  @typedoc "One of the messages that the module's documentation lists."
  @type t :: :midiio_message.message()

  @type channel :: 0..15

  @typedoc "Why bytes are not a message. See `decode/1`."
  @type reason :: :midiio_message.reason()

  @doc """
  Decodes exactly one complete message. A note-on with velocity 0 stays a note-on. For a stream of
  bytes, see `Midiio.Stream`.

      iex> Midiio.Message.decode(<<0xB0, 64, 127>>)
      {:ok, {:control_change, 0, 64, 127}}
      iex> Midiio.Message.decode(<<0x90, 60>>)
      {:error, {:wrong_length, 3}}

  ## Errors

    * `:empty` - there are no bytes.
    * `{:no_status, byte}` - the first byte is a data byte.
    * `{:unsupported_status, byte}` - no message begins with this status byte.
    * `{:wrong_length, expected}` - the message is too short or too long for its status.
    * `{:bad_data_byte, offset}` - a byte above 7F stands where data belongs.
    * `{:unterminated_sysex, offset}` - the SysEx has no F7.
  """
  @spec decode(:midiio.message()) :: {:ok, t} | {:error, reason}
  defdelegate decode(bytes), to: :midiio_message

  @doc "Like `decode/1`, but returns the message or raises `Midiio.Error`."
  @spec decode!(:midiio.message()) :: t
  def decode!(bytes), do: Midiio.Error.unwrap!(decode(bytes))

  @doc """
  Encodes a message as bytes. It raises `ArgumentError` if a field is out of range.

      iex> Midiio.Message.encode({:pitch_bend, 0, 8192})
      <<0xE0, 0, 64>>
  """
  @spec encode(t) :: binary
  defdelegate encode(message), to: :midiio_message

  @doc """
  Returns the number of the note with this name. Middle C is C4, which is 60.

  A name is a letter in either case, an optional `#` or `b`, and an octave. It raises
  `ArgumentError` for anything but a note from C-1 to G9.

      iex> Enum.map(~w(C4 C#4 Bb3), &Midiio.Message.note_number/1)
      [60, 61, 58]
  """
  @spec note_number(IO.chardata()) :: 0..127
  defdelegate note_number(name), to: :midiio_message

  @doc """
  Returns the name of a note, with a sharp for a black key. It is the inverse of `note_number/1`.

      iex> Midiio.Message.note_name(61)
      "C#4"
  """
  @spec note_name(0..127) :: String.t()
  def note_name(note), do: note |> :midiio_message.note_name() |> List.to_string()
end
