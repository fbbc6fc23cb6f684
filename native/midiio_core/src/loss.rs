//! The reasons for which midiio drops a message.
//!
//! All layers share this one list. A loss reaches Erlang as `{dropped, Reason, Count}`.

use std::fmt;

/// Why a message was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// The queue of a passive input was full, so its oldest messages were discarded.
    QueueFull,
    /// The operating system's buffer overflowed before midiio read it.
    Overrun,
    /// A SysEx was interrupted before its end, for example by another message.
    SysexAborted,
    /// The sender fell silent in the middle of a SysEx.
    SysexTimeout,
    /// A SysEx exceeded the `max_sysex` limit.
    SysexTooLarge,
    /// A packet continued or ended a SysEx whose start never arrived.
    SysexOrphan,
    /// An unfinished SysEx was discarded because too many were in progress at once.
    SysexEvicted,
    /// The input was not valid MIDI.
    Malformed,
    /// A receiver stopped reading, and the output skipped it.
    ReceiverStalled,
    /// An output accepted the message but could not write it.
    SendFailed,
    /// The message is valid, but the other protocol has no equivalent.
    Untranslatable,
    /// Translation to MIDI 2.0 ended while a bank select still waited for its program change, or a
    /// data entry for its LSB.
    Incomplete,
    /// The packet belongs to a group other than the selected one.
    OtherGroup,
    /// The network lost a packet, and it could not be repaired exactly.
    PacketLost,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl std::error::Error for Loss {}

impl Loss {
    /// The name of the atom that stands for this reason in Erlang.
    pub const fn name(self) -> &'static str {
        match self {
            Self::QueueFull => "queue_full",
            Self::Overrun => "overrun",
            Self::SysexAborted => "sysex_aborted",
            Self::SysexTimeout => "sysex_timeout",
            Self::SysexTooLarge => "sysex_too_large",
            Self::SysexOrphan => "sysex_orphan",
            Self::SysexEvicted => "sysex_evicted",
            Self::Malformed => "malformed",
            Self::ReceiverStalled => "receiver_stalled",
            Self::SendFailed => "send_failed",
            Self::Untranslatable => "untranslatable",
            Self::Incomplete => "incomplete",
            Self::OtherGroup => "other_group",
            Self::PacketLost => "packet_lost",
        }
    }
}
