//! The NIFs that work on ports.

mod handle;
mod input;
mod lifetime;
mod options;
mod output;
mod owners;
mod system;
mod watch;

pub use handle::PortArgument;
