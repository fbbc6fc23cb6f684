//! Bare midir, with the commands of `rtmidi.cpp`. Its callback hands over to the main thread.

use std::error::Error;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use midir::os::unix::VirtualInput;
use midir::{MidiInput, MidiOutput};

const NAME: &str = "midir baseline";
const NOTE: [u8; 3] = [0x90, 60, 100];
const GIVE_UP: Duration = Duration::from_millis(300);

fn main() -> Result<(), Box<dyn Error>> {
    let (hand_over, inbox) = mpsc::channel();
    let callback = move |_, bytes: &[u8], _: &mut ()| drop(hand_over.send(bytes.to_vec()));
    let _input = MidiInput::new(NAME)?
        .create_virtual(NAME, callback, ())
        .map_err(|error| error.to_string())?;
    let output = MidiOutput::new("sender")?;
    let is_ours = |port: &_| output.port_name(port).is_ok_and(|name| name.contains(NAME));
    let port = output.ports().into_iter().find(is_ours).ok_or("no port")?;
    let mut output = output.connect(&port, "sender").map_err(|error| error.to_string())?;

    println!("ready");
    for line in std::io::stdin().lines() {
        let numbers = line?.split(' ').skip(1).map(str::parse).collect::<Result<Vec<u32>, _>>()?;
        if let [rate, count] = numbers[..] {
            let start = Instant::now();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for sent in 0..count {
                        while start.elapsed() < Duration::from_secs(sent.into()) / rate {}
                        let _ = output.send(&NOTE);
                    }
                });
                let arrivals = (0..count).map_while(|_| inbox.recv_timeout(GIVE_UP).ok());
                let (received, took) =
                    arrivals.fold((0, 0), |(n, _), _| (n + 1, start.elapsed().as_nanos()));
                print!("{received} {took}");
            });
        } else {
            for _ in 0..numbers.iter().sum() {
                std::thread::sleep(Duration::from_millis(1));
                let start = Instant::now();
                output.send(&NOTE)?;
                inbox.recv()?;
                print!("{} ", start.elapsed().as_nanos());
            }
        }
        println!();
    }
    Ok(())
}
