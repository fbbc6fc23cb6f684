//! Gives a `send` that blocks, as WinMM's does, a thread of its own, so it holds up no other port.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::JoinHandle;
use std::time::Instant;

use midiio_core::loss::Loss;

use crate::writer::write_each;
use crate::{Cutting, Piece, Report, Stop, Writer, Written};

const MAX_PENDING: usize = 64;

/// What became of a message that was given to the system.
#[derive(Clone, Copy)]
pub enum SendResult {
    Sent,
    /// This message is lost, but the next may be sent.
    Refused,
    /// Nothing more can be sent, and the port is about to be disconnected.
    DeviceFailed,
}

pub struct Offload {
    running: Option<(SyncSender<Vec<u8>>, JoinHandle<()>)>,
    unsent: Arc<AtomicUsize>,
    max_sysex: usize,
}

impl Offload {
    pub fn start(
        max_sysex: usize,
        mut send: impl FnMut(&[u8]) -> SendResult + Send + 'static,
        reporter: Arc<dyn Report>,
    ) -> std::io::Result<Self> {
        let (sender, pending) = mpsc::sync_channel::<Vec<u8>>(MAX_PENDING);
        let unsent = Arc::new(AtomicUsize::new(0));
        let left = Arc::clone(&unsent);
        let thread = std::thread::Builder::new().name("midiio send".into()).spawn(move || {
            // Closing sets the count to zero, having reported what was left.
            for bytes in pending.iter().take_while(|_| left.load(SeqCst) > 0) {
                match send(&bytes) {
                    SendResult::Sent => {}
                    SendResult::Refused => reporter.lost(Loss::SendFailed, 1),
                    // The disconnection reports all that is unsent, so this is not counted here.
                    SendResult::DeviceFailed => return,
                }
                let _ = left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1));
            }
        })?;
        Ok(Self { running: Some((sender, thread)), unsent, max_sysex })
    }
}

impl Writer for Offload {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> Written {
        write_each(pieces, |piece| {
            let (sender, _) = self.running.as_ref().ok_or(Stop::Gone)?;
            self.unsent.fetch_add(1, SeqCst);
            sender.try_send(piece.bytes.to_vec()).map_err(|error| {
                self.unsent.fetch_sub(1, SeqCst);
                if matches!(error, TrySendError::Full(_)) { Stop::Full } else { Stop::Gone }
            })
        })
    }

    fn cutting(&self) -> Cutting {
        Cutting::Whole(self.max_sysex)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        None
    }

    fn unsent(&self) -> usize {
        self.unsent.load(SeqCst)
    }
}

impl Drop for Offload {
    /// Waits for the thread, so that the device can be opened again at once.
    fn drop(&mut self) {
        self.unsent.store(0, SeqCst);
        if let Some((sender, thread)) = self.running.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Events(mpsc::Sender<(Loss, usize)>);

    impl Report for Events {
        fn lost(&self, why: Loss, count: usize) {
            if count > 0 {
                self.0.send((why, count)).unwrap();
            }
        }
    }

    #[test]
    fn a_send_that_blocks_holds_up_no_caller_and_its_failure_is_reported() {
        let (events, reported) = mpsc::channel();
        let (release, blocked) = mpsc::channel();
        let send = move |_: &[u8]| blocked.recv().unwrap_or(SendResult::Sent);
        let mut writer = Offload::start(100, send, Arc::new(Events(events))).unwrap();
        let now = Instant::now();

        let Written { taken, stop, .. } =
            writer.write(&[Piece { bytes: &[0xF8], time: now }; 2 * MAX_PENDING], now);
        assert_eq!((writer.unsent(), stop), (taken, Some(Stop::Full)));
        assert!((MAX_PENDING..=MAX_PENDING + 1).contains(&taken));

        release.send(SendResult::Refused).unwrap();
        assert_eq!(reported.recv(), Ok((Loss::SendFailed, 1)));
        drop(release);
    }

    #[test]
    fn what_a_failed_device_has_lost_is_left_for_the_disconnection_to_count() {
        let (events, reported) = mpsc::channel();
        let (release, blocked) = mpsc::channel();
        let send = move |_: &[u8]| blocked.recv().unwrap();
        let mut writer = Offload::start(100, send, Arc::new(Events(events))).unwrap();
        let now = Instant::now();
        assert_eq!(writer.write(&[Piece { bytes: &[0xF8], time: now }; 3], now).taken, 3);

        release.send(SendResult::Sent).unwrap();
        release.send(SendResult::DeviceFailed).unwrap();
        // The channel closes when the thread ends.
        assert_eq!(reported.recv(), Err(mpsc::RecvError));
        assert_eq!(writer.unsent(), 2);
    }
}
