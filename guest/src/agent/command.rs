//! Starts the command, as `execvp` would.

use core::ffi::CStr;

use super::complain;
use super::sys::{self, ENOENT, ENOTDIR, Fd, List, Pid, STDIN};
use super::user::User;
use crate::services::make_directories;
use crate::settings::{Key, Settings};
use crate::wire::{FAILED, NOT_EXECUTABLE, NOT_FOUND};

/// The command's process, and our ends of its streams.
pub struct Child {
    pub pid: Pid,
    pub input: Fd,
    pub output: Fd,
    /// A terminal has no separate stream for errors.
    pub errors: Option<Fd>,
    pub terminal: Option<Fd>,
}

/// The end to read, and the end to write.
fn pipe() -> sys::Result<[Fd; 2]> {
    let mut ends = [0; 2];
    sys::pipe(&mut ends).map(|_| ends.map(|end| end as Fd))
}

pub fn start(request: Settings) -> sys::Result<Child> {
    let (mut child, theirs) = if let Some((rows, columns)) =
        request.number(Key::Rows).zip(request.number(Key::Columns))
    {
        let master = sys::open_for_both(c"/dev/ptmx")?;
        sys::unlock_terminal(master).and(sys::set_window_size(master, &[rows, columns, 0, 0]))?;
        let output = sys::duplicate(master)?;
        (
            Child {
                pid: 0,
                input: master,
                output,
                errors: None,
                terminal: Some(master),
            },
            [sys::open_terminal(master)?; 3],
        )
    } else {
        let ([stdin, input], [output, stdout], [errors, stderr]) = (pipe()?, pipe()?, pipe()?);
        (
            Child {
                pid: 0,
                input,
                output,
                errors: Some(errors),
                terminal: None,
            },
            [stdin, stdout, stderr],
        )
    };
    child.pid = sys::spawn(|| {
        let _ = sys::set_blocked_signals(&0).and(sys::setsid());
        (0..)
            .zip(theirs)
            .for_each(|(standard, fd)| _ = sys::dup2(fd, standard));
        let _ = child.terminal.map(|_| sys::take_terminal(STDIN));
        become_command(request).unwrap_or(FAILED).into()
    })?;
    theirs.into_iter().for_each(|fd| _ = sys::close(fd));
    Ok(child)
}

/// Returns only on failure, after saying why.
fn become_command(request: Settings) -> Option<u8> {
    let name = request.get(Key::User).unwrap_or(c"0");
    let Some(user) = User::find(name.to_bytes()) else {
        complain(&[
            c"the root's /etc/passwd and /etc/group do not have ",
            name,
            c"; give numbers",
        ]);
        return None;
    };
    let directory = request.get(Key::Directory).unwrap_or(c"/");
    make_directories(directory);
    sys::chdir(directory)
        .inspect_err(|_| complain(&[c"cannot enter the directory ", directory]))
        .ok()?;
    user.assume()
        .inspect_err(|_| complain(&[c"cannot become the user ", name]))
        .ok()?;

    let variable = |prefix| {
        request
            .all(Key::Environment)
            .find_map(|entry| entry.to_bytes().strip_prefix(prefix))
    };
    let mut buffer = [0; 4096];
    let home =
        sys::join(&mut buffer, &[b"HOME=", user.home]).filter(|_| variable(b"HOME=").is_none());
    let environment = List::new(|| request.all(Key::Environment).chain(home)).ok()?;
    let arguments = List::new(|| request.all(Key::Argument)).ok()?;
    let program = request.get(Key::Argument)?;
    let is_missing = |result: &sys::Result<usize>| matches!(result, Err(ENOENT | ENOTDIR));

    let result = if program.to_bytes().contains(&b'/') || program.is_empty() {
        sys::execute(program, &arguments, &environment)
    } else {
        let attempt = |directory: &[u8]| {
            let (mut buffer, directory) = (
                [0; 4096],
                if directory.is_empty() {
                    b"."
                } else {
                    directory
                },
            );
            let path =
                sys::join(&mut buffer, &[directory, b"/", program.to_bytes()]).ok_or(ENOENT)?;
            sys::execute(path, &arguments, &environment)
        };
        let attempts = variable(b"PATH=")
            .unwrap_or_default()
            .split(|&byte| byte == b':')
            .map(attempt);
        attempts
            .reduce(|worst, result| if is_missing(&worst) { result } else { worst })
            .unwrap_or(Err(ENOENT))
    };
    let (status, reason) = explain(result.err()?);
    complain(&[c"cannot run ", program, c": ", reason]);
    Some(status)
}

fn explain(errno: usize) -> (u8, &'static CStr) {
    const E2BIG: usize = 7;
    const ENOEXEC: usize = 8;
    match errno {
        ENOENT | ENOTDIR => (NOT_FOUND, c"it, or its interpreter, is not in the root"),
        E2BIG => (NOT_EXECUTABLE, c"its arguments are too long"),
        ENOEXEC => (
            NOT_EXECUTABLE,
            c"it is no program for x86-64 Linux, and has no #! line",
        ),
        _ => (NOT_EXECUTABLE, c"it is not executable"),
    }
}
