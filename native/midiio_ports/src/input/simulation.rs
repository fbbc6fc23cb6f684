//! Runs the input's engine on virtual time. It is polled only by its deadline, as the pump does.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, WireFormat};
use midiio_core::filter::MessageClass;
use midiio_core::loss::Loss;
use midiio_core::ump::{Fragments, Protocol, SysexFraming};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::engine::{Arrival, InputEngine, Outbox, RequestId};
use super::{ActiveMode, InputChange, InputOptions};
use crate::clock::{Now, Time};
use crate::deadline::Deadline;
use crate::listener::{PortEvent, Received};
use crate::test_support::seeded;

const SYSEX_TIMEOUT: Duration = Duration::from_millis(100);
/// The first data byte of the SysEx that requests wait for.
const REPLY: u8 = 0x41;

#[derive(Debug, PartialEq)]
enum InputOutcome {
    Delivered(Vec<u8>, Time),
    PortEvent(PortEvent),
    Lost(Loss, usize),
    RequestEnded(RequestId, Result<()>),
}

impl Outbox for Vec<InputOutcome> {
    fn deliver(&mut self, received: Received) {
        self.push(InputOutcome::Delivered(received.content.to_vec(), received.time));
    }

    fn event(&mut self, event: PortEvent) {
        self.push(InputOutcome::PortEvent(event));
    }

    fn lost(&mut self, why: Loss, count: usize) {
        if count > 0 {
            self.push(InputOutcome::Lost(why, count));
        }
    }

    fn request_ended(&mut self, request: RequestId, result: Result<()>) {
        self.push(InputOutcome::RequestEnded(request, result));
    }
}

struct InputSimulation {
    engine: InputEngine,
    outcomes: Vec<InputOutcome>,
    start: Instant,
    now: Instant,
}

impl InputSimulation {
    fn new(wire_format: WireFormat, change: InputChange) -> Self {
        let mut initial = InputChange {
            active: Some(ActiveMode::Always),
            max_queue: Some(usize::MAX),
            sysex_timeout: Some(Some(SYSEX_TIMEOUT)),
            ..InputChange::default()
        };
        initial.merge(change);
        let options = InputOptions {
            max_sysex: 1 << 30,
            wire_format,
            group: 0,
            framing: SysexFraming::Standard,
            initial,
        };
        let (mut outcomes, start) = (Vec::new(), Instant::now());
        Self {
            engine: InputEngine::new(options, &mut outcomes, start),
            outcomes,
            start,
            now: start,
        }
    }

    fn with(change: InputChange) -> Self {
        Self::new(WireFormat::Bytes, change)
    }

    fn time(&self) -> Time {
        (self.now - self.start).as_nanos() as Time
    }

    fn arrive(&mut self, source: u64, arrival: Arrival) {
        let (times, deadline) = ((self.now, self.time()), self.engine.deadline());
        if let Arrival::Piece(bytes) = arrival
            && self.engine.try_feed_direct(source, times, bytes, &mut self.outcomes)
        {
            // The driver wakes neither the pump nor a reader after the fast path.
            assert!(self.engine.deadline() >= deadline && !self.engine.is_readable());
            return;
        }
        let now = Now::simulated(self.now, self.time());
        self.engine.feed(source, self.now, arrival, &mut self.outcomes, now);
    }

    fn feed(&mut self, source: u64, bytes: &[u8]) {
        self.arrive(source, Arrival::Piece(bytes));
    }

    fn change(&mut self, change: InputChange) {
        self.engine.change(change, &mut self.outcomes, self.now).unwrap();
    }

    fn take(&mut self) -> Result<Option<Vec<u8>>> {
        let taken = self.engine.take(&mut self.outcomes, self.now)?;
        Ok(taken.map(|received| received.content.to_vec()))
    }

    fn request(&mut self, count: usize) -> Result<RequestId> {
        self.engine.begin_request(vec![vec![Some(0xF0), Some(REPLY), None]], count, self.now)
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..10_000 {
            match self.engine.deadline().time_left(self.now) {
                Some(wait) if self.now + wait <= end => self.now += wait,
                _ => {
                    self.now = end;
                    return;
                }
            }
            self.engine.poll(&mut self.outcomes, self.now);
        }
        panic!("the engine asks to be polled without end");
    }

