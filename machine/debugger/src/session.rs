//! One debugger's connection, from its first packet to its last.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use gdbstub::common::Signal;
use gdbstub::stub::state_machine::GdbStubStateMachine;
use gdbstub::stub::{DisconnectReason, GdbStub, GdbStubError, MultiThreadStopReason};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use vmm_host::stream::wait_readable;
use vmm_machine::processors::Control;

use crate::target::Guest;

/// How long a debugger may leave our packets unread.
const PATIENCE: Duration = Duration::from_secs(5);

/// Why a connection broke off.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Connection(#[from] io::Error),
    #[error(transparent)]
    Protocol(#[from] GdbStubError<vmm_engine::Error, io::Error>),
    #[error(transparent)]
    Engine(#[from] vmm_engine::Error),
}

/// Sends whole packets.
struct Output<'a>(BufWriter<&'a File>);

impl gdbstub::conn::Connection for Output<'_> {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.0.write_all(&[byte])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// All that a session waits for.
struct Sources<'a> {
    input: BufReader<&'a File>,
    control: Arc<Control>,
}

#[derive(Default)]
struct Ready {
    has_input: bool,
    has_stopped: bool,
    has_ended: bool,
}

impl Sources<'_> {
    fn wait(&self) -> Ready {
        if !self.input.buffer().is_empty() {
            return Ready {
                has_input: true,
                ..Ready::default()
            };
        }
        let sources = [
            self.input.get_ref().as_raw_fd(),
            self.control.debug_stopped_fd(),
            self.control.ended_fd(),
        ];
        let [has_input, has_stopped, has_ended] = wait_readable(sources, None);
        Ready {
            has_input,
            has_stopped,
            has_ended,
        }
    }

    fn read_byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.input.read_exact(&mut byte)?;
        Ok(byte[0])
    }
}

pub fn run(socket: &File, guest: &mut Guest) -> Result<DisconnectReason, Error> {
    set_socket_timeout(socket, Timeout::Send, Some(PATIENCE)).map_err(io::Error::from)?;
    let mut sources = Sources {
        input: BufReader::new(socket),
        control: guest.control(),
    };
    guest.stop()?;
    let output = Output(BufWriter::new(socket));
    let mut state = GdbStub::new(output).run_state_machine(guest)?;
    loop {
        state = match state {
            GdbStubStateMachine::Idle(stub) => {
                let ready = sources.wait();
                if ready.has_ended {
                    return Ok(DisconnectReason::Disconnect);
                }
                if ready.has_input {
                    stub.incoming_data(guest, sources.read_byte()?)?
                } else {
                    stub.into()
                }
            }
            GdbStubStateMachine::Running(mut stub) => {
                // The acknowledgement of the command that started the guest may still be in the
                // buffer.
                stub.borrow_conn().0.flush()?;
                let ready = sources.wait();
                let stop = if ready.has_ended {
                    Some(MultiThreadStopReason::Exited(0))
                } else if ready.has_stopped {
                    guest.stop()?
                } else {
                    None
                };
                match stop {
                    Some(reason) => stub.report_stop(guest, reason)?,
                    None if ready.has_input => stub.incoming_data(guest, sources.read_byte()?)?,
                    None => stub.into(),
                }
            }
            GdbStubStateMachine::CtrlCInterrupt(stub) => {
                let own_reason = guest.stop()?;
                let reason = own_reason.unwrap_or(MultiThreadStopReason::Signal(Signal::SIGINT));
                stub.interrupt_handled(guest, Some(reason))?
            }
            GdbStubStateMachine::Disconnected(stub) => return Ok(stub.get_reason()),
        };
    }
}
