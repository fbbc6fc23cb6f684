//! MIDI as data. Every rule of the protocol is written here, once.

#![forbid(unsafe_code)]

pub mod chase;
pub mod controller;
pub mod filter;
pub mod framer;
pub mod loss;
pub mod message;
pub mod range;
pub mod scanner;
pub mod smf;
pub mod sounding;
pub mod status;
mod syntax;
pub mod sysex;
pub mod ump;
pub mod wire;