    fn outcomes(&mut self) -> Vec<InputOutcome> {
        std::mem::take(&mut self.outcomes)
    }
}

fn set_active(active: ActiveMode) -> InputChange {
    InputChange { active: Some(active), ..InputChange::default() }
}

fn set_max_queue(limit: usize) -> InputChange {
    InputChange { max_queue: Some(limit), ..InputChange::default() }
}

#[derive(Clone, Debug)]
enum InputStep {
    Shorts(usize),
    /// One of two senders begins a SysEx, which may be a reply. That cuts off its unfinished one.
    BeginSysex(usize, bool),
    EndSysex(usize),
    SetActive(ActiveMode),
    SetMaxQueue(usize),
    Pause(bool),
    Take,
    OpenRequest(usize),
    WithdrawOldest,
    Run(Duration),
    Disconnect,
}

fn step() -> impl Strategy<Value = InputStep> {
    let active = prop_oneof![
        select(vec![ActiveMode::Always, ActiveMode::Never, ActiveMode::Once]),
        (-2..6i64).prop_map(ActiveMode::Credit),
    ];
    prop_oneof![
        30 => select(vec![1, 1, 2, 5, 300]).prop_map(InputStep::Shorts),
        20 => (0..2usize, any::<bool>())
            .prop_map(|(sender, reply)| InputStep::BeginSysex(sender, reply)),
        20 => (0..2usize).prop_map(InputStep::EndSysex),
        20 => active.prop_map(InputStep::SetActive),
        6 => select(vec![1, 3, 1000]).prop_map(InputStep::SetMaxQueue),
        6 => any::<bool>().prop_map(InputStep::Pause),
        10 => Just(InputStep::Take),
        8 => (1..3usize).prop_map(InputStep::OpenRequest),
        4 => Just(InputStep::WithdrawOldest),
        16 => select(vec![0, 1, 50, 99, 100])
            .prop_map(|ms| InputStep::Run(Duration::from_millis(ms))),
        1 => Just(InputStep::Disconnect),
    ]
}

struct ModelRequest {
    id: RequestId,
    wanted: usize,
    replies: Vec<Vec<u8>>,
    is_incomplete: bool,
    has_ended: bool,
}

/// What the owner and the callers of requests must see.
struct InputModel {
    input: InputSimulation,
    /// Messages that have arrived and are neither delivered nor dropped, with their times.
    waiting: VecDeque<(Vec<u8>, Time)>,
    /// For each sender: the SysEx that it has begun, and when.
    unfinished: [Option<(Vec<u8>, Instant)>; 2],
    requests: Vec<ModelRequest>,
    /// The outcomes that the present step must have, besides deliveries and a full inbox.
    expected: Vec<InputOutcome>,
    active: ActiveMode,
    is_paused: bool,
    max_queue: usize,
    is_connected: bool,
    messages_made: u16,
}

impl InputModel {
    fn new() -> Self {
        Self {
            input: InputSimulation::with(InputChange::default()),
            waiting: VecDeque::new(),
            unfinished: [None, None],
            requests: Vec::new(),
            expected: Vec::new(),
            active: ActiveMode::Always,
            is_paused: false,
            max_queue: usize::MAX,
            is_connected: true,
            messages_made: 0,
        }
    }

    fn number(&mut self) -> [u8; 2] {
        self.messages_made += 1;
        [(self.messages_made >> 7) as u8 & 0x7F, self.messages_made as u8 & 0x7F]
    }

