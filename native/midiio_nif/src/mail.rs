//! Sends Erlang messages from any thread.
//!
//! `enif_send` has different rules for each kind of thread, and the code that produces a message
//! doesn't know which kind it runs on. [`send`] chooses among three ways:
//!
//! | thread | how the message is sent |
//! |---|---|
//! | a scheduler, inside [`as_caller`] | with the calling process's environment |
//! | any other scheduler, such as a dirty one | by the mail thread |
//! | not a scheduler | with an environment that the thread keeps |
//!
//! A dirty NIF can't send as its caller, because that stops working once the caller is killed, and
//! the messages may be for other processes. A scheduler may not send without a caller either. That
//! is why the mail thread exists.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::sync::{OnceLock, mpsc};

use midiio_ports::{Error, exit, runtime};
use parking_lot::Mutex;
use rustler::env::SavedTerm;
use rustler::sys::{ErlNifEnv, enif_thread_type};
use rustler::{Encoder, Env, LocalPid, OwnedEnv, Term};

use crate::atoms;
use crate::error::ErrorReason;

/// [`send_small`] clears its environment after this many messages, which take a few KiB at most.
const SMALL_MESSAGES_PER_CLEAR: usize = 32;

static MAIL_THREAD: OnceLock<mpsc::Sender<OutgoingMail>> = OnceLock::new();

thread_local! {
    /// The environment of the NIF call that is inside [`as_caller`], or else null.
    static CALLER_ENV: Cell<*mut ErlNifEnv> = const { Cell::new(ptr::null_mut()) };
    /// The environment in which a thread that is not a scheduler builds its messages.
    static THREAD_ENV: RefCell<OwnedEnv> = RefCell::default();
    /// The environment for [`send_small`], and how many messages it holds.
    static SMALL_MESSAGE_ENV: RefCell<(OwnedEnv, usize)> = RefCell::default();
}

/// Returns whether this thread is one of the VM's schedulers, normal or dirty.
pub fn on_scheduler() -> bool {
    // SAFETY: The function takes no arguments, and may be called on any thread.
    unsafe { enif_thread_type() > 0 }
}

/// Runs `work`, during which [`send`] sends as the calling process. Only a NIF on a normal
/// scheduler may use this.
pub fn as_caller<T>(env: Env, work: impl FnOnce() -> T) -> T {
    /// Puts the previous environment back, even if `work` panics.
    struct RestoreOnDrop<'a>(&'a Cell<*mut ErlNifEnv>, *mut ErlNifEnv);
    impl Drop for RestoreOnDrop<'_> {
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    CALLER_ENV.with(|caller| {
        let _restore = RestoreOnDrop(caller, caller.replace(env.as_c_arg()));
        work()
    })
}

/// Sends the term that `message` builds. As in Erlang, a message to a dead process is dropped.
///
/// [`start`] must have been called if this thread is a scheduler and is not inside [`as_caller`].
pub fn send(to: &LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
    let caller = CALLER_ENV.get();
    if exit::began().is_some() {
        // The VM is exiting, so no process is left to receive the message.
    } else if !caller.is_null() {
        // SAFETY: The pointer is set only while `as_caller` is on this thread's stack, inside the
        // NIF call that owns the environment.
        let env = unsafe { Env::new(&caller, caller) };
        let _ = env.send(to, message(env));
    } else if on_scheduler() {
        send_through_mail_thread(*to, message);
    } else {
        let _ = THREAD_ENV.with_borrow_mut(|env| env.send_and_clear(to, message));
    }
}

/// Like [`send`], but quicker on a thread that is not a scheduler. The VM copies the term, which
/// costs less than handing over the environment's heap and allocating another for the next term.
///
/// The original stays in memory until later calls clear it. So it must hold no resource and no
/// large binary, which it would keep alive.
#[inline]
pub fn send_small(to: &LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
    if on_scheduler() || exit::began().is_some() {
        return send(to, message);
    }
    SMALL_MESSAGE_ENV.with_borrow_mut(|(env, count)| {
        let _ = env.run(|env| env.send(to, message(env)));
        *count += 1;
        if *count == SMALL_MESSAGES_PER_CLEAR {
            env.clear();
            *count = 0;
        }
    });
}

/// A message for the mail thread to send.
struct OutgoingMail {
    to: LocalPid,
    env: OwnedEnv,
    message: SavedTerm,
    /// Dropping this tells the waiting scheduler that the message has been sent.
    _done: mpsc::Sender<()>,
}

/// Starts the mail thread unless it is running. If that fails, the next call tries again.
pub fn start() -> midiio_ports::Result<()> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _guard = STARTING.lock();
    if MAIL_THREAD.get().is_none() {
        let (sender, queue) = mpsc::channel::<OutgoingMail>();
        let run = move || {
            for OutgoingMail { to, mut env, message, _done } in queue {
                let _ = env.send_and_clear(&to, |env| message.load(env));
            }
        };
        std::thread::Builder::new().name("midiio mail".into()).spawn(run).map_err(|error| {
            Error::BackendUnavailable(format!("midiio cannot start its threads: {error}"))
        })?;
        MAIL_THREAD.get_or_init(|| sender);
    }
    Ok(())
}

/// Blocks until the message has been sent. That keeps it in order with later messages from other
/// threads, and limits the mail thread's queue to one message for each scheduler.
fn send_through_mail_thread(to: LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
    let env = OwnedEnv::new();
    let message = env.run(|inner| env.save(message(inner)));
    let (_done, sent) = mpsc::channel();
    if let Some(thread) = MAIL_THREAD.get()
        && thread.send(OutgoingMail { to, env, message, _done }).is_ok()
    {
        // Nothing is ever sent on this channel. It closes when the mail thread drops `_done`.
        let _ = sent.recv();
    }
}

/// Runs `future` on the runtime, and then sends `{Tag, ok | {error, Reason}}` to the NIF's caller.
///
/// The caller gets exactly one reply. So it can wait without a timer, and no stale message is left
/// in its mailbox afterwards.
pub fn reply_when_done(
    tag: Term,
    future: impl Future<Output = midiio_ports::Result<()>> + Send + 'static,
) {
    let reply = Reply::new(tag);
    runtime::spawn(async move {
        match future.await {
            Ok(()) => reply.send(atoms::ok()),
            Err(error) => reply.send((atoms::error(), ErrorReason(error))),
        }
    });
}

/// The answer that the caller of a NIF waits for, as `{Tag, Result}`.
pub struct Reply {
    caller: LocalPid,
    env: OwnedEnv,
    tag: SavedTerm,
}

impl Reply {
    pub fn new(tag: Term) -> Self {
        let env = OwnedEnv::new();
        Self { caller: tag.get_env().pid(), tag: env.save(tag), env }
    }

    /// This must not be called on a scheduler. A reply to a dead process is dropped.
    pub fn send(mut self, result: impl Encoder) {
        if exit::began().is_none() {
            let _ = self.env.send_and_clear(&self.caller, |env| (self.tag.load(env), result));
        }
    }
}
