//! Sending to a process from any thread, by the rules of `enif_send`.

use std::cell::{Cell, RefCell};
use std::ptr;

use midiio_ports::{exit, runtime};
use rustler::sys::{ErlNifEnv, enif_thread_type};
use rustler::{Encoder, Env, LocalPid, OwnedEnv, Term};

use crate::atoms;
use crate::fault::Reason;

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

/// A message to a process that has exited is dropped, as in Erlang.
pub fn send(to: &LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a> + Send) {
    let caller = CALLER.get();
    if exit::began().is_some() {
        // No process runs any more.
    } else if !caller.is_null() {
        // SAFETY: `as_caller` is on this thread's stack, inside the call that owns the environment.
        let env = unsafe { Env::new(&caller, caller) };
        let _ = env.send(to, message(env));
    } else if on_scheduler() {
        // A dirty NIF can send nothing once its process is killed, and others wait for this.
        std::thread::scope(|scope| {
            drop(std::thread::Builder::new().spawn_scoped(scope, || send_unmanaged(to, message)))
        });
    } else {
        send_unmanaged(to, message);
    }
}

fn send_unmanaged(to: &LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
    let _ = OWN_ENV.with_borrow_mut(|env| env.send_and_clear(to, message));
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
