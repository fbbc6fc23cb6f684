//! Which messages of a score one output gets, given the routes and what is muted.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::lane::Lane;
use super::score::{Score, ScoreMessage};

/// The most messages that one call of [`Selection::next`] looks at.
const MAX_SKIPPED: usize = 256;
/// The output of the messages that no route matches.
const DEFAULT_OUTPUT: u32 = 0;

/// A property by which messages are routed or muted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selector<'a> {
    /// Counts from 0.
    Track(usize),
    /// A message that has no channel never matches this.
    Channel(u8),
    Port(u8),
    DeviceName(&'a [u8]),
}

/// A route's position in the list of routes, and its output. The first route is the least.
type RankedRoute = (usize, u32);

/// The first route of each selector, so that routing takes no longer if there are many.
#[derive(Debug, Default)]
struct Routes {
    tracks: BTreeMap<usize, RankedRoute>,
    channels: BTreeMap<u8, RankedRoute>,
    ports: BTreeMap<u8, RankedRoute>,
    device_names: BTreeMap<Vec<u8>, RankedRoute>,
}

impl Routes {
    fn new(list: &[(Selector, u32)]) -> Self {
        let mut routes = Self::default();
        // Going backwards lets the first route of a selector replace the later ones.
        for (position, &(selector, output)) in list.iter().enumerate().rev() {
            let route = (position, output);
            match selector {
                Selector::Track(track) => routes.tracks.insert(track, route),
                Selector::Channel(channel) => routes.channels.insert(channel, route),
                Selector::Port(port) => routes.ports.insert(port, route),
                Selector::DeviceName(name) => routes.device_names.insert(name.to_vec(), route),
            };
        }
        routes
    }

    fn output_of(&self, score: &Score, lane: Lane) -> u32 {
        let by_track = self.tracks.get(&lane.track.into());
        let by_channel = lane.channel.and_then(|channel| self.channels.get(&channel));
        let by_port = self.ports.get(&lane.port);
        let by_name = score.device_name(lane).and_then(|name| self.device_names.get(name));
        let first = [by_track, by_channel, by_port, by_name].into_iter().flatten().min();
        first.map_or(DEFAULT_OUTPUT, |&(_, output)| output)
    }
}

/// What [`Selection::next`] has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextMessage<'a> {
    Selected(ScoreMessage<'a>),
    /// The last of the messages that were looked at, of which none is selected.
    Skipped(ScoreMessage<'a>),
}

/// A rule that picks some of a score's messages by their [`Lane`]. The default picks all.
///
/// The rule is applied when a message is asked for, so making one takes no longer for a long song.
#[derive(Debug, Default)]
pub struct Selection {
    /// The routes, and the output whose messages are wanted. `None` selects those of all outputs.
    routing: Option<(Routes, u32)>,
    muted_tracks: BTreeSet<usize>,
    muted_channels: BTreeSet<u8>,
}

impl Selection {
    /// Selects the messages that go to `output`. Each route is a selector and the number of an
    /// output. The first route that matches wins, and the other messages go to output 0.
    pub fn routed(routes: &[(Selector, u32)], output: u32) -> Self {
        Self { routing: Some((Routes::new(routes), output)), ..Self::default() }
    }

    /// Leaves out a track, which counts from 0.
    pub fn mute_track(&mut self, track: usize) {
        self.muted_tracks.insert(track);
    }

    pub fn mute_channel(&mut self, channel: u8) {
        self.muted_channels.insert(channel);
    }

    #[inline]
    pub fn has(&self, score: &Score, lane: Lane) -> bool {
        let is_muted = self.muted_tracks.contains(&lane.track.into())
            || lane.channel.is_some_and(|channel| self.muted_channels.contains(&channel));
        match &self.routing {
            _ if is_muted => false,
            Some((routes, output)) => routes.output_of(score, lane) == *output,
            None => true,
        }
    }

    /// Looks for the first selected message in the range, but only for a bounded time. Returns
    /// `None` if the range has no message at all.
    pub fn next<'a>(&self, score: &'a Score, range: Range<usize>) -> Option<NextMessage<'a>> {
        let mut skipped = None;
        for next in score.messages(range).take(MAX_SKIPPED) {
            if self.has(score, score.lane(&next)) {
                return Some(NextMessage::Selected(next));
            }
            skipped = Some(NextMessage::Skipped(next));
        }
        skipped
    }
}
