//! Takes ports through their whole life without an Erlang VM, so that valgrind can check the crate.
//!
//! The detailed behaviour is tested by the engines' simulations and by the Erlang suites.
#![allow(clippy::unwrap_used, reason = "a test's helpers")]

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use midiio_core::raw_message::RawMessage;
use midiio_core::ump::SysexFraming;
use midiio_ports::*;

const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug, PartialEq)]
enum Notification {
    Bytes(Vec<u8>),
    PortEvent(PortEvent),
}

/// A listener that sends all that it gets to the test.
struct ChannelListener(mpsc::Sender<Notification>);

impl PortListener for ChannelListener {
    fn message(&self, received: Received) {
        let _ = self.0.send(Notification::Bytes(received.content.to_vec()));
    }

    fn event(&self, event: PortEvent) {
        let _ = self.0.send(Notification::PortEvent(event));
    }

    fn closed(&self) {}
}

/// Runs a future on the runtime, and blocks until it ends.
fn wait(future: impl Future<Output = ()> + Send + 'static) {
    let (done, ended) = mpsc::channel();
    runtime::spawn(async move {
        future.await;
        done.send(()).unwrap();
    });
    ended.recv_timeout(TIMEOUT).unwrap();
}

/// Sends, schedules, abandons an output with a note sounding, and disconnects another output.
fn run_port_lifecycle(backend: &BackendId, sysex_len: usize) {
    let (listener, notifications) = mpsc::channel();
    let (listener, next) =
        (Arc::new(ChannelListener(listener)), || notifications.recv_timeout(TIMEOUT).unwrap());
    let system = || MidiSystem::get(backend).unwrap();
    let name = format!("life on {}", backend.name);
    let open_options = |target| OpenOptions {
        target,
        client: "test".into(),
        wire_format: WireFormat::Bytes,
        backend_options: BackendOptions::None,
    };
    let initial = InputChange {
        active: Some(ActiveMode::Always),
        max_queue: Some(10),
        ..InputChange::default()
    };
    let options = InputOptions {
        max_sysex: 1 << 20,
        wire_format: WireFormat::Bytes,
        group: 0,
        framing: SysexFraming::Standard,
        initial,
    };
    let input = system()
        .open_input(&open_options(PortTarget::Virtual(name.clone())), options, listener.clone())
        .unwrap();
    let options = OutputOptions {
        max_sysex: 1 << 20,
        packing: None,
        sysex_rate: SysexRate::Auto,
        sysex_gap: Duration::ZERO,
        send_timeout: None,
        linger: None,
        release_notes: true,
        at_exit: CloseMode::Orderly,
    };
    let open_output = || {
        system()
            .open_output(
                &open_options(PortTarget::Existing(PortQuery::named(&name))),
                options,
                listener.clone(),
            )
            .unwrap()
    };

    let abandoned = open_output();
    let output = abandoned.output().unwrap();
    let sysex = [vec![0xF0], vec![1; sysex_len], vec![0xF7]].concat();
    let sent = [vec![0x90, 60, 100], sysex, vec![0xF8]];
    let messages: Vec<RawMessage> =
        sent.iter().map(|bytes| RawMessage::parse(bytes).unwrap()).collect();
    assert_eq!(
        output.send(TrackId::OUTPUT, messages, WriteMode::Immediate),
        Ok(Acceptance::Accepted)
    );
    let soon = clock::time_of(Instant::now()) + 5_000_000;
    assert_eq!(
        output.send_at(
            TrackId::OUTPUT,
            soon,
            RawMessage::parse(&[0xFA]).unwrap(),
            WriteMode::Immediate
        ),
        Ok(Acceptance::Accepted)
    );
    for bytes in sent.into_iter().chain([vec![0xFA]]) {
        assert_eq!(next(), Notification::Bytes(bytes));
    }
    wait(abandoned.close(CloseMode::Abandoned));
    assert_eq!(next(), Notification::Bytes(vec![0x80, 60, 0]));

    let disconnected = open_output();
    wait(input.close(CloseMode::Orderly));
    assert_eq!(next(), Notification::PortEvent(PortEvent::Disconnected));
    wait(disconnected.close(CloseMode::Orderly));
}

#[test]
fn loopback() {
    run_port_lifecycle(&BackendId::named("loopback"), 40_000);
}

#[test]
#[cfg(feature = "rtpmidi")]
fn rtpmidi() {
    run_port_lifecycle(&BackendId::named("rtpmidi"), 40_000);
}

#[test]
#[cfg(feature = "netmidi2")]
fn netmidi2() {
    run_port_lifecycle(&BackendId::named("netmidi2"), 40_000);
}

#[test]
#[ignore = "needs a JACK server; `make test-all` runs it"]
fn jack() {
    run_port_lifecycle(&BackendId::named("jack"), 40_000);
}

#[test]
#[ignore = "needs the ALSA sequencer; `make test-all` runs it"]
fn sequencer() {
    // Each SysEx fits in its receiver's pool, so the sender never waits. Under valgrind in a
    // virtual machine, a receiver is so slow that it would count as stalled.
    run_port_lifecycle(&BackendId::named("alsa"), 20_000);
    run_port_lifecycle(&BackendId::named("midir"), 700);
}