    fn apply(&mut self, step: &InputStep) {
        match *step {
            InputStep::Shorts(count) => {
                for _ in 0..count {
                    let [high, low] = self.number();
                    self.input.feed(2, &[0xA0, high, low]);
                    self.expect_message(vec![0xA0, high, low]);
                }
            }
            InputStep::BeginSysex(sender, is_reply) => {
                let [high, low] = self.number();
                let start = vec![0xF0, if is_reply { REPLY } else { 0x7D }, high, low];
                self.input.feed(sender as u64, &start);
                self.expect_loss_of_sysex(sender, Loss::SysexAborted);
                self.unfinished[sender] = self.is_connected.then_some((start, self.input.now));
            }
            InputStep::EndSysex(sender) => {
                if let Some((start, _)) = self.unfinished[sender].take() {
                    self.input.feed(sender as u64, &[0xF7]);
                    self.expect_message([&start[..], &[0xF7]].concat());
                }
            }
            InputStep::SetActive(active) => {
                self.input.change(set_active(active));
                self.set_active(active);
            }
            InputStep::SetMaxQueue(limit) => {
                self.input.change(set_max_queue(limit));
                self.max_queue = limit;
            }
            InputStep::Pause(is_paused) => {
                self.input.engine.pause(is_paused, &mut self.input.outcomes, self.input.now);
                self.is_paused = is_paused;
            }
            InputStep::Take => match self.waiting.pop_front() {
                Some((bytes, _)) => assert_eq!(self.input.take(), Ok(Some(bytes))),
                None if self.is_connected => assert_eq!(self.input.take(), Ok(None)),
                None => assert_eq!(self.input.take(), Err(Error::Disconnected)),
            },
            InputStep::OpenRequest(wanted) => match self.input.request(wanted) {
                Ok(id) if self.is_connected => self.requests.push(ModelRequest {
                    id,
                    wanted,
                    replies: Vec::new(),
                    is_incomplete: false,
                    has_ended: false,
                }),
                result => {
                    assert_eq!((result, self.is_connected), (Err(Error::Disconnected), false))
                }
            },
            InputStep::WithdrawOldest if self.requests.is_empty() => {}
            InputStep::WithdrawOldest => {
                let request = self.requests.remove(0);
                let (count, _) = self.input.engine.request_progress(request.id, self.input.now);
                let replies =
                    self.input.engine.withdraw_request(request.id, &mut self.input.outcomes);
                assert_eq!(
                    (count, replies.incomplete),
                    (request.replies.len(), request.is_incomplete)
                );
                assert_eq!(replies.messages, request.replies);
                if !request.has_ended {
                    self.expected.push(InputOutcome::RequestEnded(request.id, Err(Error::Timeout)));
                }
            }
            InputStep::Run(time) => {
                self.input.run_for(time);
                for sender in 0..2 {
                    let began = self.unfinished[sender].as_ref().map(|(_, began)| *began);
                    if began.is_some_and(|began| began + SYSEX_TIMEOUT <= self.input.now) {
                        self.expect_loss_of_sysex(sender, Loss::SysexTimeout);
                    }
                }
            }
            InputStep::Disconnect => {
                self.input.engine.disconnect(&mut self.input.outcomes, self.input.now);
                (0..2).for_each(|sender| self.expect_loss_of_sysex(sender, Loss::SysexAborted));
                for request in self.requests.iter_mut().filter(|request| !request.has_ended) {
                    request.has_ended = true;
                    self.expected
                        .push(InputOutcome::RequestEnded(request.id, Err(Error::Disconnected)));
                }
                if std::mem::replace(&mut self.is_connected, false) {
                    self.expected.push(InputOutcome::PortEvent(PortEvent::Disconnected));
                }
            }
        }
    }

    fn expect_message(&mut self, bytes: Vec<u8>) {
        let request = self.requests.iter_mut().find(|request| !request.has_ended);
        if let Some(request) = request.filter(|_| bytes.starts_with(&[0xF0, REPLY])) {
            request.replies.push(bytes);
            request.has_ended = request.replies.len() == request.wanted;
            if request.has_ended {
                self.expected.push(InputOutcome::RequestEnded(request.id, Ok(())));
            }
        } else if self.is_connected {
            self.waiting.push_back((bytes, self.input.time()));
        }
    }

    fn expect_loss_of_sysex(&mut self, sender: usize, why: Loss) {
        if self.unfinished[sender].take().is_some() {
            self.expected.push(InputOutcome::Lost(why, 1));
            for request in self.requests.iter_mut().filter(|request| !request.has_ended) {
                request.is_incomplete = true;
            }
        }
    }

    fn set_active(&mut self, active: ActiveMode) {
        self.active = match (self.active, active) {
            (ActiveMode::Credit(left), ActiveMode::Credit(more)) => ActiveMode::Credit(left + more),
            _ => active,
        };
        if let ActiveMode::Credit(..=0) = self.active {
            self.active = ActiveMode::Never;
            self.expected.push(InputOutcome::PortEvent(PortEvent::Passive));
        }
    }

