//! A command that runs. Its machine lives on a thread of its own, which ends it at the timeout.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use vmm_guest::wire::{self, Event};

use super::request::Request;
use super::template::Template;
use crate::Error;

/// The most that [`Command::output`](super::Command::output) keeps of each stream.
const MAX_OUTPUT: u64 = 256 << 20;

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExitStatus {
    /// It exited. 125 to 127 may also mean that it could not be started, and then its standard error says why.
    Code(u8),
    /// A signal ended it.
    Signal(u8),
    /// Its time ran out.
    TimedOut,
}

impl ExitStatus {
    /// The status as a shell and `timeout` would give it: 128 plus a signal's number, and 124 for a timeout.
    pub fn code(self) -> u8 {
        match self {
            Self::Code(code) => code,
            Self::Signal(number) => 128 | number,
            Self::TimedOut => 124,
        }
    }
}

/// What a command left behind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output. At 256 MiB the stream is closed.
    pub stdout: Vec<u8>,
    /// Its standard error, likewise.
    pub stderr: Vec<u8>,
}

/// Sends signals to a command, from any thread.
#[derive(Clone)]
pub struct Signaller(Arc<UnixStream>);

impl Signaller {
    /// Sends the signal with this number. It never waits, so a guest that does not listen may miss it.
    pub fn signal(&self, number: u8) {
        if number != 0 {
            self.send(Event::Signal(number));
        }
    }

    pub(crate) fn send(&self, event: Event) {
        use rustix::net::SendFlags;
        _ = rustix::net::send(
            &*self.0,
            &event.to_bytes(),
            SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
        );
    }
}

/// A command in its machine. Dropping it ends the machine, and output that has not been read may be lost.
pub struct Child {
    /// Its standard input, which ends when this is shut down for writing.
    pub stdin: UnixStream,
    /// Its standard output.
    pub stdout: UnixStream,
    /// Its standard error.
    pub stderr: UnixStream,
    pub(super) control: Arc<UnixStream>,
    /// Shutting this down ends the machine.
    pub(super) lifeline: UnixStream,
    /// Returns whether the time ran out.
    pub(super) supervisor: Option<JoinHandle<Result<bool, Error>>>,
    pub(super) status: Option<ExitStatus>,
    pub(crate) deadline: Option<Instant>,
}

impl Child {
    /// A way to send it signals.
    pub fn signaller(&self) -> Signaller {
        Signaller(self.control.clone())
    }

    /// Waits for its end. As with pipes, it cannot end while much of its output is unread.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        let mut word = [0; 2];
        let status = match self.status {
            Some(status) => status,
            None if (&*self.control).read_exact(&mut word).is_err() => {
                // The machine is ending, and its thread knows why.
                let broken = || Error::Unavailable("the guest's agent broke off".into());
                self.join()?
                    .then_some(ExitStatus::TimedOut)
                    .ok_or_else(broken)?
            }
            None if word[0] == 0 => ExitStatus::Code(word[1]),
            None => ExitStatus::Signal(word[0] & 0x7f),
        };
        Ok(*self.status.insert(status))
    }

    /// Ends the machine. Returns whether its time had run out, or why it had failed.
    pub(crate) fn stop(&mut self) -> Result<bool, Error> {
        _ = self.lifeline.shutdown(Shutdown::Both);
        self.join()
    }

    fn join(&mut self) -> Result<bool, Error> {
        let ended = self
            .supervisor
            .take()
            .map_or(Ok(Ok(false)), JoinHandle::join);
        ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub(super) fn communicate(mut self, input: &[u8]) -> Result<Output, Error> {
        let collect = |stream: &UnixStream| {
            let mut bytes = Vec::new();
            _ = stream.take(MAX_OUTPUT).read_to_end(&mut bytes);
            _ = stream.shutdown(Shutdown::Both);
            bytes
        };
        let stdin = self
            .stdin
            .try_clone()
            .map_err(Error::host("copy a descriptor"))?;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (&stdin)
                    .write_all(input)
                    .and(stdin.shutdown(Shutdown::Write))
            });
            let (stdout, stderr) = std::thread::scope(|scope| {
                let stderr = scope.spawn(|| collect(&self.stderr));
                (collect(&self.stdout), stderr.join().unwrap_or_default())
            });
            let status = self.wait();
            _ = stdin.shutdown(Shutdown::Both);
            Ok(Output {
                status: status?,
                stdout,
                stderr,
            })
        })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

/// All that a start needs.
pub(crate) struct Launch {
    pub(super) template: Template,
    pub(super) root: File,
    pub(super) request: Request,
    pub(super) timeout: Option<Duration>,
}

impl Launch {
    pub fn start(self) -> Result<Child, Error> {
        let Self {
            template,
            root,
            request,
            timeout,
        } = self;
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let (lifeline, tether) = UnixStream::pair().map_err(Error::host("create a socket"))?;
        let (sender, connected) = mpsc::channel();
        let supervisor = std::thread::Builder::new().name("sandbox".into());
        let supervisor =
            supervisor.spawn(move || supervise(&template, &root, &tether, deadline, &sender));
        let supervisor = supervisor.map_err(Error::host("start a thread"))?;
        let Ok([control, stdin, stdout, stderr]) = connected.recv() else {
            let ended = supervisor
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            return Err(ended
                .err()
                .unwrap_or_else(|| Error::Unavailable("the machine did not start".into())));
        };
        let (control, supervisor) = (Arc::new(control), Some(supervisor));
        let child = Child {
            stdin,
            stdout,
            stderr,
            control,
            lifeline,
            supervisor,
            status: None,
            deadline,
        };
        // A machine that ends meanwhile shows in the status.
        _ = (&*child.control).write_all(&request.finish()?);
        Ok(child)
    }
}

/// Runs the machine until the tether is cut or the time is up. Returns whether it was the time.
fn supervise(
    template: &Template,
    root: &File,
    tether: &UnixStream,
    deadline: Option<Instant>,
    connected: &mpsc::Sender<[UnixStream; 4]>,
) -> Result<bool, Error> {
    let (mut machine, console) = template.instantiate(root)?;
    let connect = |port| {
        machine
            .board
            .vsock
            .as_ref()
            .ok_or(io::ErrorKind::NotFound)?
            .connect(port)
    };
    let open = || {
        let [input, output, errors] = wire::STREAMS;
        let streams = [
            connect(wire::CONTROL)?,
            connect(input)?,
            connect(output)?,
            connect(errors)?,
        ];
        let copies = streams
            .iter()
            .map(UnixStream::try_clone)
            .collect::<io::Result<Vec<_>>>()?;
        tether.set_nonblocking(true).map(|()| (streams, copies))
    };
    let (streams, copies) = open().map_err(Error::host("connect to the guest"))?;
    machine.wake_on(tether);
    machine.confine_this_thread();
    machine.resume()?;
    _ = connected.send(streams);
    let ending = loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if let Some(outcome) = machine.poll(left) {
            break Err(console.explain(&machine, &outcome));
        }
        if left == Some(Duration::ZERO) || (&*tether).read(&mut [0]).is_ok() {
            break Ok(left == Some(Duration::ZERO));
        }
    };
    // Whoever waits on a stream now sees its end, after what has arrived.
    copies
        .iter()
        .for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    ending
}
