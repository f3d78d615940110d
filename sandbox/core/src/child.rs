//! A command that runs.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use rustix::net::SendFlags;
use vmm_agent::wire::{Event, WaitStatus};
use vmm_host::HostError;
use vmm_virtio::user_net::spec::Guest;

use crate::error::Error;
use crate::spec::WindowSize;
use crate::supervisor::{Connections, Ending, Supervisor};

/// The most that [`Child::communicate`] keeps of each stream.
const MAX_OUTPUT: u64 = 256 << 20;

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitStatus {
    /// It exited. 125 to 127 may also mean that it could not be started, and then its standard
    /// error says why.
    Code(u8),
    /// A signal ended it.
    Signal(u8),
    /// Its time ran out.
    TimedOut,
}

/// What a command left behind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output. At 256 MiB the stream is closed.
    pub stdout: Vec<u8>,
    /// Its standard error, likewise.
    pub stderr: Vec<u8>,
}

/// Sends events to a command, from any thread. It never waits, so a guest that does not listen may
/// miss one.
#[derive(Clone)]
pub struct Signaller(Arc<UnixStream>);

impl Signaller {
    /// Sends the signal with this number. Zero is none.
    pub fn signal(&self, number: u8) {
        if number != 0 {
            self.send(Event::Signal(number));
        }
    }

    /// Gives the command's terminal a new size.
    pub fn resize(&self, WindowSize { rows, columns }: WindowSize) {
        self.send(Event::Resize { rows, columns });
    }

    fn send(&self, event: Event) {
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        _ = rustix::net::send(&*self.0, &event.to_bytes(), flags);
    }
}

/// A command in its machine.
pub struct Child {
    /// The command's process. It comes first, so that a drop ends the machine before the streams.
    pub process: Process,
    /// Its standard input, which ends when this is shut down for writing.
    pub stdin: UnixStream,
    /// Its standard output.
    pub stdout: UnixStream,
    /// Its standard error.
    pub stderr: UnixStream,
}

/// A command without its streams. Dropping it ends the machine, and output that has not been read
/// may be lost.
pub struct Process {
    supervisor: Option<Supervisor>,
    control: Arc<UnixStream>,
    status: Option<ExitStatus>,
    deadline: Option<Instant>,
}

impl Process {
    /// A way to send it signals.
    pub fn signaller(&self) -> Signaller {
        Signaller(self.control.clone())
    }

    /// When its time runs out.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Waits for its end. As with pipes, it cannot end while much of its output is unread.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        if let Some(status) = self.status {
            return Ok(status);
        }
        let mut bytes = [0; WaitStatus::SIZE];
        let status = match (&*self.control).read_exact(&mut bytes) {
            Ok(()) => match WaitStatus::from_bytes(bytes) {
                WaitStatus::Exited(code) => ExitStatus::Code(code),
                WaitStatus::Signalled(number) => ExitStatus::Signal(number),
            },
            Err(_) => self.status_without_agent()?,
        };
        self.status = Some(status);
        Ok(status)
    }

    /// The machine is ending, and its supervisor knows why.
    fn status_without_agent(&mut self) -> Result<ExitStatus, Error> {
        let Some(supervisor) = &mut self.supervisor else {
            return Err(Error::AgentBrokeOff);
        };
        match supervisor.join()? {
            Ending::TimedOut => Ok(ExitStatus::TimedOut),
            Ending::Stopped => Err(Error::AgentBrokeOff),
        }
    }

    /// Waits for its end, and then until what it has sent over the user-mode network has left the
    /// machine.
    pub fn wait_for_delivery(&mut self) -> Result<ExitStatus, Error> {
        let status = self.wait()?;
        let supervisor = self.supervisor.as_mut();
        let Some(network) = supervisor.and_then(|supervisor| supervisor.network.take()) else {
            return Ok(status);
        };
        network.request(Guest::Running);
        let is_in_time = network.wait(self.deadline);
        if is_in_time {
            return Ok(status);
        }
        self.status = Some(ExitStatus::TimedOut);
        Ok(ExitStatus::TimedOut)
    }

    /// Ends the machine, unless its time has run out or it has failed before.
    pub fn stop(&mut self) -> Result<Ending, Error> {
        match &mut self.supervisor {
            Some(supervisor) => supervisor.stop(),
            None => Ok(Ending::Stopped),
        }
    }
}

impl Child {
    /// A command whose agent holds the other ends, wherever that runs.
    pub fn new(connections: Connections) -> Self {
        Self {
            process: Process {
                supervisor: None,
                control: Arc::new(connections.control),
                status: None,
                deadline: None,
            },
            stdin: connections.stdin,
            stdout: connections.stdout,
            stderr: connections.stderr,
        }
    }

    pub(crate) fn supervised(
        connections: Connections,
        supervisor: Supervisor,
        deadline: Option<Instant>,
    ) -> Self {
        let mut child = Self::new(connections);
        child.process.supervisor = Some(supervisor);
        child.process.deadline = deadline;
        child
    }

    /// Gives the command `input`, collects its output, and waits for its end.
    pub fn communicate(mut self, input: &[u8]) -> Result<Output, Error> {
        thread::scope(|scope| {
            let spawn_failed = || HostError::of("start a thread");
            let errors = thread::Builder::new()
                .spawn_scoped(scope, || collect(&self.stderr))
                .map_err(spawn_failed())?;
            let feeder = thread::Builder::new().spawn_scoped(scope, || feed(&self.stdin, input));
            if let Err(error) = feeder {
                // The scope waits for the other thread.
                _ = self.stderr.shutdown(Shutdown::Both);
                return Err(spawn_failed()(error).into());
            }
            let stdout = collect(&self.stdout);
            let stderr = errors.join().unwrap_or_default();
            let status = self.process.wait_for_delivery();
            // A command need not read its input, and the feeder would wait for that.
            _ = self.stdin.shutdown(Shutdown::Both);
            Ok(Output {
                status: status?,
                stdout,
                stderr,
            })
        })
    }
}

fn feed(mut stream: &UnixStream, input: &[u8]) {
    _ = stream.write_all(input);
    _ = stream.shutdown(Shutdown::Write);
}

fn collect(stream: &UnixStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    _ = stream.take(MAX_OUTPUT).read_to_end(&mut bytes);
    _ = stream.shutdown(Shutdown::Both);
    bytes
}
