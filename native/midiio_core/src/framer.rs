//! The receive seam: any cutting of a byte stream in, whole messages out.

use crate::loss::Loss;
use crate::scanner::{Scanner, Token};
use crate::status::SYSEX_END;
use crate::wire::Wire;

pub type Frame = Result<Wire, Loss>;

#[derive(Debug)]
pub struct Framer {
    scanner: Scanner,
    /// At most `max_sysex` bytes.
    sysex: Vec<u8>,
    max_sysex: usize,
}

impl Framer {
    pub const fn new(max_sysex: usize) -> Self {
        Self { scanner: Scanner::Idle, sysex: Vec::new(), max_sysex }
    }

    /// SysEx is copied, so `bytes` need not outlive the call.
    pub fn feed(&mut self, bytes: &[u8], emit: &mut impl FnMut(Frame)) {
        self.scanner.feed(bytes, self.max_sysex, &mut collect(&mut self.sysex, emit));
    }

    /// See [`Scanner::end_packet`].
    pub fn end_packet(&mut self, emit: &mut impl FnMut(Frame)) {
        self.scanner.end_packet(&mut collect(&mut self.sysex, emit));
    }

    /// See [`Scanner::abandon`].
    pub fn abandon(&mut self, why: Loss, emit: &mut impl FnMut(Frame)) {
        self.scanner.abandon(why, &mut collect(&mut self.sysex, emit));
    }

    /// After a gap in the stream: nothing counts until the next status byte.
    pub fn resynchronize(&mut self) {
        self.scanner = Scanner::Skipping;
        self.sysex = Vec::new();
    }

    /// What has come of the SysEx that is open.
    pub fn sysex_so_far(&self) -> &[u8] {
        &self.sysex
    }

    pub const fn in_sysex(&self) -> bool {
        matches!(self.scanner, Scanner::SysEx { .. })
    }
}

fn collect<'a>(sysex: &mut Vec<u8>, emit: &mut impl FnMut(Frame)) -> impl FnMut(Token<'a>) {
    move |token| match token {
        Token::Short(short) => emit(Ok(Wire::Short(short))),
        Token::SysExPart(part) => sysex.extend_from_slice(part),
        Token::SysExEnd => {
            sysex.push(SYSEX_END);
            sysex.shrink_to_fit();
            emit(Ok(Wire::SysEx(std::mem::take(sysex))));
        }
        Token::SysExLost(why) => {
            *sysex = Vec::new();
            emit(Err(why));
        }
        Token::Malformed => emit(Err(Loss::Malformed)),
    }
}
