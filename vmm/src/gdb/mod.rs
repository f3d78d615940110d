//! A server for gdb's remote protocol. Each vCPU is a thread, and the guest and its time stop as one.

mod registers;
mod target;

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use gdbstub::common::Signal;
use gdbstub::stub::state_machine::GdbStubStateMachine;
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason};
use vmm_memory::Memory;

use self::target::Guest;
use crate::Error;
use crate::console::poll;
use crate::machine::processors::{End, Processors};

/// The wait after a failure to accept, which repeats at once for as long as descriptors are short.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Where gdb connects.
pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// `address` is `HOST:PORT`, a port on the loopback address, or a Unix socket's path, which has a slash.
    pub fn bind(address: &str) -> Result<Self, Error> {
        let listener = match address.strip_prefix(':').unwrap_or(address).parse::<u16>() {
            Ok(port) => TcpListener::bind(("127.0.0.1", port)).map(Self::Tcp),
            Err(_) if address.contains('/') => {
                UnixListener::bind(address).map(|socket| Self::Unix(socket, address.into()))
            }
            Err(_) => TcpListener::bind(address).map(Self::Tcp),
        };
        listener.map_err(|error| {
            Error::Unavailable(format!(
                "cannot listen for gdb at {address}: {error}; give a free PORT, HOST:PORT or ./PATH"
            ))
        })
    }

    /// The address as gdb's `target remote` takes it.
    pub fn address(&self) -> String {
        match self {
            Self::Tcp(socket) => socket
                .local_addr()
                .map_or_else(|error| error.to_string(), |address| address.to_string()),
            Self::Unix(_, path) => path.display().to_string(),
        }
    }

    fn accept(&self) -> io::Result<OwnedFd> {
        match self {
            Self::Tcp(socket) => socket
                .accept()
                .and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream.into())),
            Self::Unix(socket, _) => socket.accept().map(|(stream, _)| stream.into()),
        }
    }

    fn fd(&self) -> RawFd {
        match self {
            Self::Tcp(socket) => socket.as_raw_fd(),
            Self::Unix(socket, _) => socket.as_raw_fd(),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            _ = std::fs::remove_file(path);
        }
    }
}

/// Sends whole packets, and gives up on a debugger that has stopped reading.
struct Connection<'a>(io::BufWriter<&'a File>);

impl gdbstub::conn::Connection for Connection<'_> {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.0.write_all(&[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Serves one debugger after another until the machine ends. The first one starts the guest.
pub fn serve(
    listener: Listener,
    processors: Arc<Processors>,
    memory: Arc<Memory>,
) -> io::Result<JoinHandle<()>> {
    let control = processors.control.clone();
    std::thread::Builder::new()
        .name("gdb".into())
        .spawn(move || {
            crate::confinement().enter(&vmm_confine::Role::debugger());
            loop {
                let socket = match poll(
                    [control.ended.as_raw_fd(), listener.fd()].map(|fd| (fd, libc::POLLIN)),
                    -1,
                ) {
                    [true, _] => return,
                    [_, true] => listener.accept(),
                    _ => continue,
                };
                let Ok(socket) = socket else {
                    std::thread::sleep(ACCEPT_RETRY);
                    continue;
                };
                let mut guest = Guest::new(processors.clone(), memory.clone());
                match session(&socket.into(), &mut guest) {
                    Ok(DisconnectReason::Kill) => return control.end(End::Quit),
                    Ok(_) => {}
                    Err(error) => crate::say(format_args!("lost gdb: {error}")),
                }
                if let Err(error) = guest.release() {
                    control.end(End::Fault { vcpu: 0, error });
                }
            }
        })
}

fn session(
    socket: &File,
    guest: &mut Guest,
) -> Result<DisconnectReason, Box<dyn std::error::Error>> {
    use GdbStubStateMachine::{CtrlCInterrupt, Disconnected, Idle, Running};
    const PATIENCE: Duration = Duration::from_secs(5);
    rustix::net::sockopt::set_socket_timeout(
        socket,
        rustix::net::sockopt::Timeout::Send,
        Some(PATIENCE),
    )?;
    let control = guest.processors.control.clone();
    let mut input = io::BufReader::new(socket);
    let sources = [
        socket.as_raw_fd(),
        control.debug_stopped.as_raw_fd(),
        control.ended.as_raw_fd(),
    ];
    guest.stop()?;
    let mut stub = GdbStub::new(Connection(io::BufWriter::new(socket))).run_state_machine(guest)?;
    loop {
        let ready = |input: &io::BufReader<&File>| {
            if input.buffer().is_empty() {
                poll(sources.map(|fd| (fd, libc::POLLIN)), -1)
            } else {
                [true, false, false]
            }
        };
        let byte = |input: &mut io::BufReader<&File>| {
            let mut byte = [0];
            input.read_exact(&mut byte).map(|()| byte[0])
        };
        stub = match stub {
            Idle(stub) => match ready(&input) {
                [_, _, true] => return Ok(DisconnectReason::Disconnect),
                [true, ..] => stub.incoming_data(guest, byte(&mut input)?)?,
                _ => stub.into(),
            },
            Running(mut stub) => {
                // The acknowledgement of the command that started the guest may still be in the buffer.
                stub.borrow_conn().0.flush()?;
                match ready(&input) {
                    [_, _, true] => stub.report_stop(guest, MultiThreadStopReason::Exited(0))?,
                    [_, true, _] if let Some(reason) = guest.stop()? => {
                        stub.report_stop(guest, reason)?
                    }
                    [true, ..] => stub.incoming_data(guest, byte(&mut input)?)?,
                    _ => stub.into(),
                }
            }
            CtrlCInterrupt(stub) => {
                let reason = guest
                    .stop()?
                    .unwrap_or(MultiThreadStopReason::Signal(Signal::SIGINT));
                stub.interrupt_handled(guest, Some(reason))?
            }
            Disconnected(stub) => return Ok(stub.get_reason()),
        };
    }
}
