//! The players that share an output, and what each has left sounding.

use midiio_backends::{Error, Result};
use midiio_core::sounding::Sounding;
use midiio_core::wire::Wire;

const MAX_TRACKS: usize = 4096;

/// A track's place in its output. It is given out again only when nothing of the track is left.
pub(super) type Slot = u16;
/// The output itself is a track too.
pub(super) const OUTPUT: Slot = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackId {
    slot: Slot,
    serial: u64,
}

impl TrackId {
    pub const OUTPUT: Self = Self { slot: OUTPUT, serial: 0 };
}

/// Becomes messages when its turn in the queue comes, since only then is it known what sounds.
pub(super) enum Release {
    /// What the track holds alone.
    Own,
    /// The same, and the track's end.
    Last,
    /// What any track holds and the output itself doesn't.
    Tracks,
    All,
    /// Those of these that end something that their track holds.
    Endings(Box<[(Slot, Wire)]>),
}

#[derive(Default)]
struct Track {
    /// `None` once it has been closed.
    serial: Option<u64>,
    sounding: Sounding,
    /// Ended, or about to be, but some receiver may not have heard that. It holds nothing back.
    owed: Sounding,
    /// How many pieces the output had written after this track's last.
    written: u64,
}

impl Track {
    fn take_all(&mut self) -> Sounding {
        let mut all = std::mem::take(&mut self.sounding);
        all.add(&std::mem::take(&mut self.owed));
        all
    }
}

pub(super) struct Tracks {
    slots: Vec<Track>,
    free: Vec<Slot>,
    opened: u64,
}

impl Tracks {
    pub fn new() -> Self {
        Self {
            slots: vec![Track { serial: Some(0), ..Track::default() }],
            free: Vec::new(),
            opened: 0,
        }
    }

    pub fn open(&mut self) -> Result<TrackId> {
        if self.free.is_empty() && self.slots.len() <= MAX_TRACKS {
            self.free.push(self.slots.len() as Slot);
            self.slots.push(Track::default());
        }
        let full = || Error::OpenFailed(format!("an output is limited to {MAX_TRACKS} tracks"));
        let slot = self.free.pop().ok_or_else(full)?;
        self.opened += 1;
        let serial = self.opened;
        self.track(slot).into_iter().for_each(|track| track.serial = Some(serial));
        Ok(TrackId { slot, serial })
    }

    #[inline]
    pub fn slot(&self, id: TrackId) -> Result<Slot> {
        match self.slots.get(usize::from(id.slot)) {
            Some(track) if track.serial == Some(id.serial) => Ok(id.slot),
            _ => Err(Error::NotOpen),
        }
    }

    /// It keeps its slot until its [`Release::Last`].
    pub fn close(&mut self, slot: Slot) {
        self.track(slot).into_iter().for_each(|track| track.serial = None);
    }

    pub fn any(&self) -> bool {
        self.slots.len() > self.free.len() + 1
    }

    /// `sure` unless some receiver missed it.
    #[inline(always)]
    pub fn observe(&mut self, slot: Slot, wire: &Wire, sure: bool, written: u64) {
        let Some(track) = self.track(slot) else { return };
        track.written = written;
        if sure {
            track.owed.observe_ending(wire);
        } else {
            track.owed.add(&track.sounding);
        }
        track.sounding.observe(wire);
    }

    pub fn written(&self, slot: Slot) -> u64 {
        self.slots.get(usize::from(slot)).map_or(0, |track| track.written)
    }

    /// What is released is owed until it has been written, so `cancel` repeats what a receiver misses.
    pub fn release(&mut self, slot: Slot, release: Release) -> Vec<(Slot, Wire)> {
        let mut ending = Sounding::default();
        match release {
            Release::Endings(endings) => return self.select(endings),
            Release::Own | Release::Last => {
                ending = self.track(slot).map(Track::take_all).unwrap_or_default();
                self.slots.iter().for_each(|other| ending.remove(&other.sounding));
            }
            Release::Tracks | Release::All => {
                let kept = usize::from(matches!(release, Release::Tracks));
                self.slots.iter_mut().skip(kept).for_each(|track| ending.add(&track.take_all()));
                self.slots.iter().take(kept).for_each(|output| ending.remove(&output.sounding));
            }
        }
        let heir = if matches!(release, Release::Own) { slot } else { OUTPUT };
        self.track(heir).into_iter().for_each(|track| track.owed.add(&ending));
        self.free.extend(matches!(release, Release::Last).then_some(slot));
        ending.releases().map(|wire| (heir, wire)).collect()
    }

    fn select(&self, endings: Box<[(Slot, Wire)]>) -> Vec<(Slot, Wire)> {
        let mut left: Vec<_> = self.slots.iter().map(|track| track.sounding.clone()).collect();
        let ends_something = |(slot, wire): &(Slot, Wire)| {
            let sounding =
                left.get_mut(usize::from(*slot)).filter(|sounding| sounding.is_ended_by(wire));
            sounding.map(|sounding| sounding.observe(wire)).is_some()
        };
        endings.into_iter().filter(ends_something).collect()
    }

    #[inline]
    fn track(&mut self, slot: Slot) -> Option<&mut Track> {
        self.slots.get_mut(usize::from(slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ending_that_a_receiver_missed_holds_back_no_other_tracks_release() {
        let [on, off] = [[0x90, 60, 1], [0x80, 60, 0]].map(|bytes| Wire::parse(&bytes).unwrap());
        let mut tracks = Tracks::new();
        let [first, second] = [(); 2].map(|()| tracks.open().unwrap().slot);
        for (slot, wire) in [(first, &on), (first, &off), (second, &on)] {
            tracks.observe(slot, wire, false, 1);
        }
        assert_eq!(tracks.release(second, Release::Last), [(OUTPUT, off.clone())]);
        assert_eq!(tracks.release(first, Release::Own), [(first, off)]);
    }
}
