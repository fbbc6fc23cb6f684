//! A [`Writer`] for a system whose send call can block, as WinMM's does.
//!
//! A writer must never block, so this one passes each message to a thread of its own. Only Windows
//! uses it, but its tests run on every system.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::JoinHandle;
use std::time::Instant;

use midiio_core::loss::Loss;

use crate::writer::write_each;
use crate::{Fragmentation, OutputEvents, Piece, StopReason, WriteOutcome, Writer};

/// How many messages may wait for the thread.
const MAX_PENDING: usize = 64;

/// What happened to a message that the thread gave to the system.
#[derive(Clone, Copy)]
pub enum BlockingSendResult {
    Sent,
    /// This message is lost, but the next may be sent.
    Refused,
    /// Nothing more can be sent, and the port is about to be disconnected.
    DeviceFailed,
}

/// Copies each message into a bounded channel, from which a thread sends it.
///
/// Every message that is taken is either sent, reported as lost by the thread, or still counted in
/// [`Writer::unsent`]. The output reports that count when it closes or is disconnected.
pub struct ThreadedWriter {
    /// The channel to the thread, and the thread. This is `None` only during `drop`.
    worker: Option<(SyncSender<Vec<u8>>, JoinHandle<()>)>,
    unsent: Arc<AtomicUsize>,
    max_sysex: usize,
}

impl ThreadedWriter {
    /// Starts the thread, which calls `send` with each message. A SysEx is passed whole.
    pub fn start(
        max_sysex: usize,
        mut send: impl FnMut(&[u8]) -> BlockingSendResult + Send + 'static,
        events: Arc<dyn OutputEvents>,
    ) -> std::io::Result<Self> {
        let (sender, pending) = mpsc::sync_channel::<Vec<u8>>(MAX_PENDING);
        let unsent = Arc::new(AtomicUsize::new(0));
        let thread_unsent = Arc::clone(&unsent);
        let thread = std::thread::Builder::new().name("midiio send".into()).spawn(move || {
            for message in pending.iter() {
                // `drop` sets the count to zero. The remaining messages have been reported as lost
                // by then, so they must not be sent.
                if thread_unsent.load(SeqCst) == 0 {
                    return;
                }
                match send(&message) {
                    BlockingSendResult::Sent => {}
                    BlockingSendResult::Refused => events.lost(Loss::SendFailed, 1),
                    // The message stays in the count, which the disconnection reports.
                    BlockingSendResult::DeviceFailed => return,
                }
                let _ = thread_unsent.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
            }
        })?;
        Ok(Self { worker: Some((sender, thread)), unsent, max_sysex })
    }
}

impl Writer for ThreadedWriter {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> WriteOutcome {
        write_each(pieces, |piece| {
            let (sender, _) = self.worker.as_ref().ok_or(StopReason::Gone)?;
            // The count rises first, because the thread stops if it finds zero there.
            self.unsent.fetch_add(1, SeqCst);
            let Err(error) = sender.try_send(piece.bytes.to_vec()) else { return Ok(()) };
            self.unsent.fetch_sub(1, SeqCst);
            match error {
                TrySendError::Full(_) => Err(StopReason::Full),
                TrySendError::Disconnected(_) => Err(StopReason::Gone),
            }
        })
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::Whole(self.max_sysex)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        None
    }

    fn unsent(&self) -> usize {
        self.unsent.load(SeqCst)
    }
}

impl Drop for ThreadedWriter {
    /// Waits for the thread, which holds the device, so that the device can be reopened at once.
    fn drop(&mut self) {
        self.unsent.store(0, SeqCst);
        if let Some((sender, thread)) = self.worker.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct LossRecorder(mpsc::Sender<(Loss, usize)>);

    impl OutputEvents for LossRecorder {
        fn lost(&self, why: Loss, count: usize) {
            if count > 0 {
                self.0.send((why, count)).unwrap();
            }
        }
    }

    #[test]
    fn a_send_that_blocks_does_not_block_the_caller_and_its_failure_is_reported() {
        let (events, reported) = mpsc::channel();
        let (release, blocked) = mpsc::channel();
        let send = move |_: &[u8]| blocked.recv().unwrap_or(BlockingSendResult::Sent);
        let mut writer = ThreadedWriter::start(100, send, Arc::new(LossRecorder(events))).unwrap();
        let now = Instant::now();

        let WriteOutcome { taken, stop, .. } =
            writer.write(&[Piece { bytes: &[0xF8], time: now }; 2 * MAX_PENDING], now);
        assert_eq!((writer.unsent(), stop), (taken, Some(StopReason::Full)));
        assert!((MAX_PENDING..=MAX_PENDING + 1).contains(&taken));

        release.send(BlockingSendResult::Refused).unwrap();
        assert_eq!(reported.recv(), Ok((Loss::SendFailed, 1)));
        drop(release);
    }

    #[test]
    fn what_a_failed_device_has_lost_is_left_for_the_disconnection_to_count() {
        let (events, reported) = mpsc::channel();
        let (release, blocked) = mpsc::channel();
        let send = move |_: &[u8]| blocked.recv().unwrap();
        let mut writer = ThreadedWriter::start(100, send, Arc::new(LossRecorder(events))).unwrap();
        let now = Instant::now();
        assert_eq!(writer.write(&[Piece { bytes: &[0xF8], time: now }; 3], now).taken, 3);

        release.send(BlockingSendResult::Sent).unwrap();
        release.send(BlockingSendResult::DeviceFailed).unwrap();
        // The channel closes when the thread ends.
        assert_eq!(reported.recv(), Err(mpsc::RecvError));
        assert_eq!(writer.unsent(), 2);
    }
}
