//! The thread that serves one debugger after another.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use gdbstub::stub::DisconnectReason;
use vmm_confine::Role;
use vmm_host::stream::wait_readable;
use vmm_host::{HostError, say};
use vmm_machine::processors::End;
use vmm_machine::{Debuggee, Machine};

use crate::listener::Listener;
use crate::session;
use crate::target::Guest;

/// The wait after a failure to accept, which repeats at once for as long as descriptors are short.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Serves debuggers until its machine ends.
pub struct Debugger(JoinHandle<()>);

impl Debugger {
    /// Waits for gdb in the background. The first one that connects starts the guest.
    ///
    /// `before_guest` runs on this thread, once the debugger's has split off from it and before
    /// that serves anyone.
    pub fn start(
        listener: Listener,
        machine: &mut Machine,
        before_guest: impl FnOnce(&Machine),
    ) -> Result<Self, HostError> {
        let debuggee = machine.hand_to_debugger();
        let (holder, gate) = mpsc::channel::<()>();
        let thread = thread::Builder::new().name("gdb".into()).spawn(move || {
            debuggee.confinement.enter(&Role::debugger());
            _ = gate.recv();
            serve(&listener, &debuggee);
        });
        let thread = thread.map_err(HostError::of("start the debugger's thread"))?;
        before_guest(machine);
        drop(holder);
        Ok(Self(thread))
    }

    /// Waits until gdb has been told of the machine's end, and the socket is gone. The machine must
    /// have ended or been dropped.
    pub fn join(self) {
        _ = self.0.join();
    }
}

fn serve(listener: &Listener, debuggee: &Debuggee) {
    let control = debuggee.processors.control();
    let sources = [control.ended_fd(), listener.as_raw_fd()];
    loop {
        let [has_ended, has_client] = wait_readable(sources, None);
        if has_ended {
            return;
        }
        if !has_client {
            continue;
        }
        let Ok(socket) = listener.accept() else {
            thread::sleep(ACCEPT_RETRY);
            continue;
        };

        let mut guest = Guest::new(debuggee.processors.clone(), debuggee.memory.clone());
        match session::run(&File::from(socket), &mut guest) {
            Ok(DisconnectReason::Kill) => {
                control.end(End::Quit);
                return;
            }
            Ok(_) => {}
            Err(error) => say(format_args!("lost gdb: {error}")),
        }
        if let Err(error) = guest.release() {
            control.end(End::Fault { vcpu: 0, error });
        }
    }
}
