//! RTP-MIDI (RFC 6295) with Apple's session protocol.
//!
//! Each end has two UDP ports. A [`Caller`] invites a [`Listener`] on the control port, and then on
//! the data port. From then on both ends run the same `Session`, which has three parts.
//!
//! - The `StreamSender` puts messages into numbered RTP packets. Nothing is ever sent again.
//!   Instead each packet ends with a **recovery journal**, which sums up the messages since an
//!   earlier packet, the **checkpoint**. After the last message it sends empty **guard packets**,
//!   so that the loss of that message is noticed too.
//! - The `StreamReceiver` delivers messages as they arrive. When a number is missing, it compares
//!   the journal with what it has received, and makes up the difference. Its **feedback** says
//!   which packet it has reached, and lets the sender move the checkpoint forward.
//! - The `ClockSync` compares the two clocks, so that the peer's timestamps can be converted. Its
//!   exchanges also show that the peer is alive.
//!
//! # One extension
//!
//! A journal restores the state of a channel, but can't show whether anything else was lost, such
//! as a clock tick or a whole note. So two midiio peers, which recognise each other by the padding
//! of their clock packets, end each RTP packet with a checksum of all earlier messages. No other
//! peer is sent one. See `checksum`.

mod caller;
mod checksum;
mod clock_sync;
mod commands;
mod data_packet;
mod journal;
mod listener;
mod receiver;
mod sender;
mod session;
mod session_packet;
#[cfg(test)]
mod tests;

pub use caller::Caller;
pub use listener::Listener;
pub use session::Identity;
