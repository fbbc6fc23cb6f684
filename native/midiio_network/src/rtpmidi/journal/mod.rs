//! The recovery journal (RFC 6295, sections 4 and 5, and appendix A).
//!
//! A journal describes the latest message of each kind since its checkpoint. It has a *channel
//! journal* for each channel that was used, and that has a *chapter* for each kind of message. A
//! chapter lists *logs*, the oldest first.
//!
//! | chapter | messages |
//! |---|---|
//! | P | program change, with its bank |
//! | C | control changes |
//! | M | registered and non-registered parameters |
//! | W | pitch bend |
//! | N | note-ons and note-offs |
//! | E | release velocities, and keys that are on more than once |
//! | T | channel pressure |
//! | A | polyphonic pressure |
//!
//! Both ends record the stream in a [`StreamState`]. The sender's [`History`] writes the recent
//! part of its state as a journal. After a loss, [`repair()`] compares that with the receiver's
//! state. The *system journal*, which describes system messages, is never written and is stepped
//! over.

mod format;
mod history;
mod logs;
mod parameters;
mod read;
mod repair;
mod state;
mod write;

pub(super) use history::History;
pub(super) use read::Journal;
pub(super) use repair::repair;
pub(super) use state::{DEFAULT_RELEASE_VELOCITY, StreamState, is_reset_sysex};
