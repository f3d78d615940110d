//! Process 1: sets the system up, runs the shell, and powers off after it.

use core::ffi::CStr;

use crate::settings::{self, Key, Settings};
use crate::sys::{
    self, Pid, SIGCHLD, SIGKILL, SIGTERM, SIGUSR1, SIGUSR2, STDERR, STDIN, Strings, say,
};
use crate::{agent, console, root, services};

const POWER_OFF: usize = 0x4321_fedc;
const RESTART: usize = 0x0123_4567;
const SHELL: &CStr = c"/bin/sh";

/// The program, given its arguments and its environment.
pub fn main(
    mut arguments: impl Iterator<Item = &'static CStr>,
    environment: impl Iterator<Item = &'static CStr>,
) -> ! {
    let name = arguments.next().unwrap_or(c"");
    if sys::getpid() != Ok(1) {
        shut_down(if name.to_bytes().ends_with(b"reboot") {
            RESTART
        } else {
            POWER_OFF
        });
    }
    let mut buffer = [0; settings::MAX_SIZE];
    let settings = Settings(sys::read_file(settings::PATH, &mut buffer).unwrap_or_default());
    mount(c"devtmpfs", c"/dev");
    mount(c"proc", c"/proc");
    settings.all(Key::Module).for_each(load_module);

    if settings.get(Key::Agent).is_some() {
        furnish();
        agent::main(settings);
    }
    let inherited = environment.filter(|entry| {
        ![&b"HOME="[..], b"TERM="]
            .iter()
            .any(|name| entry.to_bytes().starts_with(name))
    });
    let environment = settings
        .all(Key::Environment)
        .chain(inherited.map(|entry| entry as _))
        .collect();
    if let Some(root) = settings.get(Key::Root) {
        root::start(
            root,
            settings,
            arguments.map(|argument| argument as _),
            &environment,
        );
    }
    furnish();
    services::start(settings);

    // BusyBox's `halt`, `poweroff` and `reboot` send the last three.
    let signals = [SIGCHLD, SIGUSR1, SIGUSR2, SIGTERM]
        .iter()
        .fold(0, |set, signal| set | 1 << (signal - 1));
    let shell =
        sys::set_blocked_signals(&signals).and_then(|_| start_shell(settings, &environment));
    let Ok(shell) = shell else {
        say(&[c"cannot start the shell"]);
        sys::exit(1)
    };
    let command = loop {
        match sys::wait_for_signal(&signals) {
            Ok(SIGTERM) => break RESTART,
            Ok(SIGUSR1 | SIGUSR2) => break POWER_OFF,
            _ if core::iter::from_fn(|| sys::reap().ok().filter(|&pid| pid != 0))
                .any(|pid| pid == shell) =>
            {
                break POWER_OFF;
            }
            _ => {}
        }
    };
    let _ = sys::signal_all(SIGKILL);
    while sys::wait(&mut 0).is_ok() {}
    let _ = sys::unmount(root::MOUNT_POINT);
    shut_down(command)
}

/// A kernel may lack any of these filesystems, and the shell still be of use.
fn mount(kind: &CStr, target: &CStr) {
    let _ = sys::mkdir(target);
    let _ = sys::mount(kind, target, kind, 0, c"");
}

fn load_module(path: &CStr) {
    if sys::open(path)
        .and_then(|fd| sys::load_module(fd).and(sys::close(fd)))
        .is_err_and(|errno| errno != sys::EEXIST)
    {
        say(&[c"the kernel refused ", path, c"; dmesg may say why"]);
    }
    let _ = sys::unlink(path);
}

/// Provides what programs take for granted.
fn furnish() {
    for (kind, target) in [
        (c"sysfs", c"/sys"),
        (c"devpts", c"/dev/pts"),
        (c"tmpfs", c"/dev/shm"),
        (c"tmpfs", c"/tmp"),
    ] {
        mount(kind, target);
    }
    for (target, path) in [
        (c"/proc/self/fd", c"/dev/fd"),
        (c"fd/0", c"/dev/stdin"),
        (c"fd/1", c"/dev/stdout"),
        (c"fd/2", c"/dev/stderr"),
    ] {
        let _ = sys::symlink(target, path);
    }
    let _ = sys::set_hostname(b"vmm");
    let _ = services::raise(b"lo");
}

fn start_shell(settings: Settings, environment: &Strings) -> sys::Result<Pid> {
    let pipe = settings
        .get(Key::Piped)
        .map(|_| console::relay_input())
        .transpose()?;
    sys::spawn(|| {
        let _ = sys::set_blocked_signals(&0);
        let _ = pipe.map_or_else(|| console::take(settings), |pipe| sys::dup2(pipe, STDIN));
        let _ = sys::execve(SHELL, &[c"sh"].into_iter().collect(), environment);
        say(&[c"cannot run ", SHELL]);
        1
    })
}

fn shut_down(command: usize) -> ! {
    let _ = sys::sync();
    let _ = sys::drain(STDERR);
    let _ = sys::reboot(command);
    sys::exit(1)
}
