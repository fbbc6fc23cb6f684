//! The count of a key's notes under every selection, when one lane can end another lane's notes.

use crate::smf::Lane;

/// The most lanes for which every combination is counted.
const MAX_LANES: usize = 6;

#[derive(Clone, Copy, Debug)]
pub(super) enum CountChange {
    Add(u32),
    EndOne,
    EndAll,
}

impl CountChange {
    const fn applied_to(self, count: u32) -> u32 {
        match self {
            Self::Add(notes) => count + notes,
            Self::EndOne => count.saturating_sub(1),
            Self::EndAll => 0,
        }
    }
}

/// A note-off does nothing to a count of zero, so a selection's count is not the sum of those of
/// its lanes. This keeps a count for each combination of the lanes that are involved.
#[derive(Clone, Debug)]
pub(in crate::chase) struct SharedCount {
    lanes: Vec<Lane>,
    /// Each bit of an index says whether the lane at that position is selected.
    counts: Vec<u32>,
    /// The changes that come after those in `counts`.
    pending: Vec<(Lane, CountChange)>,
}

impl Default for SharedCount {
    fn default() -> Self {
        Self { lanes: Vec::new(), counts: vec![0], pending: Vec::new() }
    }
}

impl SharedCount {
    /// Once more than [`MAX_LANES`] are involved, the changes are only listed.
    pub(super) fn apply(&mut self, lane: Lane, change: CountChange) {
        let position = if self.pending.is_empty() { self.position_for(lane) } else { None };
        let Some(position) = position else { return self.append(lane, change) };
        for (combination, count) in self.counts.iter_mut().enumerate() {
            if combination & (1 << position) != 0 {
                *count = change.applied_to(*count);
            }
        }
    }

    /// Has the effect of [`Self::apply`], but only lists the change, and so adds no combinations.
    pub(super) fn append(&mut self, lane: Lane, change: CountChange) {
        self.pending.push((lane, change));
    }

    pub fn count(&self, is_selected: &dyn Fn(Lane) -> bool) -> u32 {
        let selected = self.lanes.iter().enumerate().filter(|&(_, &lane)| is_selected(lane));
        let combination: usize = selected.map(|(position, _)| 1 << position).sum();
        let mut count = self.counts.get(combination).copied().unwrap_or(0);
        for &(lane, change) in &self.pending {
            if is_selected(lane) {
                count = change.applied_to(count);
            }
        }
        count
    }

    pub(super) const fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn heap_size(&self) -> usize {
        size_of_val(&*self.lanes) + size_of_val(&*self.counts) + size_of_val(&*self.pending)
    }

    /// Adds the lane if it is new. Returns `None` if it can't be added.
    fn position_for(&mut self, lane: Lane) -> Option<usize> {
        if let Some(position) = self.lanes.iter().position(|&known| known == lane) {
            return Some(position);
        }
        for position in (0..self.lanes.len()).rev() {
            self.remove_if_irrelevant(position);
        }
        if self.lanes.len() == MAX_LANES {
            return None;
        }
        self.counts.extend_from_within(..);
        self.lanes.push(lane);
        Some(self.lanes.len() - 1)
    }

    /// Removes the lane if no count depends on whether it is selected.
    fn remove_if_irrelevant(&mut self, position: usize) {
        // Blocks of this length alternate between leaving the lane out and selecting it.
        let blocks = self.counts.chunks(1 << position);
        let without = blocks.clone().step_by(2);
        if without.clone().eq(blocks.skip(1).step_by(2)) {
            self.counts = without.flatten().copied().collect();
            self.lanes.remove(position);
        }
    }
}
