//! Lets a chase begin shortly before its position, and not at the start of the song.
//!
//! A *checkpoint* holds what can still matter of the messages before some index. A chase replays
//! one checkpoint and the *tail*, which is the messages between it and the position. The result is
//! the same as that of replaying the whole song.
//!
//! One set of checkpoints serves every [`Selection`](crate::smf::Selection), so that a mute needs
//! no new ones. A selection has all messages of a [`Lane`](crate::smf::Lane) or none. A message can
//! therefore be forgotten when a later one of its own lane has replaced it, but not because of a
//! message in another lane. So a checkpoint grows with the number of lanes and of their settings,
//! and not with the length of the song.
//!
//! [`settings`] makes the checkpoints for a synth's state, and [`notes`] those for what is
//! sounding.

mod notes;
mod parameter_context;
mod settings;
mod shared_count;
#[cfg(test)]
mod tests;

use crate::smf::{Score, ScoreMessage};
pub(super) use notes::NoteStack;
use notes::{NotesCheckpoint, NotesSummary};
use settings::SettingsSummary;

/// The fewest messages between two checkpoints.
const MIN_INTERVAL: usize = 64;
/// A checkpoint is followed by one message for each this many of its bytes. This limits the memory
/// of each kind of checkpoint. It also keeps a tail to at most half of the entries in its
/// checkpoint, so that a chase costs about the same wherever it is.
const BYTES_PER_MESSAGE: usize = 16;
/// No more checkpoints are made once a summary has this many entries. That limits the memory for
/// making them, and so large a checkpoint would save little. Later positions have longer tails.
const MAX_ENTRIES: usize = 1 << 19;

/// Follows a song's messages, and knows what can still matter of them.
trait Summary {
    type Checkpoint;

    fn observe(&mut self, score: &Score, next: ScoreMessage);

    /// Whether the summary has reached a limit, and must not be used any further.
    fn is_exhausted(&self) -> bool;

    /// Returns the checkpoint for the messages so far, and its size in bytes.
    fn checkpoint(&mut self) -> (Self::Checkpoint, usize);
}

/// The checkpoints of one kind.
#[derive(Debug, Default)]
struct Series<T> {
    /// The empty checkpoint, which is at index 0.
    first: T,
    /// For each later checkpoint, the index of the first message of its tail.
    starts: Vec<u32>,
    later: Vec<T>,
}

impl<T: Default> Series<T> {
    /// `interval` takes the size of a checkpoint, and returns the messages until the next.
    fn new(
        score: &Score,
        summary: &mut impl Summary<Checkpoint = T>,
        interval: &dyn Fn(usize) -> usize,
    ) -> Self {
        let (mut series, mut due) = (Self::default(), interval(0));
        for next in score.messages(0..score.message_count()) {
            if next.index >= due {
                let (checkpoint, size) = summary.checkpoint();
                series.starts.push(next.index as u32);
                series.later.push(checkpoint);
                due = next.index.saturating_add(interval(size));
            }
            summary.observe(score, next);
            if summary.is_exhausted() {
                break;
            }
        }
        series.later.shrink_to_fit();
        series
    }

    /// The last checkpoint that is not after `index`, and the index at which its tail starts.
    fn before(&self, index: usize) -> (usize, &T) {
        let last = self.starts.partition_point(|&start| start as usize <= index).checked_sub(1);
        let found = last.and_then(|last| self.starts.get(last).zip(self.later.get(last)));
        found.map_or((0, &self.first), |(&start, checkpoint)| (start as usize, checkpoint))
    }
}

/// The checkpoints of one score. The default has none, so a chase then replays the whole song.
#[derive(Debug, Default)]
pub struct Checkpoints {
    /// Each lists the indices of its messages in playing order, apart from the SysEx commands.
    settings: Series<Box<[u32]>>,
    /// The indices of the SysEx commands, in the groups of [`super::commands::SysexGroup`].
    sysex_groups: Vec<Vec<u32>>,
    notes: Series<NotesCheckpoint>,
}

impl Checkpoints {
    /// This reads the whole score.
    pub fn new(score: &Score) -> Self {
        Self::spaced(score, &|size| MIN_INTERVAL.max(size / BYTES_PER_MESSAGE))
    }

    /// Makes a checkpoint after every `interval` messages however large it is, which lets tests
    /// use short songs.
    pub fn with_interval(score: &Score, interval: usize) -> Self {
        Self::spaced(score, &|_| interval)
    }

    fn spaced(score: &Score, interval: &dyn Fn(usize) -> usize) -> Self {
        let mut summary = SettingsSummary::default();
        let settings = Series::new(score, &mut summary, interval);
        let sysex_groups = summary.into_sysex_groups();
        Self {
            settings,
            sysex_groups,
            notes: Series::new(score, &mut NotesSummary::new(score), interval),
        }
    }

    pub(super) fn settings_before(&self, index: usize) -> (usize, &[u32]) {
        let (start, indices) = self.settings.before(index);
        (start, indices)
    }

    pub(super) fn sysex_groups(&self) -> &[Vec<u32>] {
        &self.sysex_groups
    }

    pub(super) fn notes_before(&self, index: usize) -> (usize, &NotesCheckpoint) {
        self.notes.before(index)
    }
}
