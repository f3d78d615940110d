//! TCP flows, each a connection of the guest to our stack and one of the host's to the real peer.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use rustix::event::PollFlags;
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::socket::tcp::{RecvError, Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};
use socket2::{Domain, SockRef, Type};

use crate::link::Link;
use crate::stack::{FlowId, next_gateway_port};
use crate::{GATEWAY, GUEST};

/// A connection beyond this many is refused.
const MAX_FLOWS: usize = 512;
/// The largest window at its scale. smoltcp takes the SYN's window of 65,535 as scaled, and would
/// accept data past the end of any other buffer above 64 KiB.
const BUFFER_SIZE: usize = 0xffff << 2;
/// How long the guest has to finish a handshake.
const HANDSHAKE: Duration = Duration::from_secs(60);

enum Phase {
    /// The guest's SYN is answered once the host's connection has succeeded or failed.
    Dialing(Vec<u8>),
    Relaying(SocketHandle),
    /// The guest is done, and the host has yet to take its last bytes.
    Draining,
}

struct Flow {
    stream: TcpStream,
    phase: Phase,
    /// Bytes that have left our stack and that the host's socket has not taken.
    to_host: Vec<u8>,
    host_done: bool,
    guest_done: bool,
}

impl Flow {
    fn flush(&mut self) -> io::Result<()> {
        if !self.to_host.is_empty() {
            let written = blocked_is_nothing(self.stream.write(&self.to_host))?;
            self.to_host.drain(..written.unwrap_or(0));
        }
        Ok(())
    }

    /// Moves what can be moved in both directions. An error is either side's reset.
    fn relay(&mut self, socket: &mut Socket) -> io::Result<()> {
        // The stack forgets what it holds soon after the connection's end.
        let ended = !socket.is_open();
        self.flush()?;
        while !self.guest_done
            && (ended || self.to_host.is_empty())
            && !matches!(socket.state(), State::SynSent | State::SynReceived)
        {
            match socket.recv(|bytes| (bytes.len(), bytes.to_vec())) {
                Ok(bytes) if bytes.is_empty() => break,
                Ok(bytes) => self.to_host.extend(bytes),
                Err(RecvError::Finished) if !self.to_host.is_empty() => break,
                Err(RecvError::Finished) => {
                    self.guest_done = true;
                    _ = self.stream.shutdown(Shutdown::Write);
                }
                Err(RecvError::InvalidState) => return Err(ErrorKind::ConnectionReset.into()),
            }
            self.flush()?;
        }
        while !self.host_done && socket.can_send() {
            let read = |room: &mut [u8]| {
                let outcome = blocked_is_nothing(self.stream.read(room));
                (
                    *outcome.as_ref().unwrap_or(&None).as_ref().unwrap_or(&0),
                    outcome,
                )
            };
            match socket.send(read).map_err(io::Error::other)?? {
                None => break,
                Some(0) => {
                    self.host_done = true;
                    socket.close();
                }
                Some(_) => socket.set_timeout(None),
            }
        }
        if socket.state() == State::Established {
            socket.set_timeout(None);
        }
        Ok(())
    }
}

fn blocked_is_nothing(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

fn new_socket() -> Socket<'static> {
    let mut socket = Socket::new(
        SocketBuffer::new(vec![0; BUFFER_SIZE]),
        SocketBuffer::new(vec![0; BUFFER_SIZE]),
    );
    // The real ends have made those decisions already.
    socket.set_nagle_enabled(false);
    socket.set_ack_delay(None);
    socket.set_timeout(Some(HANDSHAKE.into()));
    socket
}

