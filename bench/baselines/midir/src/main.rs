//! Bare midir, with the commands of `rtmidi.cpp`. A note counts as received when midir's callback
//! runs, because a program can do its work there.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use midir::os::unix::VirtualInput;
use midir::{MidiInput, MidiOutput, MidiOutputConnection};

const NAME: &str = "midir baseline";
const NOTE: [u8; 3] = [0x90, 60, 100];
const GIVE_UP: Duration = Duration::from_millis(300);

/// What the callback has seen.
struct Arrivals {
    epoch: Instant,
    count: AtomicU32,
    /// When the last note arrived, in nanoseconds after `epoch`.
    last: AtomicU64,
}

impl Arrivals {
    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    fn record(&self) {
        self.last.store(self.now(), SeqCst);
        self.count.fetch_add(1, SeqCst);
    }

    /// Sleeps until `wanted` notes have arrived or no more come, and resets the count. Returns how
    /// many arrived, and the nanoseconds from `start` to the last one.
    fn collect(&self, wanted: u32, start: u64) -> (u32, u64) {
        loop {
            std::thread::sleep(Duration::from_millis(1));
            let (count, last) = (self.count.load(SeqCst), self.last.load(SeqCst).max(start));
            if count >= wanted || Duration::from_nanos(self.now() - last) > GIVE_UP {
                self.count.store(0, SeqCst);
                return (count, last - start);
            }
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arrivals = Arc::new(Arrivals { epoch: Instant::now(), count: 0.into(), last: 0.into() });
    let callback = |_, _: &[u8], arrivals: &mut Arc<Arrivals>| arrivals.record();
    let _input = MidiInput::new(NAME)?
        .create_virtual(NAME, callback, Arc::clone(&arrivals))
        .map_err(|error| error.to_string())?;
    let output = MidiOutput::new("sender")?;
    let is_ours = |port: &_| output.port_name(port).is_ok_and(|name| name.contains(NAME));
    let port = output.ports().into_iter().find(is_ours).ok_or("no port")?;
    let mut output = output.connect(&port, "sender").map_err(|error| error.to_string())?;

    println!("ready");
    for line in std::io::stdin().lines() {
        let numbers = line?.split(' ').skip(1).map(str::parse).collect::<Result<Vec<u32>, _>>()?;
        match numbers[..] {
            [rate, count] => print_rate(&mut output, &arrivals, rate, count),
            [count] => print_latencies(&mut output, &arrivals, count)?,
            _ => return Err("unknown command".into()),
        }
        println!();
    }
    Ok(())
}

fn print_latencies(
    output: &mut MidiOutputConnection,
    arrivals: &Arrivals,
    count: u32,
) -> Result<(), Box<dyn Error>> {
    for _ in 0..count {
        let start = arrivals.now();
        output.send(&NOTE)?;
        let (1, latency) = arrivals.collect(1, start) else { return Err("a note was lost".into()) };
        print!("{latency} ");
    }
    Ok(())
}

fn print_rate(output: &mut MidiOutputConnection, arrivals: &Arrivals, rate: u32, count: u32) {
    let start = arrivals.now();
    for sent in 0..count {
        while Duration::from_nanos(arrivals.now() - start) < Duration::from_secs(sent.into()) / rate
        {
        }
        // A send fails when the receiver overflows, which shows in the count.
        let _ = output.send(&NOTE);
    }
    let (received, took) = arrivals.collect(count, start);
    print!("{received} {took}");
}
