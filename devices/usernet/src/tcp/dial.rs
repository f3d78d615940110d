//! The host's connection while it is being made. The guest's SYN is answered once that has
//! succeeded or failed.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::connection;
use super::engine::Engine;
use crate::icmp::{self, Problem};
use crate::ip::{Header, Packet};
use crate::link::Link;

/// The longest header of TCP. Any data in a SYN is left for the guest to send again.
const MAX_HEADER_SIZE: usize = 60;

pub enum Outcome {
    Pending,
    /// The connection was made. It may have failed since, after data that is still to be read.
    Connected(Option<io::Error>),
    Failed(io::Error),
}

/// The guest's SYN, kept for its answer.
pub struct Syn {
    header: Header,
    segment: Vec<u8>,
}

impl Syn {
    pub fn packet(&self) -> Packet<'_> {
        Packet::whole(self.header, &self.segment)
    }
}

pub struct Dial {
    pub stream: TcpStream,
    pub syn: Syn,
}

impl Dial {
    pub fn start(target: SocketAddr, syn: Packet) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(target), Type::STREAM, None)?;
        let stream = TcpStream::from(socket);
        connection::prepare(&stream)?;
        let outcome = socket2::SockRef::from(&stream).connect(&target.into());
        if let Err(error) = outcome
            && error.raw_os_error() != Some(libc::EINPROGRESS)
        {
            return Err(error);
        }
        let syn = Syn {
            header: syn.header,
            segment: syn.payload.iter().copied().take(MAX_HEADER_SIZE).collect(),
        };
        Ok(Self { stream, syn })
    }

    pub fn outcome(&self) -> Outcome {
        match self.stream.take_error() {
            Ok(None) if self.stream.peer_addr().is_ok() => Outcome::Connected(None),
            Ok(None) => Outcome::Pending,
            Ok(Some(error)) | Err(error) => match error.kind() {
                ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                    Outcome::Connected(Some(error))
                }
                _ => Outcome::Failed(error),
            },
        }
    }
}

/// Answers the guest's `syn` as the network would have, in which the host has met `error`.
pub fn report_failure(error: &io::Error, syn: Packet, engine: &mut Engine, link: &mut Link) {
    // The guest has a timeout of its own.
    if error.kind() == ErrorKind::TimedOut {
        return;
    }
    match Problem::of(error) {
        None | Some(Problem::PortUnreachable) => engine.refuse(syn, link),
        Some(problem) => icmp::report(link, problem, syn),
    }
}
