//! The threads that copy between this process's standard streams and the command's.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use vmm_host::stream::{has_no_reader, is_transient, wait_readable, write_all};
use vmm_host::{HostError, say, terminal};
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
    /// Each thread that writes output holds a sender until it is done, and sends its failure.
    output_failures: Receiver<HostError>,
    input_failure: Receiver<HostError>,
}

impl Streams {
    /// Starts the threads.
    pub fn connect(child: &Child, input: Input) -> io::Result<Self> {
        let (output_failed, output_failures) = mpsc::channel();
        let stdout = Output {
            file: duplicate(io::stdout())?,
            action: "write the command's standard output",
            failed: output_failed.clone(),
        };
        let stderr = Output {
            file: duplicate(io::stderr())?,
            action: "write the command's standard error",
            failed: output_failed,
        };
        stdout.copy_from(&child.stdout)?;
        stderr.copy_from(&child.stderr)?;

        let (input_failed, input_failure) = mpsc::channel();
        match input {
            Input::Stream | Input::Terminal => copy_input(input, &child.stdin, input_failed)?,
            Input::ForeignTerminal => child.stdin.shutdown(Shutdown::Write)?,
        }
        Ok(Self {
            output_failures,
            input_failure,
        })
    }

    /// Waits until all output is written, but not much beyond the command's deadline. It fails if
    /// bytes of any stream were lost.
    pub fn wait(self, deadline: Option<Instant>) -> Result<Written, HostError> {
        let left = match deadline {
            Some(deadline) => deadline.saturating_duration_since(Instant::now()),
            None => Duration::MAX,
        };
        let last_moment = Instant::now().checked_add(left.saturating_add(LAST_OUTPUT));
        let mut failure = self.input_failure.try_recv().ok();
        let written = loop {
            let patience = last_moment.map_or(Duration::MAX, |moment| {
                moment.saturating_duration_since(Instant::now())
            });
            match self.output_failures.recv_timeout(patience) {
                Ok(error) => failure = Some(error),
                Err(RecvTimeoutError::Timeout) => break Written::Partly,
                Err(RecvTimeoutError::Disconnected) => break Written::Wholly,
            }
        };
        failure.map_or(Ok(written), Err)
    }
}

/// Tells the user something, unless standard error is full and stays so.
pub fn say_without_waiting(message: String) {
    let (holder, said) = mpsc::channel::<()>();
    _ = spawn(move || {
        say(message);
        drop(holder);
    });
    _ = said.recv_timeout(LAST_OUTPUT);
}

/// A standard stream without the buffer that `std` has for it.
fn duplicate(stream: impl AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("stream".into()).spawn(work)?;
    Ok(())
}

/// Our standard output or error.
struct Output {
    file: File,
    /// What a failure says that we cannot do.
    action: &'static str,
    failed: Sender<HostError>,
}

impl Output {
    fn copy_from(mut self, from: &UnixStream) -> io::Result<()> {
        let mut from = from.try_clone()?;
        spawn(move || {
            if let Err(Broken::Writing(error)) = pump(&mut from, &mut self.file)
                && !has_no_reader(&error)
            {
                _ = self.failed.send(HostError::of(self.action)(error));
            }
            // If our side has broken, this tells the command.
            _ = from.shutdown(Shutdown::Both);
        })
    }
}

fn copy_input(input: Input, to: &UnixStream, failed: Sender<HostError>) -> io::Result<()> {
    let mut from = duplicate(io::stdin())?;
    let mut to = to.try_clone()?;
    spawn(move || {
        if let Err(Broken::Reading(error)) = pump(&mut from, &mut to) {
            // `nohup` leaves an input that is write-only, and a socket is reset if its peer leaves
            // our output unread.
            let is_closed = matches!(error.raw_os_error(), Some(libc::EBADF | libc::ECONNRESET));
            let is_end = is_closed || input == Input::Terminal;
            if !is_end {
                _ = failed.send(HostError::of("read the command's standard input")(error));
            }
        }
        _ = to.shutdown(Shutdown::Write);
    })
}

/// The side of a copy that has failed.
enum Broken {
    Reading(io::Error),
    Writing(io::Error),
}

/// Copies until the source ends.
fn pump(from: &mut (impl Read + AsRawFd), to: &mut (impl Write + AsRawFd)) -> Result<(), Broken> {
    let mut buffer = vec![0; BUFFER_SIZE];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => write_all(to, &buffer[..count]).map_err(Broken::Writing)?,
            Err(error) if is_transient(&error) => _ = wait_readable([from.as_raw_fd()], None),
            Err(error) => return Err(Broken::Reading(error)),
        }
    }
}
