//! The [`Writer`] of a serial output. It writes each [`Piece`] (a message, or a part of a SysEx)
//! to the serial line without blocking. Several outputs may share the line, so its
//! [arbiter](super::arbiter) decides when each may write.

use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use super::arbiter::MAX_BACKLOG;
use super::line::SerialLine;
use crate::piece_kind::PieceKind;
use crate::rate_limiter::ByteRate;
use crate::writer::write_each;
use crate::{Fragmentation, Piece, StopReason, WriteOutcome, Writer};

const MAX_PIECE_LEN: usize = 256;

pub struct SerialWriter {
    /// The id of the output's connection, by which the arbiter knows the output.
    id: u64,
    line: Arc<SerialLine>,
    /// After a partial write, the bytes of the piece that the kernel accepted. They are skipped
    /// when the caller offers that piece again.
    written_prefix: Vec<u8>,
    /// When the line should have transmitted this output's last write. It is `None` once
    /// [`Writer::is_flushed`] has confirmed that.
    transmitted_at: Option<Instant>,
}

impl SerialWriter {
    pub const fn new(id: u64, line: Arc<SerialLine>) -> Self {
        Self { id, line, written_prefix: Vec::new(), transmitted_at: None }
    }

    /// Writes as much of `piece` as possible, and returns `Full` if any of it is left.
    fn write_piece(&mut self, piece: &[u8], now: Instant) -> Result<(), StopReason> {
        let kind = PieceKind::of(piece);
        let mut arbiter = self.line.arbiter.lock();
        if self.line.is_gone() {
            return Err(StopReason::Gone);
        }
        if !arbiter.may_write(self.id, kind, now) {
            return Err(StopReason::Full);
        }
        let unwritten = piece.strip_prefix(self.written_prefix.as_slice()).unwrap_or(piece);
        let written = match self.line.tty.file().write(unwritten) {
            Ok(written) => written,
            Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => 0,
            Err(_) => {
                self.line.mark_gone();
                return Err(StopReason::Gone);
            }
        };
        let bytes_left = unwritten.len() - written;
        let transmitted_at = arbiter.add_backlog(self.line.rate.time_for(written), now);
        self.transmitted_at = Some(transmitted_at);
        // A real-time byte may come inside another message, and does not affect that message.
        if kind != PieceKind::RealTime && written > 0 {
            self.written_prefix.clear();
            if bytes_left > 0 {
                self.written_prefix.extend(piece.iter().take(piece.len() - bytes_left));
            }
            // `PieceKind::SysEx` excludes the last piece, so in both cases more is to come.
            if bytes_left > 0 || kind == PieceKind::SysEx {
                arbiter.hold_line(self.id);
            } else {
                arbiter.finish_message(self.id, transmitted_at);
            }
        }
        if bytes_left == 0 { Ok(()) } else { Err(StopReason::Full) }
    }

    fn is_partly_written(&self, piece: &[u8]) -> bool {
        !self.written_prefix.is_empty() && piece.starts_with(&self.written_prefix)
    }
}

impl Writer for SerialWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> WriteOutcome {
        write_each(pieces, |piece| match self.write_piece(piece.bytes, now) {
            Err(StopReason::Full) if self.is_partly_written(piece.bytes) => {
                Err(StopReason::Partial)
            }
            result => result,
        })
    }

    /// A piece takes at most half of [`MAX_BACKLOG`] to transmit, which leaves space for real-time
    /// messages. On a very slow line it is one byte.
    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::AtMost(self.line.rate.bytes_in(MAX_BACKLOG / 2).clamp(1, MAX_PIECE_LEN))
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        Some(true)
    }

    fn line_rate(&self) -> Option<ByteRate> {
        Some(self.line.rate)
    }

    fn is_flushed(&mut self, now: Instant) -> bool {
        if self.transmitted_at.is_some_and(|at| at <= now) && self.line.tty.is_output_empty() {
            self.transmitted_at = None;
        }
        self.transmitted_at.is_none()
    }

    /// The driver counts bytes and not messages, so whatever it still holds counts as one message.
    fn unsent(&self) -> usize {
        usize::from(self.transmitted_at.is_some() && !self.line.tty.is_output_empty())
    }
}

impl Drop for SerialWriter {
    fn drop(&mut self) {
        self.line.arbiter.lock().remove_output(self.id);
    }
}