fn dial(target: SocketAddr) -> io::Result<TcpStream> {
    const IN_PROGRESS: i32 = rustix::io::Errno::INPROGRESS.raw_os_error();
    let socket = socket2::Socket::new(Domain::for_address(target), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    match socket.connect(&target.into()) {
        Err(error) if error.raw_os_error() != Some(IN_PROGRESS) => Err(error),
        _ => Ok(socket.into()),
    }
}

pub struct Tcp {
    interface: Interface,
    sockets: SocketSet<'static>,
    flows: HashMap<FlowId, Flow>,
    origin: std::time::Instant,
    last_port: u16,
}

impl Tcp {
    pub fn new(link: &mut Link) -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = RandomState::new().hash_one(());
        let mut interface = Interface::new(config, link, Instant::ZERO);
        interface.update_ip_addrs(|addresses| _ = addresses.push(IpCidr::new(GATEWAY.into(), 24)));
        interface.set_any_ip(true);
        Self {
            interface,
            sockets: SocketSet::new(Vec::new()),
            flows: HashMap::new(),
            origin: std::time::Instant::now(),
            last_port: 0,
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed().into()
    }

    fn add(&mut self, id: FlowId, stream: TcpStream, phase: Phase) {
        _ = stream.set_nodelay(true);
        self.flows.insert(
            id,
            Flow {
                stream,
                phase,
                to_host: Vec::new(),
                host_done: false,
                guest_done: false,
            },
        );
    }

    /// Shows a packet to the stack, which resets a connection that it does not know.
    fn feed(&mut self, packet: Vec<u8>, link: &mut Link) {
        link.incoming = Some(packet);
        self.interface
            .poll_ingress_single(self.now(), link, &mut self.sockets);
    }

    /// Takes the guest's packet. `route` is asked about a new connection.
    pub fn receive(
        &mut self,
        id: FlowId,
        opens: bool,
        packet: &[u8],
        link: &mut Link,
        route: impl FnOnce() -> Option<SocketAddr>,
    ) {
        match self.flows.get(&id).map(|flow| &flow.phase) {
            Some(Phase::Dialing(_)) => return,
            None if opens && self.flows.len() < MAX_FLOWS => {
                if let Some(Ok(stream)) = route().map(dial) {
                    return self.add(id, stream, Phase::Dialing(packet.into()));
                }
            }
            _ => {}
        }
        self.feed(packet.into(), link);
    }

    /// Connects a client of a published port to the guest, which sees it as a port of the gateway.
    pub fn accept(&mut self, stream: TcpStream, guest_port: u16) {
        let (id, mut socket) = (
            next_gateway_port(&mut self.last_port, guest_port, &self.flows),
            new_socket(),
        );
        let usable = self.flows.len() < MAX_FLOWS && stream.set_nonblocking(true).is_ok();
        if usable
            && socket
                .connect(self.interface.context(), (GUEST, guest_port), id.remote)
                .is_ok()
        {
            let phase = Phase::Relaying(self.sockets.add(socket));
            self.add(id, stream, phase);
        }
    }

    /// The host's sockets that have something to wait for.
    pub fn interests(&self) -> impl Iterator<Item = (FlowId, &TcpStream, PollFlags)> {
        self.flows.iter().filter_map(|(id, flow)| {
            let mut flags = PollFlags::empty();
            flags.set(
                PollFlags::OUT,
                matches!(flow.phase, Phase::Dialing(_)) || !flow.to_host.is_empty(),
            );
            if let Phase::Relaying(handle) = flow.phase {
                flags.set(
                    PollFlags::IN,
                    !flow.host_done && self.sockets.get::<Socket>(handle).can_send(),
                );
            }
            (!flags.is_empty()).then_some((*id, &flow.stream, flags))
        })
    }

    /// Serves a flow that has news from either side.
    pub fn serve(&mut self, id: FlowId, host_ready: bool, link: &mut Link) {
        let Some(mut flow) = self.flows.remove(&id) else {
            return;
        };
        if let Phase::Dialing(syn) = &mut flow.phase
            && host_ready
        {
            let (syn, mut socket) = (std::mem::take(syn), new_socket());
            if flow.stream.peer_addr().is_err() || socket.listen(id.remote).is_err() {
                return self.feed(syn, link);
            }
            flow.phase = Phase::Relaying(self.sockets.add(socket));
            self.feed(syn, link);
        }
        if let Phase::Relaying(handle) = flow.phase {
            let socket = self.sockets.get_mut::<Socket>(handle);
            let failed = socket.is_listening() || flow.relay(socket).is_err();
            if failed {
                socket.abort();
                _ = SockRef::from(&flow.stream).set_linger(Some(Duration::ZERO));
                flow.to_host.clear();
            }
            if !socket.is_open() {
                // This sends the reset, or acknowledges the guest's FIN.
                self.interface
                    .poll_egress(self.now(), link, &mut self.sockets);
                self.sockets.remove(handle);
                flow.phase = Phase::Draining;
            }
        }
        if !matches!(flow.phase, Phase::Draining)
            || flow.flush().is_ok() && !flow.to_host.is_empty()
        {
            self.flows.insert(id, flow);
        }
    }

    /// Sends what is due, and returns how long until more is.
    pub fn transmit(&mut self, link: &mut Link) -> Option<Duration> {
        self.interface.poll(self.now(), link, &mut self.sockets);
        let timed_out = |flow: &Flow| matches!(flow.phase, Phase::Relaying(handle) if !self.sockets.get::<Socket>(handle).is_open());
        for id in self
            .flows
            .iter()
            .filter(|(_, flow)| timed_out(flow))
            .map(|(id, _)| *id)
            .collect::<Vec<_>>()
        {
            self.serve(id, false, link);
        }
        self.interface
            .poll_delay(self.now(), &self.sockets)
            .filter(|_| link.has_room())
            .map(Duration::from)
    }
}
