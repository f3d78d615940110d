//! The threads that copy between this process's standard streams and the command's.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use vmm_host::stream::{is_transient, wait_readable, write_all};
use vmm_host::terminal;
use vmm_sandbox::Child;

/// How long output that has arrived may take to be written after the machine has ended.
const LAST_OUTPUT: Duration = Duration::from_millis(200);
const BUFFER_SIZE: usize = 64 << 10;

/// What this process's standard input is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    /// A pipe or a file.
    Stream,
    Terminal,
    /// A terminal that another job has. Reading it would stop us, though the command may never want
    /// its input.
    ForeignTerminal,
}

impl Input {
    pub fn of_this_process() -> Self {
        if !io::stdin().is_terminal() {
            Self::Stream
        } else if terminal::is_ours() {
            Self::Terminal
        } else {
            Self::ForeignTerminal
        }
    }
}

/// How much of the command's output has been written.
#[derive(PartialEq, Eq)]
pub enum Written {
    Wholly,
    Partly,
}

pub struct Streams {
    /// Nothing is sent on it. Each thread that writes output holds a sender until it is done.
    output_done: Receiver<()>,
}

impl Streams {
    /// Starts the threads.
    pub fn connect(child: &Child, input: Input) -> io::Result<Self> {
        let (done, output_done) = mpsc::channel();
        copy_output(&child.stdout, duplicate(io::stdout())?, done.clone())?;
        copy_output(&child.stderr, duplicate(io::stderr())?, done)?;
        match input {
            Input::Stream | Input::Terminal => copy_input(duplicate(io::stdin())?, &child.stdin)?,
            Input::ForeignTerminal => child.stdin.shutdown(Shutdown::Write)?,
        }
        Ok(Self { output_done })
    }

    /// Waits until all output is written, but not much beyond the command's deadline.
    pub fn wait(self, deadline: Option<Instant>) -> Written {
        let left = match deadline {
            Some(deadline) => deadline.saturating_duration_since(Instant::now()),
            None => Duration::MAX,
        };
        let patience = left.saturating_add(LAST_OUTPUT);
        match self.output_done.recv_timeout(patience) {
            Err(RecvTimeoutError::Timeout) => Written::Partly,
            Ok(()) | Err(RecvTimeoutError::Disconnected) => Written::Wholly,
        }
    }
}

/// A standard stream without the buffer that `std` has for it.
fn duplicate(stream: impl AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("stream".into()).spawn(work)?;
    Ok(())
}

fn copy_output(from: &UnixStream, mut to: File, done: Sender<()>) -> io::Result<()> {
    let mut from = from.try_clone()?;
    spawn(move || {
        pump(&mut from, &mut to);
        // If it is our reader that has gone, this tells the command.
        _ = from.shutdown(Shutdown::Both);
        drop(done);
    })
}

fn copy_input(mut from: File, to: &UnixStream) -> io::Result<()> {
    let mut to = to.try_clone()?;
    spawn(move || {
        pump(&mut from, &mut to);
        _ = to.shutdown(Shutdown::Write);
    })
}

/// Copies until either side ends.
fn pump(from: &mut (impl Read + AsRawFd), to: &mut (impl Write + AsRawFd)) {
    let mut buffer = vec![0; BUFFER_SIZE];
    loop {
        let count = match from.read(&mut buffer) {
            Err(error) if is_transient(&error) => {
                wait_readable([from.as_raw_fd()], None);
                continue;
            }
            Ok(0) | Err(_) => return,
            Ok(count) => count,
        };
        let written = write_all(to, &buffer[..count]);
        if written.is_err() {
            return;
        }
    }
}
