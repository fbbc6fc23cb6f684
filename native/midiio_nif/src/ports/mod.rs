//! The NIFs that work on ports.

mod handle;
mod info;
mod input;
mod lifetime;
mod options;
mod output;
mod owners;
mod sender;
mod share;
mod system;
mod track;
mod watch;

pub use sender::Sender;
