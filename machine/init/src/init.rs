//! Process 1: sets the system up, runs the shell, and powers off after it.

use core::ffi::CStr;

use crate::runtime::Invocation;
use crate::settings::{Key, Settings};
use crate::sys::{self, Pid, SIGCHLD, SIGKILL, SIGTERM, SIGUSR1, SIGUSR2, STDIN, Strings, say};
use crate::system::{self, Ending};
use crate::{console, root, services};

const SHELL: &CStr = c"/bin/sh";
/// BusyBox's `halt`, `poweroff` and `reboot` send the last three.
const AWAITED_SIGNALS: u64 = sys::signal_bit(SIGCHLD)
    | sys::signal_bit(SIGUSR1)
    | sys::signal_bit(SIGUSR2)
    | sys::signal_bit(SIGTERM);

/// The program.
pub fn main(mut invocation: Invocation) -> ! {
    let name = invocation.arguments.next().unwrap_or(c"");
    let mut buffer = [0; _];
    let settings = system::start(name, &mut buffer);

    let mut environment = Strings::default();
    for entry in settings.all(Key::Environment) {
        environment.push(entry);
    }
    // The kernel's own values of these two would hide ours.
    for entry in invocation.environment {
        let bytes = entry.to_bytes();
        if !bytes.starts_with(b"HOME=") && !bytes.starts_with(b"TERM=") {
            environment.push(entry);
        }
    }
    if let Some(root) = settings.get(Key::Root) {
        root::start(root, settings, invocation.arguments, &environment);
    }

    system::furnish();
    // It has said what failed, and the shell is of use without.
    _ = services::start(settings);
    let Ok(shell) = start_shell(settings, &environment) else {
        say(&[c"cannot start the shell"]);
        sys::exit(1)
    };
    let ending = wait_for_end(shell);

    _ = sys::signal_all(SIGKILL);
    while sys::wait(&mut 0).is_ok() {}
    _ = sys::unmount(root::MOUNT_POINT);
    system::shut_down(ending)
}

fn start_shell(settings: Settings, environment: &Strings) -> sys::Result<Pid> {
    sys::set_blocked_signals(&AWAITED_SIGNALS)?;
    let mut pipe = None;
    if settings.has(Key::Piped) {
        pipe = Some(console::relay_input()?);
    }
    sys::spawn(|| {
        _ = sys::set_blocked_signals(&0);
        _ = match pipe {
            Some(pipe) => sys::dup2(pipe, STDIN),
            None => console::take(settings),
        };
        let mut arguments = Strings::default();
        arguments.push(c"sh");
        _ = sys::execve(SHELL, &arguments, environment);
        say(&[c"cannot run ", SHELL]);
        1
    })
}

/// Reaps processes until the shell has ended, or someone asks for the end.
fn wait_for_end(shell: Pid) -> Ending {
    loop {
        match sys::wait_for_signal(&AWAITED_SIGNALS) {
            Ok(SIGTERM) => return Ending::Restart,
            Ok(SIGUSR1 | SIGUSR2) => return Ending::PowerOff,
            _ => {}
        }
        while let Ok(pid @ 1..) = sys::reap(&mut 0) {
            if pid == shell {
                return Ending::PowerOff;
            }
        }
    }
}
