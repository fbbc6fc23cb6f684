//! The crate without a VM, so that valgrind can watch it. The Erlang suites cover its behaviour.
#![allow(clippy::unwrap_used, reason = "a test's helpers")]

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use midiio_core::ump::Framing;
use midiio_core::wire::Wire;
use midiio_ports::*;

const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, PartialEq)]
enum Heard {
    Bytes(Vec<u8>),
    Event(Event),
}

struct Ear(mpsc::Sender<Heard>);

impl Listener for Ear {
    fn message(&self, received: Received) {
        let _ = self.0.send(Heard::Bytes(received.content.to_vec()));
    }

    fn event(&self, event: Event) {
        let _ = self.0.send(Heard::Event(event));
    }

    fn closed(&self) {}
}

fn wait(future: impl Future<Output = ()> + Send + 'static) {
    let (done, ended) = mpsc::channel();
    runtime::spawn(async move {
        future.await;
        done.send(()).unwrap();
    });
    ended.recv_timeout(PATIENCE).unwrap();
}

fn a_ports_whole_life(backend: &BackendId, sysex_len: usize) {
    let (ear, heard) = mpsc::channel();
    let (ear, next) = (Arc::new(Ear(ear)), || heard.recv_timeout(PATIENCE).unwrap());
    let system = || System::get(backend).unwrap();
    let name = format!("life on {}", backend.name);
    let opening = |target| Opening {
        target,
        client: "test".into(),
        cargo: Cargo::Bytes,
        own_options: Vec::new(),
    };
    let initial =
        InputChange { active: Some(Active::Always), max_queue: Some(10), ..InputChange::default() };
    let options = InputOptions {
        max_sysex: 1 << 20,
        cargo: Cargo::Bytes,
        group: 0,
        framing: Framing::Standard,
        initial,
    };
    let input =
        system().open_input(&opening(Target::Virtual(name.clone())), options, ear.clone()).unwrap();
    let options = OutputOptions {
        max_sysex: 1 << 20,
        packing: None,
        sysex_rate: SysexRate::Auto,
        sysex_gap: Duration::ZERO,
        send_timeout: None,
        linger: None,
        release_notes: true,
        at_exit: Closing::Orderly,
    };
    let open_output = || {
        system()
            .open_output(&opening(Target::Existing(Wanted::named(&name))), options, ear.clone())
            .unwrap()
    };

    let abandoned = open_output();
    let output = abandoned.output().unwrap();
    let sysex = [vec![0xF0], vec![1; sysex_len], vec![0xF7]].concat();
    let sent = [vec![0x90, 60, 100], sysex, vec![0xF8]];
    let wires: Vec<Wire> = sent.iter().map(|bytes| Wire::parse(bytes).unwrap()).collect();
    assert_eq!(output.send(TrackId::OUTPUT, wires, Writing::Here), Ok(Acceptance::Accepted));
    let soon = clock::time_of(Instant::now()) + 5_000_000;
    assert_eq!(
        output.send_at(TrackId::OUTPUT, soon, Wire::parse(&[0xFA]).unwrap(), Writing::Here),
        Ok(Acceptance::Accepted)
    );
    sent.into_iter().chain([vec![0xFA]]).for_each(|bytes| assert_eq!(next(), Heard::Bytes(bytes)));
    wait(abandoned.close(Closing::Abandoned));
    assert_eq!(next(), Heard::Bytes(vec![0x80, 60, 0]));

    let bereft = open_output();
    wait(input.close(Closing::Orderly));
    assert_eq!(next(), Heard::Event(Event::Disconnected));
    wait(bereft.close(Closing::Orderly));
}

#[test]
fn loopback() {
    a_ports_whole_life(&BackendId::named("loopback"), 40_000);
}

#[test]
#[ignore = "needs a JACK server; `make test-all` runs it"]
fn jack() {
    a_ports_whole_life(&BackendId::named("jack"), 40_000);
}

#[test]
#[ignore = "needs the ALSA sequencer; `make test-all` runs it"]
fn sequencer() {
    // Each fits its receiver's pool: under valgrind in the guest, a reader is slow enough to count
    // as hung.
    a_ports_whole_life(&BackendId::named("alsa"), 20_000);
    a_ports_whole_life(&BackendId::named("midir"), 700);
}
