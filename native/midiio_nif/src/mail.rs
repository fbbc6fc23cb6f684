//! Sending to a process from any thread, by the rules of `enif_send`.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::sync::{OnceLock, mpsc};

use midiio_ports::{Error, exit, runtime};
use parking_lot::Mutex;
use rustler::env::SavedTerm;
use rustler::sys::{ErlNifEnv, enif_thread_type};
use rustler::{Encoder, Env, LocalPid, OwnedEnv, Term};

use crate::atoms;
use crate::fault::Reason;

static MAIL_THREAD: OnceLock<mpsc::Sender<Letter>> = OnceLock::new();

thread_local! {
    static CALLER: Cell<*mut ErlNifEnv> = const { Cell::new(ptr::null_mut()) };
    static OWN_ENV: RefCell<OwnedEnv> = RefCell::default();
}

pub fn on_scheduler() -> bool {
    // SAFETY: it takes no arguments, and may be called on any thread.
    unsafe { enif_thread_type() > 0 }
}

/// Lets `work` send messages as the calling process. Only for NIFs on normal schedulers.
pub fn as_caller<T>(env: Env, work: impl FnOnce() -> T) -> T {
    struct Restore<'a>(&'a Cell<*mut ErlNifEnv>, *mut ErlNifEnv);
    impl Drop for Restore<'_> {
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    CALLER.with(|caller| {
        let _restore = Restore(caller, caller.replace(env.as_c_arg()));
        work()
    })
}

/// Sends a message from any thread. One to a process that has exited is dropped, as in Erlang.
///
/// [`start`] must have been called if this thread is a scheduler and is not inside [`as_caller`].
pub fn send(to: &LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
    let caller = CALLER.get();
    if exit::began().is_some() {
        // No process runs any more.
    } else if !caller.is_null() {
        // SAFETY: `as_caller` is on this thread's stack, inside the call that owns the environment.
        let env = unsafe { Env::new(&caller, caller) };
        let _ = env.send(to, message(env));
    } else if on_scheduler() {
        send_through_mail_thread(*to, message);
    } else {
        let _ = OWN_ENV.with_borrow_mut(|env| env.send_and_clear(to, message));
    }
}

/// A message for the mail thread to send.
struct Letter {
    to: LocalPid,
    env: OwnedEnv,
    message: SavedTerm,
    /// Dropped when the message has been sent.
    _done: mpsc::Sender<()>,
}

/// Starts the mail thread on first use. A start that fails is tried again by the next call.
///
/// A dirty NIF can't send as its caller, because that stops working once the caller is killed, and
/// its messages may be for other processes. Nor may a scheduler send with no caller. So it hands
/// its messages to this thread.
pub fn start() -> midiio_ports::Result<()> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = STARTING.lock();
    if MAIL_THREAD.get().is_none() {
        let (sender, letters) = mpsc::channel::<Letter>();
        let run = move || {
            for Letter { to, mut env, message, _done } in letters {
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

/// Waits until the message has been sent. That keeps it in order with later messages from other
/// threads, and limits the mail thread's queue to one message for each scheduler.
fn send_through_mail_thread(to: LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
    let env = OwnedEnv::new();
    let message = env.run(|inside| env.save(message(inside)));
    let (_done, sent) = mpsc::channel();
    if let Some(thread) = MAIL_THREAD.get()
        && thread.send(Letter { to, env, message, _done }).is_ok()
    {
        // Nothing is ever sent on this channel. It ends when the letter is dropped.
        let _ = sent.recv();
    }
}

/// The caller gets exactly one `{Tag, Result}`, so it can wait without a timer and finds nothing
/// stale afterwards.
pub fn answer_later(
    tag: Term,
    wait: impl Future<Output = midiio_ports::Result<()>> + Send + 'static,
) {
    let caller = tag.get_env().pid();
    let mut env = OwnedEnv::new();
    let tag = env.save(tag);
    runtime::spawn(async move {
        let result = wait.await;
        let _ = env.send_and_clear(&caller, |env| {
            (
                tag.load(env),
                result.map_or_else(
                    |error| env.error_tuple(Reason(error)),
                    |()| atoms::ok().encode(env),
                ),
            )
        });
    });
}