    fn check(&mut self) {
        let mut others = Vec::new();
        for outcome in self.input.outcomes() {
            match outcome {
                InputOutcome::Delivered(bytes, time) => {
                    assert_eq!(Some((bytes, time)), self.waiting.pop_front());
                    assert!(!self.is_paused, "delivered while paused");
                    match self.active {
                        ActiveMode::Never => panic!("delivered with no credit"),
                        ActiveMode::Once => self.active = ActiveMode::Never,
                        ActiveMode::Credit(_) => self.set_active(ActiveMode::Credit(-1)),
                        ActiveMode::Always => {}
                    }
                }
                InputOutcome::Lost(Loss::QueueFull, count) => {
                    self.waiting.drain(..count);
                    assert!(self.waiting.len() >= self.max_queue, "dropped with space left");
                }
                other => others.push(other),
            }
        }
        for expected in self.expected.drain(..) {
            let index = others.iter().position(|outcome| *outcome == expected);
            others.remove(index.unwrap_or_else(|| panic!("{expected:?} is missing")));
        }
        assert_eq!(others, []);

        let status = self.input.engine.status();
        assert_eq!((status.queued, status.active), (self.waiting.len(), self.active));
        assert_eq!(status.connected, self.is_connected);
        assert!(status.queued <= self.max_queue);
        assert_eq!(self.input.engine.is_readable(), status.queued > 0 || !self.is_connected);
        let can_deliver =
            !self.waiting.is_empty() && !self.is_paused && self.active != ActiveMode::Never;
        let expiry =
            self.unfinished.iter().flatten().map(|(_, began)| *began + SYSEX_TIMEOUT).min();
        let deadline = if can_deliver { Deadline::Immediately } else { expiry.into() };
        assert_eq!(self.input.engine.deadline(), deadline);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn each_message_is_delivered_once_in_order_or_is_counted(steps in vec(step(), 0..80)) {
        let mut model = InputModel::new();
        for step in &steps {
            model.apply(step);
            model.check();
        }
    }
}

#[test]
fn a_backlog_is_delivered_in_batches_and_shrinks_with_each_arrival() {
    let mut input = InputSimulation::with(set_active(ActiveMode::Never));
    input.arrive(0, Arrival::Stream(&[0xF8; 1000]));
    input.change(set_active(ActiveMode::Always));
    assert_eq!(input.outcomes().len(), 256);
    input.feed(0, &[0xF8]);
    assert_eq!(input.outcomes().len(), 2);
    input.run_for(Duration::ZERO);
    assert_eq!(input.outcomes().len(), 1001 - 258);
    let traffic = input.engine.status().traffic;
    assert_eq!((traffic.messages, traffic.bytes), (1001, 1001));
}

#[test]
fn a_lowered_limit_is_reached_in_batches() {
    let mut input = InputSimulation::with(set_active(ActiveMode::Never));
    input.arrive(0, Arrival::Stream(&[0xF8; 70_000]));
    input.change(set_max_queue(10));
    input.run_for(Duration::ZERO);
    let lost =
        [65_536, 70_000 - 65_536 - 10].map(|count| InputOutcome::Lost(Loss::QueueFull, count));
    assert_eq!(input.outcomes(), lost);
}

fn large_reply(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    (bytes[0], bytes[1], bytes[len - 1]) = (0xF0, REPLY, 0xF7);
    bytes
}

#[test]
fn the_inbox_and_a_request_each_keep_64_mib_of_sysex() {
    let half = large_reply(32 << 20);
    let mut input = InputSimulation::with(set_active(ActiveMode::Never));
    let request = input.request(10).unwrap();
    for expected in
        [InputOutcome::RequestEnded(request, Ok(())), InputOutcome::Lost(Loss::QueueFull, 1)]
    {
        input.feed(0, &half);
        input.feed(0, &half);
        assert_eq!(input.outcomes(), []);
        input.feed(0, &large_reply(3));
        assert_eq!(input.outcomes(), [expected]);
    }
    assert!(input.engine.withdraw_request(request, &mut input.outcomes).incomplete);
}

#[test]
fn a_request_with_no_count_ends_as_incomplete_at_its_limit() {
    let mut input = InputSimulation::with(InputChange::default());
    let request = input.request(usize::MAX).unwrap();
    input.feed(0, &large_reply(3).repeat(65_536));
    assert_eq!(input.outcomes(), [InputOutcome::RequestEnded(request, Ok(()))]);
    assert!(input.engine.withdraw_request(request, &mut input.outcomes).incomplete);
}

#[test]
fn the_silence_of_a_reply_counts_from_its_last_piece() {
    let ms = Duration::from_millis;
    let mut input = InputSimulation::with(InputChange::default());
    let request = input.request(2).unwrap();
    input.run_for(ms(5));
    input.feed(0, &large_reply(3));
    input.feed(0, &[0xF0, REPLY]);
    input.run_for(ms(20));
    input.feed(0, &[1]);
    input.run_for(ms(10));
    input.feed(0, &[0xF8]);
    let silence =
        |first, age| input.engine.sysex_silence(&[vec![Some(0xF0), Some(first)]], age, input.now);
    assert_eq!(silence(REPLY, ms(1000)), Some(ms(10)));
    assert_eq!([silence(0x7D, ms(31)), silence(0x7D, ms(30))], [None, Some(ms(10))]);
    assert_eq!(input.engine.request_progress(request, input.now), (1, ms(30)));
    assert_eq!(input.engine.status().sysex_progress, Some(3));
}

#[test]
fn a_filtered_sysex_is_not_reported_as_lost_but_still_answers_a_request() {
    let ignore = InputChange {
        ignore: Some(vec![MessageClass::Sysex]),
        channels: Some(vec![1]),
        ..InputChange::default()
    };
    let mut input = InputSimulation::with(ignore);
    let request = input.request(1).unwrap();
    for bytes in [&[0xF0, 1][..], &large_reply(3), &large_reply(3), &[0xC0, 1], &[0xC1, 1], &[0xF4]]
    {
        input.feed(0, bytes);
    }
    let expected = [
        InputOutcome::RequestEnded(request, Ok(())),
        InputOutcome::Delivered(vec![0xC1, 1], 0),
        InputOutcome::Lost(Loss::Malformed, 1),
    ];
    assert_eq!(input.outcomes(), expected);
}

#[test]
fn an_overrun_gives_up_the_sysex_that_spans_it() {
    let mut input = InputSimulation::with(InputChange::default());
    input.feed(0, &[0xF0, 1]);
    input.engine.overrun(3, &mut input.outcomes);
    input.feed(0, &[2, 0xF7]);
    assert_eq!(
        input.outcomes(),
        [InputOutcome::Lost(Loss::Overrun, 3), InputOutcome::Lost(Loss::SysexAborted, 1)]
    );
}

#[test]
fn a_reply_that_the_backend_dropped_makes_a_request_incomplete() {
    let mut input = InputSimulation::with(InputChange::default());
    let request = input.request(2).unwrap();
    input.engine.report_loss(Loss::SysexTooLarge, &mut input.outcomes);
    assert_eq!(input.outcomes(), [InputOutcome::Lost(Loss::SysexTooLarge, 1)]);
    assert!(input.engine.withdraw_request(request, &mut input.outcomes).incomplete);
}

#[test]
fn packets_are_joined_into_messages_for_an_owner_that_wants_bytes() {
    let mut input = InputSimulation::new(WireFormat::Packets, InputChange::default());
    let sysex = large_reply(12);
    for packet in Fragments::sysex7(0, SysexFraming::Standard, &sysex) {
        input.arrive(0, Arrival::Packet(packet));
    }
    assert_eq!(input.outcomes(), [InputOutcome::Delivered(sysex, 0)]);
}

fn as_packets(protocol: Protocol) -> InputChange {
    InputChange { ump: Some(Some(protocol)), ..InputChange::default() }
}

#[test]
fn a_data_entry_waits_ten_milliseconds_for_its_low_half() {
    let mut input = InputSimulation::with(as_packets(Protocol::Midi2));
    input.feed(0, &[0xB0, 101, 0, 100, 0, 6, 12]);
    input.run_for(Duration::from_micros(9999));
    assert_eq!((input.outcomes().len(), input.engine.status().queued), (0, 1));
    input.run_for(Duration::from_micros(1));
    assert_eq!(
        input.outcomes(),
        [InputOutcome::Delivered(vec![0x40, 0x20, 0, 0, 0x18, 0, 0, 0], 0)]
    );
}

#[test]
fn after_it_stops_receiving_all_that_had_arrived_can_be_read() {
    let mut input = InputSimulation::with(as_packets(Protocol::Midi2));
    input.change(set_active(ActiveMode::Never));
    let request = input.request(1).unwrap();
    input.feed(0, &[0xB0, 101, 0, 100, 0, 6, 12, 0xB1, 0, 1]);
    input.engine.stop_receiving(&Error::NotOpen, &mut input.outcomes, input.now);
    input.feed(0, &[0xF8]);
    assert_eq!(input.take(), Ok(Some(vec![0x40, 0x20, 0, 0, 0x18, 0, 0, 0])));
    assert_eq!(input.take(), Err(Error::Disconnected));
    let expected = [
        InputOutcome::RequestEnded(request, Err(Error::NotOpen)),
        InputOutcome::Lost(Loss::Incomplete, 1),
    ];
    assert_eq!(input.outcomes(), expected);
}

#[test]
fn packets_reach_the_owner_as_they_came_and_a_request_gets_a_copy() {
    let mut input = InputSimulation::new(WireFormat::Packets, as_packets(Protocol::Midi1));
    let request = input.request(1).unwrap();
    let reply = large_reply(12);
    let mut expected = Vec::new();
    for packet in Fragments::sysex7(0, SysexFraming::Standard, &reply) {
        input.arrive(0, Arrival::Packet(packet));
        expected.push(InputOutcome::Delivered(packet.to_vec(), 0));
    }
    expected.insert(1, InputOutcome::RequestEnded(request, Ok(())));
    assert_eq!(input.outcomes(), expected);
    assert_eq!(input.engine.withdraw_request(request, &mut input.outcomes).messages, [reply]);
}

#[test]
fn a_reply_in_packets_that_is_cut_off_makes_a_request_incomplete() {
    let mut input = InputSimulation::new(WireFormat::Packets, as_packets(Protocol::Midi1));
    let request = input.request(1).unwrap();
    let first = Fragments::sysex7(0, SysexFraming::Standard, &large_reply(12)).next().unwrap();
    input.arrive(0, Arrival::Packet(first));
    input.arrive(0, Arrival::Packet(first));
    assert!(input.engine.withdraw_request(request, &mut input.outcomes).incomplete);
}

#[test]
fn withdrawing_a_later_request_leaves_an_earlier_one_waiting() {
    let mut input = InputSimulation::with(InputChange::default());
    let [earlier, later] = [(); 2].map(|()| input.request(1).unwrap());
    assert_ne!(earlier, later);
    input.engine.withdraw_request(later, &mut input.outcomes);
    input.feed(0, &large_reply(3));
    assert_eq!(input.outcomes().pop(), Some(InputOutcome::RequestEnded(earlier, Ok(()))));
}

#[test]
fn a_reader_of_an_active_input_is_warned_once() {
    let mut input = InputSimulation::with(set_active(ActiveMode::Never));
    assert!(input.engine.needs_times());
    input.engine.warn_if_active(&mut input.outcomes);
    assert_eq!(input.outcomes(), []);
    input.change(set_active(ActiveMode::Always));
    assert!(!input.engine.needs_times());
    (0..2).for_each(|_| input.engine.warn_if_active(&mut input.outcomes));
    assert_eq!(input.outcomes(), [InputOutcome::PortEvent(PortEvent::ReadWhileActive)]);
}

#[test]
fn a_closed_input_has_no_deadline_and_refuses_changes() {
    let mut input = InputSimulation::with(set_active(ActiveMode::Never));
    let request = input.request(1).unwrap();
    input.feed(0, &[0xF8, 0xF0, 1]);
    assert!(!input.engine.is_closed());
    input.engine.close(&mut input.outcomes);
    assert!(input.engine.is_closed());
    assert_eq!(input.outcomes(), [InputOutcome::RequestEnded(request, Err(Error::NotOpen))]);
    assert_eq!(input.engine.deadline(), Deadline::Never);
    assert_eq!(input.take(), Err(Error::NotOpen));
    let change = input.engine.change(InputChange::default(), &mut input.outcomes, input.now);
    assert_eq!((change, input.engine.status().sysex_progress), (Err(Error::NotOpen), Some(2)));
}
