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

use crate::addresses::GATEWAY;
use crate::flow::{FlowId, GatewayPorts};
use crate::link::Link;

/// A connection beyond this many is refused.
const MAX_FLOWS: usize = 512;
/// The largest window at its scale. smoltcp takes the SYN's window of 65,535 as scaled, and would
/// accept data past the end of any other buffer above 64 KiB.
const BUFFER_SIZE: usize = 0xffff << 2;
/// How long the guest has to finish a handshake.
const HANDSHAKE: Duration = Duration::from_secs(60);

/// The length of the network's mask.
const PREFIX: u8 = 24;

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
        self.relay_to_host(socket)?;
        self.relay_to_guest(socket)?;
        if socket.state() == State::Established {
            socket.set_timeout(None);
        }
        Ok(())
    }

    fn relay_to_host(&mut self, socket: &mut Socket) -> io::Result<()> {
        self.flush()?;
        if matches!(socket.state(), State::SynSent | State::SynReceived) {
            return Ok(());
        }
        // The stack forgets what it holds soon after the connection's end.
        let ended = !socket.is_open();
        while !self.guest_done && (ended || self.to_host.is_empty()) {
            let received = socket.recv(|bytes| (bytes.len(), bytes.to_vec()));
            match received {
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
        Ok(())
    }

    fn relay_to_guest(&mut self, socket: &mut Socket) -> io::Result<()> {
        while !self.host_done && socket.can_send() {
            let sent = socket.send(|room| match self.stream.read(room) {
                Ok(count) => (count, Ok(count)),
                Err(error) => (0, Err(error)),
            });
            let read = sent.map_err(io::Error::other)?;
            match blocked_is_nothing(read)? {
                None => break,
                Some(0) => {
                    self.host_done = true;
                    socket.close();
                }
                Some(_) => socket.set_timeout(None),
            }
        }
        Ok(())
    }

    /// Has both sides reset, and drops what is on its way.
    fn abort(&mut self, socket: &mut Socket) {
        socket.abort();
        _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        self.to_host.clear();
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
    let outcome = socket.connect(&target.into());
    if let Err(error) = outcome
        && error.raw_os_error() != Some(IN_PROGRESS)
    {
        return Err(error);
    }
    Ok(socket.into())
}

pub struct Tcp {
    interface: Interface,
    sockets: SocketSet<'static>,
    flows: HashMap<FlowId, Flow>,
    origin: std::time::Instant,
    ports: GatewayPorts,
}

impl Tcp {
    pub fn new(link: &mut Link) -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = RandomState::new().hash_one(());
        let mut interface = Interface::new(config, link, Instant::ZERO);
        interface
            .update_ip_addrs(|addresses| _ = addresses.push(IpCidr::new(GATEWAY.into(), PREFIX)));
        interface.set_any_ip(true);
        Self {
            interface,
            sockets: SocketSet::new(Vec::new()),
            flows: HashMap::new(),
            origin: std::time::Instant::now(),
            ports: GatewayPorts::default(),
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed().into()
    }

    fn add(&mut self, id: FlowId, stream: TcpStream, phase: Phase) {
        _ = stream.set_nodelay(true);
        let flow = Flow {
            stream,
            phase,
            to_host: Vec::new(),
            host_done: false,
            guest_done: false,
        };
        self.flows.insert(id, flow);
    }

    /// Shows a packet to the stack, which resets a connection that it does not know.
    fn feed(&mut self, packet: Vec<u8>, link: &mut Link) {
        link.incoming = Some(packet);
        self.interface
            .poll_ingress_single(self.now(), link, &mut self.sockets);
    }

    /// Whether the flow is new, and the table has room for it.
    pub fn can_open(&self, id: FlowId) -> bool {
        !self.flows.contains_key(&id) && self.flows.len() < MAX_FLOWS
    }

    /// Starts the host's connection for the guest's `syn`. If that fails, there is no flow.
    pub fn open(&mut self, id: FlowId, target: SocketAddr, syn: &[u8]) {
        if let Ok(stream) = dial(target) {
            self.add(id, stream, Phase::Dialing(syn.into()));
        }
    }

    /// Takes the guest's packet. One that has no flow earns a reset.
    pub fn receive(&mut self, id: FlowId, packet: &[u8], link: &mut Link) {
        if let Some(flow) = self.flows.get(&id)
            && let Phase::Dialing(_) = flow.phase
        {
            return;
        }
        self.feed(packet.into(), link);
        self.serve(id, link);
    }

    /// Connects a client of a published port to the guest, which sees it as a port of the gateway.
    /// One for which there is no room is closed.
    pub fn accept(&mut self, stream: TcpStream, guest_port: u16) {
        let id = self.ports.next_flow(guest_port, &self.flows);
        if self.flows.len() >= MAX_FLOWS {
            return;
        }
        let Ok(()) = stream.set_nonblocking(true) else {
            return;
        };
        let mut socket = new_socket();
        let Ok(()) = socket.connect(self.interface.context(), id.guest(), id.remote) else {
            return;
        };
        let handle = self.sockets.add(socket);
        self.add(id, stream, Phase::Relaying(handle));
    }

    /// Our end of the guest's connection, while the flow has one.
    fn socket_of(&self, flow: &Flow) -> Option<&Socket<'static>> {
        match flow.phase {
            Phase::Relaying(handle) => Some(self.sockets.get(handle)),
            Phase::Dialing(_) | Phase::Draining => None,
        }
    }

    /// The host's sockets that have something to wait for.
    pub fn interests(&self) -> impl Iterator<Item = (FlowId, &TcpStream, PollFlags)> {
        self.flows.iter().filter_map(|(id, flow)| {
            let is_dialing = matches!(flow.phase, Phase::Dialing(_));
            let guest_has_room = self.socket_of(flow).is_some_and(Socket::can_send);
            let mut flags = PollFlags::empty();
            flags.set(PollFlags::OUT, is_dialing || !flow.to_host.is_empty());
            flags.set(PollFlags::IN, guest_has_room && !flow.host_done);
            (!flags.is_empty()).then_some((*id, &flow.stream, flags))
        })
    }

    /// Serves a flow whose socket on the host is ready.
    pub fn serve_host(&mut self, id: FlowId, link: &mut Link) {
        self.finish_dialing(id, link);
        self.serve(id, link);
    }

    /// Lets the stack answer the guest's SYN: by a reset, if the host's connection has failed.
    fn finish_dialing(&mut self, id: FlowId, link: &mut Link) {
        let Some(flow) = self.flows.get_mut(&id) else {
            return;
        };
        let Phase::Dialing(syn) = &mut flow.phase else {
            return;
        };
        let syn = std::mem::take(syn);
        let mut socket = new_socket();
        let is_connected = flow.stream.peer_addr().is_ok();
        let listening = socket.listen(id.remote);
        if is_connected && listening.is_ok() {
            flow.phase = Phase::Relaying(self.sockets.add(socket));
        } else {
            self.flows.remove(&id);
        }
        self.feed(syn, link);
    }

    /// Relays what a flow has from either side, and forgets the flow once it has ended.
    fn serve(&mut self, id: FlowId, link: &mut Link) {
        let Some(mut flow) = self.flows.remove(&id) else {
            return;
        };
        if let Phase::Relaying(handle) = flow.phase {
            self.relay(&mut flow, handle, link);
        }
        if let Phase::Draining = flow.phase {
            let flushed = flow.flush();
            if flushed.is_err() || flow.to_host.is_empty() {
                return;
            }
        }
        self.flows.insert(id, flow);
    }

    fn relay(&mut self, flow: &mut Flow, handle: SocketHandle, link: &mut Link) {
        let socket = self.sockets.get_mut::<Socket>(handle);
        // A socket that still listens did not take the guest's SYN, or was reset in the handshake.
        let outcome = if socket.is_listening() {
            Err(ErrorKind::ConnectionReset.into())
        } else {
            flow.relay(socket)
        };
        if outcome.is_err() {
            flow.abort(socket);
        }
        if !socket.is_open() {
            // This sends the reset, or acknowledges the guest's FIN.
            self.interface
                .poll_egress(self.now(), link, &mut self.sockets);
            self.sockets.remove(handle);
            flow.phase = Phase::Draining;
        }
    }

    /// Sends what is due, and returns how long until more is.
    pub fn transmit(&mut self, link: &mut Link) -> Option<Duration> {
        self.interface.poll(self.now(), link, &mut self.sockets);
        let mut timed_out = Vec::new();
        for (&id, flow) in &self.flows {
            if self.socket_of(flow).is_some_and(|socket| !socket.is_open()) {
                timed_out.push(id);
            }
        }
        for id in timed_out {
            self.serve(id, link);
        }
        // While the link is full, it is the guest that we wait for.
        if !link.has_room() {
            return None;
        }
        let delay = self.interface.poll_delay(self.now(), &self.sockets)?;
        Some(delay.into())
    }
}
