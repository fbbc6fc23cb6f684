//! Why something was not delivered.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// A passive input was full, and its oldest messages made room.
    QueueFull,
    /// The system's buffer overflowed before we read it.
    Overrun,
    SysexAborted,
    SysexTimeout,
    SysexTooLarge,
    /// The middle or end of a SysEx whose start never came.
    SysexOrphan,
    /// Too many SysEx streams were open at once.
    SysexEvicted,
    Malformed,
    ReceiverStalled,
    SendFailed,
    /// Valid, but with no form in the other protocol.
    Untranslatable,
    /// The input ended while a bank or parameter still waited for its other half.
    Incomplete,
    OtherGroup,
}

impl Loss {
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
        }
    }
}
