//! Starts the command, as `execvp` would.

use core::ffi::CStr;

use crate::sys::{
    self, E2BIG, ENOENT, ENOEXEC, ENOTDIR, Fd, List, PATH_MAX, Pid, Pipe, STDIN, WindowSize,
    complain,
};
use crate::user::User;
use crate::wire::{FAILED, Key, NOT_EXECUTABLE, NOT_FOUND, Settings};

/// The command's process.
pub struct Child {
    pub pid: Pid,
    pub streams: OurEnds,
}

/// Our ends of the command's streams.
pub struct OurEnds {
    pub stdin: Fd,
    pub stdout: Fd,
    /// A terminal has no separate stream for errors.
    pub stderr: Option<Fd>,
    pub terminal: Option<Fd>,
}

struct Streams {
    ours: OurEnds,
    /// The command's standard input, output and error.
    theirs: [Fd; 3],
}

impl Streams {
    fn terminal(size: &WindowSize) -> sys::Result<Self> {
        let master = sys::open_for_both(c"/dev/ptmx")?;
        sys::unlock_terminal(master)?;
        sys::set_window_size(master, size)?;
        Ok(Self {
            ours: OurEnds {
                stdin: master,
                stdout: sys::duplicate(master)?,
                stderr: None,
                terminal: Some(master),
            },
            theirs: [sys::open_terminal(master)?; 3],
        })
    }

    fn pipes() -> sys::Result<Self> {
        let stdin = Pipe::new()?;
        let stdout = Pipe::new()?;
        let stderr = Pipe::new()?;
        Ok(Self {
            ours: OurEnds {
                stdin: stdin.writer,
                stdout: stdout.reader,
                stderr: Some(stderr.reader),
                terminal: None,
            },
            theirs: [stdin.reader, stdout.writer, stderr.writer],
        })
    }
}

pub fn start(request: Settings) -> sys::Result<Child> {
    let Streams { ours, theirs } = match request.parse(Key::Rows).zip(request.parse(Key::Columns)) {
        Some((rows, columns)) => Streams::terminal(&WindowSize::new(rows, columns))?,
        None => Streams::pipes()?,
    };
    let pid = sys::spawn(|| {
        _ = sys::set_blocked_signals(&0);
        _ = sys::setsid();
        for (standard, fd) in theirs.into_iter().enumerate() {
            _ = sys::dup2(fd, standard);
        }
        if ours.terminal.is_some() {
            _ = sys::take_terminal(STDIN);
        }
        become_command(request).into()
    })?;
    for fd in theirs {
        _ = sys::close(fd);
    }
    Ok(Child { pid, streams: ours })
}

/// Returns only on failure, with the exit status, after saying why.
fn become_command(request: Settings) -> u8 {
    let name = request.get(Key::User).unwrap_or(c"0");
    let Some(user) = User::find(name.to_bytes()) else {
        let problem = c"the root's /etc/passwd and /etc/group do not have ";
        complain(&[problem, name, c"; give numbers"]);
        return FAILED;
    };
    let directory = request.get(Key::Directory).unwrap_or(c"/");
    sys::make_directories(directory);
    if sys::chdir(directory).is_err() {
        complain(&[c"cannot enter the directory ", directory]);
        return FAILED;
    }
    if user.assume().is_err() {
        complain(&[c"cannot become the user ", name]);
        return FAILED;
    }

    let mut buffer = [0; PATH_MAX];
    let mut home = None;
    if variable(request, b"HOME=").is_none() {
        home = sys::join(&mut buffer, &[b"HOME=", user.home]);
    }
    let Some(program) = Program::new(request, home) else {
        return FAILED;
    };
    let errno = program.execute(variable(request, b"PATH=").unwrap_or_default());
    complain(&[c"cannot run ", program.name, c": ", explain(errno)]);
    if is_missing(errno) {
        NOT_FOUND
    } else {
        NOT_EXECUTABLE
    }
}

/// The value of the variable whose entry starts with `prefix`.
fn variable<'a>(request: Settings<'a>, prefix: &[u8]) -> Option<&'a [u8]> {
    request
        .all(Key::Environment)
        .find_map(|entry| entry.to_bytes().strip_prefix(prefix))
}

struct Program<'a> {
    name: &'a CStr,
    arguments: List<'a>,
    environment: List<'a>,
}

impl<'a> Program<'a> {
    fn new(request: Settings<'a>, home: Option<&'a CStr>) -> Option<Self> {
        Some(Self {
            name: request.get(Key::Argument)?,
            arguments: List::new(|| request.all(Key::Argument)).ok()?,
            environment: List::new(|| request.all(Key::Environment).chain(home)).ok()?,
        })
    }

    /// Returns only on failure, with the first `errno` that says more than that a file is missing.
    fn execute(&self, search_path: &[u8]) -> usize {
        if self.name.is_empty() || self.name.to_bytes().contains(&b'/') {
            return self.execute_file(self.name);
        }
        let mut errno = ENOENT;
        for directory in search_path.split(|&byte| byte == b':') {
            let directory = if directory.is_empty() {
                b"."
            } else {
                directory
            };
            let mut buffer = [0; PATH_MAX];
            let Some(path) = sys::join(&mut buffer, &[directory, b"/", self.name.to_bytes()])
            else {
                continue;
            };
            let failure = self.execute_file(path);
            if is_missing(errno) {
                errno = failure;
            }
        }
        errno
    }

    fn execute_file(&self, path: &CStr) -> usize {
        let outcome = sys::execute(path, &self.arguments, &self.environment);
        outcome.err().unwrap_or(ENOENT)
    }
}

fn is_missing(errno: usize) -> bool {
    matches!(errno, ENOENT | ENOTDIR)
}

fn explain(errno: usize) -> &'static CStr {
    match errno {
        ENOENT | ENOTDIR => c"it, or its interpreter, is not in the root",
        E2BIG => c"its arguments are too long",
        ENOEXEC => c"it is no program for x86-64 Linux, and has no #! line",
        _ => c"it is not executable",
    }
}
