//! The NIF library that connects Erlang to midiio's Rust crates.
//!
//! This crate holds no MIDI logic. It turns terms into calls on [`midiio_ports`], which does the
//! I/O, and on [`midiio_core`], which parses and converts. It also ties ports to Erlang processes
//! through resources and monitors. Each NIF has a stub of the same name in
//! `src/nif/midiio_nif.erl`, and the Erlang side checks options before they get here.
//!
//! # Modules
//!
//! - [`ports`] has the NIFs that list, open, use and close ports and tracks. Start there.
//! - [`codec`] has the NIFs that convert data: messages, byte streams, UMP and SysEx.
//! - [`songs`] has the NIFs that read and write MIDI files, and those that the player uses.
//! - [`message`], [`fields`], [`terms`], [`atoms`] and [`error`] convert between terms and values.
//! - [`mail`] sends Erlang messages from any thread.
//! - [`clock`] lets threads that are not schedulers follow the VM's clock.
//! - [`pin`] runs when the module loads, and keeps the library in memory.
//!
//! # The path of a message
//!
//! `midiio:send/2` calls the `try_send` NIF in `ports/output.rs`. That resolves its first argument
//! to a [`ports::SendTarget`], and gives the message to [`midiio_ports::Output`], which writes it
//! on the same scheduler if nothing is queued. SysEx, batches and scheduled messages take other
//! NIFs in that file.
//!
//! An incoming message arrives on a backend's thread. [`midiio_ports::Input`] parses and filters
//! it, and calls the listener in `ports/listener.rs`, which builds the term and sends it to the
//! port's owner with [`mail`].
//!
//! # Rules
//!
//! - **A NIF on a normal scheduler never waits for a device.** Listing and opening can block, so
//!   they run on dirty I/O schedulers. Large data goes to dirty CPU schedulers. Every other wait is
//!   a future: the NIF returns at once, and [`mail::reply_when_done`] sends the result.
//! - **A NIF on a normal scheduler that may cause an Erlang message does its work inside
//!   [`mail::as_caller`].**
//! - **Monitor callbacks don't block.** They hand their work to [`midiio_ports::runtime`].
//! - **Failures are return values.** A NIF returns `{error, {badarg, Text}}` for a user's mistake,
//!   and the Erlang side raises it. See [`error`].

// Every item of this crate is private, so its pages are built with `--document-private-items`.
#![allow(rustdoc::private_intra_doc_links)]

mod atoms;
mod clock;
mod codec;
mod error;
mod fields;
mod mail;
mod message;
mod pin;
mod ports;
mod songs;
mod terms;

rustler::init!("midiio_nif");
