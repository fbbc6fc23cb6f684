//! Counts bars by a song's time signatures.
//!
//! Bars, and the beats within a bar, count from 1 as musicians do. A beat within a bar has the
//! length that the denominator gives, so a bar of 6/8 has six. Everything else here is measured in
//! quarter notes from the start of the song.

/// Ticks are seldom exact as fractions of a quarter note, so a position that is this close to a bar
/// line, in bars, counts as being on it.
const BAR_LINE_TOLERANCE: f64 = 1e-9;

/// A run of bars with one time signature.
#[derive(Clone, Copy, Debug)]
pub(super) struct Section {
    pub tick: u64,
    pub numerator: u8,
    pub denominator: u32,
    start: f64,
    first_bar: u64,
}

impl Section {
    /// A song is in 4/4 until it says otherwise.
    const FIRST: Self = Self { tick: 0, numerator: 4, denominator: 4, start: 0.0, first_bar: 1 };

    /// The position that lies this many of the section's beats after its start.
    pub fn quarters_after(&self, beats: u64) -> f64 {
        self.start + beats as f64 * self.beat_length()
    }

    /// The bar of that position, and the beat within it.
    pub fn bar_after(&self, beats: u64) -> (u64, u8) {
        let beats_per_bar = u64::from(self.numerator.max(1));
        (self.first_bar.saturating_add(beats / beats_per_bar), (beats % beats_per_bar) as u8 + 1)
    }

    fn beats_per_bar(&self) -> f64 {
        self.numerator.into()
    }

    fn beat_length(&self) -> f64 {
        4.0 / f64::from(self.denominator)
    }

    fn bars_until(&self, quarters: f64) -> f64 {
        (quarters - self.start) / (self.beats_per_bar() * self.beat_length())
    }
}

/// The time signatures of a song. Add them in the order of their positions.
#[derive(Debug, Default)]
pub(super) struct Bars {
    sections: Vec<Section>,
}

impl Bars {
    /// A time signature begins a new bar, and cuts the current one short if it must.
    pub fn set_time_signature(&mut self, tick: u64, start: f64, numerator: u8, denominator: u32) {
        let previous = self.last_section(|section| section.start <= start);
        let bars_begun = (previous.bars_until(start) - BAR_LINE_TOLERANCE).ceil();
        let first_bar = previous.first_bar.saturating_add(bars_begun as u64);
        self.sections.pop_if(|last| last.first_bar == first_bar);
        self.sections.push(Section { tick, numerator, denominator, start, first_bar });
    }

    /// Begins a track of format 2, which is counted as if it were a song of its own.
    pub fn restart(&mut self, tick: u64, start: f64) {
        self.set_time_signature(tick, start, 4, 4);
    }

    /// Returns the bar, and the beat within it.
    pub fn bar_at(&self, quarters: f64) -> (u64, f64) {
        let section = self.last_section(|section| section.start <= quarters);
        let whole_bars = (section.bars_until(quarters) + BAR_LINE_TOLERANCE).floor();
        let beats = (quarters - section.start) / section.beat_length();
        let beats_into_bar = (beats - whole_bars * section.beats_per_bar()).max(0.0);
        (section.first_bar.saturating_add(whole_bars as u64), beats_into_bar + 1.0)
    }

    /// The inverse of [`Bars::bar_at`]. Returns `None` if the bar has no such beat.
    pub fn quarters_at(&self, bar: u64, beat: f64) -> Option<f64> {
        let section = self.last_section(|section| section.first_bar <= bar);
        let whole_bars = bar.checked_sub(section.first_bar)?;
        let beats = whole_bars as f64 * section.beats_per_bar() + beat - 1.0;
        let quarters = section.start + beats * section.beat_length();
        (beat >= 1.0 && self.bar_at(quarters).0 == bar).then_some(quarters)
    }

    /// The last section that is reached, and the one after it.
    pub fn section_and_next(
        &self,
        is_reached: impl Fn(&Section) -> bool,
    ) -> (Section, Option<Section>) {
        let (reached, later) = self.sections.split_at(self.sections.partition_point(is_reached));
        (reached.last().copied().unwrap_or(Section::FIRST), later.first().copied())
    }

    fn last_section(&self, is_reached: impl Fn(&Section) -> bool) -> Section {
        self.section_and_next(is_reached).0
    }
}
