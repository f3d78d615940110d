//! The thread on which a sandbox's machine lives, and which ends it at the timeout.

use std::fs::File;
use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use vmm_agent::wire;
use vmm_host::HostError;
use vmm_machine::Machine;
use vmm_machine::spec::VsockSpec;
use vmm_virtio::user_net::spec::Drain;

use crate::error::Error;
use crate::template::{Instance, Template};

/// Why a machine that has not failed has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Its owner had no more use for it.
    Stopped,
    /// Its time ran out.
    TimedOut,
}

/// The host's ends of the connections to an agent.
pub struct Connections {
    /// For the request, the events and the status.
    pub control: UnixStream,
    /// The command's standard input.
    pub stdin: UnixStream,
    /// Its standard output.
    pub stdout: UnixStream,
    /// Its standard error.
    pub stderr: UnixStream,
}

impl Connections {
    fn open(machine: &Machine) -> io::Result<Self> {
        let vsock = machine.device::<VsockSpec>();
        let vsock = vsock.ok_or(io::ErrorKind::NotFound)?;
        Ok(Self {
            control: vsock.connect(wire::CONTROL)?,
            stdin: vsock.connect(wire::STDIN)?,
            stdout: vsock.connect(wire::STDOUT)?,
            stderr: vsock.connect(wire::STDERR)?,
        })
    }

    fn try_clone(&self) -> io::Result<Self> {
        Ok(Self {
            control: self.control.try_clone()?,
            stdin: self.stdin.try_clone()?,
            stdout: self.stdout.try_clone()?,
            stderr: self.stderr.try_clone()?,
        })
    }

    /// Whoever waits on a stream now sees its end, after what has arrived.
    fn shut_down(&self) {
        for stream in [&self.control, &self.stdin, &self.stdout, &self.stderr] {
            _ = stream.shutdown(Shutdown::Both);
        }
    }
}

/// Dropping it ends the machine, and waits for that.
pub struct Supervisor {
    /// Shutting this down ends the machine.
    stop_sender: UnixStream,
    thread: Option<JoinHandle<Result<Ending, Error>>>,
    /// The machine's user-mode network, if it has one.
    pub network: Option<Drain>,
}

impl Supervisor {
    /// Starts the thread, and waits until its machine runs. `before_guest` runs on this thread,
    /// while the other builds the machine.
    pub fn start(
        template: Template,
        root: File,
        deadline: Option<Instant>,
        before_guest: impl FnOnce(),
    ) -> Result<(Self, Connections), Error> {
        let (stop_sender, stop_receiver) =
            UnixStream::pair().map_err(HostError::of("create a socket"))?;
        let (sender, connected) = mpsc::channel();
        let (holder, gate) = mpsc::channel::<()>();
        let thread = thread::Builder::new()
            .name("sandbox".into())
            .spawn(move || {
                let instance = template.instantiate(root)?;
                _ = gate.recv();
                supervise(instance, &stop_receiver, deadline, &sender)
            })
            .map_err(HostError::of("start a thread"))?;
        before_guest();
        drop(holder);
        let mut supervisor = Self {
            stop_sender,
            thread: Some(thread),
            network: None,
        };
        let Ok((connections, network)) = connected.recv() else {
            // The thread has ended, and knows why.
            supervisor.join()?;
            return Err(Error::NotStarted);
        };
        supervisor.network = network;
        Ok((supervisor, connections))
    }

    /// Ends the machine.
    pub fn stop(&mut self) -> Result<Ending, Error> {
        _ = self.stop_sender.shutdown(Shutdown::Both);
        self.join()
    }

    /// Waits for the machine's end. Only the first call learns its reason.
    pub fn join(&mut self) -> Result<Ending, Error> {
        let Some(thread) = self.thread.take() else {
            return Ok(Ending::Stopped);
        };
        thread.join().unwrap_or_else(|panic| resume_unwind(panic))
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        _ = self.stop();
    }
}

/// Runs the machine until its owner stops it or the time is up.
fn supervise(
    mut instance: Instance,
    stop_receiver: &UnixStream,
    deadline: Option<Instant>,
    connected: &Sender<(Connections, Option<Drain>)>,
) -> Result<Ending, Error> {
    let failed = || HostError::of("connect to the guest");
    let connections = Connections::open(&instance.machine).map_err(failed())?;
    let own_copies = connections.try_clone().map_err(failed())?;
    stop_receiver.set_nonblocking(true).map_err(failed())?;

    instance.machine.wake_on(stop_receiver);
    instance.machine.confine_this_thread();
    instance.machine.resume()?;
    _ = connected.send((connections, instance.machine.network_drain()));

    let ending = wait(&mut instance, stop_receiver, deadline);
    own_copies.shut_down();
    ending
}

fn wait(
    instance: &mut Instance,
    mut stop_receiver: &UnixStream,
    deadline: Option<Instant>,
) -> Result<Ending, Error> {
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if let Some(outcome) = instance.machine.poll(left) {
            return Err(instance.console.explain_outcome(&instance.machine, outcome));
        }
        if left == Some(Duration::ZERO) {
            return Ok(Ending::TimedOut);
        }
        // Nothing is ever sent on it, so a read that does not fail has met its end.
        let is_stopped = stop_receiver.read(&mut [0]).is_ok();
        if is_stopped {
            return Ok(Ending::Stopped);
        }
    }
}
