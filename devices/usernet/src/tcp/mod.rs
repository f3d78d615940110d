//! TCP flows, each a connection of the guest to our stack and one of the host's to the real peer.

mod connection;
mod dial;
mod engine;
mod terminal;

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::epoll::EventFlags;
use smoltcp::wire::{TcpPacket, TcpSeqNumber};

use self::connection::{Connection, Next};
use self::dial::{Dial, Outcome};
use self::engine::Engine;
use self::terminal::{Buffers, Terminal};
use crate::agenda::Agenda;
use crate::flow::{Clients, FlowId, Published};
use crate::host;
use crate::ip::Packet;
use crate::link::Link;
use crate::policy::Policy;

/// Beyond this many, the guest's connection is refused, and a client of a published port waits.
const MAX_FLOWS: usize = 4096;
/// They also take at most one in this many of the descriptors that the process may have.
const SHARE_OF_DESCRIPTORS: usize = 2;
/// A flow that starts beside this many others gets small buffers.
const MAX_LARGE_FLOWS: usize = 512;
/// The shortest time between two searches for timers that have run out. It is also the wait of a
/// listener that cannot accept.
const TICK: Duration = Duration::from_millis(10);

/// Names a flow for good. Its [`FlowId`] can pass to a new one while it still delivers its last
/// bytes.
type Serial = u64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    Listener(usize),
    Flow(Serial),
}

enum Phase {
    Dialing(Dial),
    Relaying(Box<Connection>),
}

struct Flow {
    id: FlowId,
    /// The number of the guest's SYN, if the guest has opened it.
    first_sequence: Option<TcpSeqNumber>,
    buffers: Buffers,
    phase: Phase,
}

pub struct Tcp {
    pub agenda: Agenda<Source>,
    engine: Engine,
    listeners: Vec<Published<TcpListener>>,
    clients: Clients,
    flows: HashMap<Serial, Flow>,
    /// The flows that the guest still has.
    serials: HashMap<FlowId, Serial>,
    next_serial: Serial,
    max_flows: usize,
    /// When to serve a source though it has no news.
    timers: HashMap<Source, Instant>,
    /// No timer runs out before this, or only by less than a tick.
    next_search: Option<Instant>,
}

impl Tcp {
    pub fn new(listeners: Vec<Published<TcpListener>>, link: &mut Link) -> io::Result<Self> {
        let mut agenda = Agenda::new()?;
        for (index, listener) in listeners.iter().enumerate() {
            agenda.watch(&listener.socket, Source::Listener(index), EventFlags::IN)?;
        }
        Ok(Self {
            agenda,
            engine: Engine::new(link),
            listeners,
            clients: Clients::default(),
            flows: HashMap::new(),
            serials: HashMap::new(),
            next_serial: 0,
            max_flows: MAX_FLOWS.min(host::descriptor_limit() / SHARE_OF_DESCRIPTORS),
            timers: HashMap::new(),
            next_search: None,
        })
    }

    /// Takes the guest's packet, which holds a segment. One that has no flow earns a reset.
    pub fn receive(&mut self, id: FlowId, packet: Packet, policy: &Policy, link: &mut Link) {
        let segment = TcpPacket::new_unchecked(packet.payload);
        let opens = segment.syn() && !segment.ack() && !segment.rst();
        let serial = self.serials.get(&id).copied();
        if let Some(serial) = serial
            && let Some(flow) = self.flows.get_mut(&serial)
        {
            if !opens || flow.first_sequence == Some(segment.seq_number()) {
                if let Phase::Relaying(connection) = &mut flow.phase {
                    connection.receive(packet, &mut self.engine, link);
                    self.agenda.schedule(Source::Flow(serial));
                }
                return;
            }
            // The guest has forgotten that connection, and uses its ports again.
            self.lose_guest_of(serial);
        }
        if !opens || self.flows.len() >= self.max_flows {
            return self.engine.refuse(packet, link);
        }
        let Some(target) = policy.route(id.remote, host::has_address) else {
            log::debug!("the guest may not reach {}", id.remote);
            return self.engine.refuse(packet, link);
        };
        if let Err(error) = self.dial(id, target, packet) {
            dial::report_failure(&error, packet, &mut self.engine, link);
        }
    }

    fn dial(&mut self, id: FlowId, target: SocketAddr, syn: Packet) -> io::Result<()> {
        let dial = Dial::start(target, syn)?;
        let serial = self.watch(&dial.stream)?;
        let flow = Flow {
            id,
            first_sequence: Some(TcpPacket::new_unchecked(syn.payload).seq_number()),
            buffers: self.next_buffers(),
            phase: Phase::Dialing(dial),
        };
        self.add(serial, flow);
        Ok(())
    }

    fn next_buffers(&self) -> Buffers {
        if self.flows.len() < MAX_LARGE_FLOWS {
            Buffers::Large
        } else {
            Buffers::Small
        }
    }

    /// Watches the socket of a new flow.
    fn watch(&mut self, stream: &TcpStream) -> io::Result<Serial> {
        let serial = self.next_serial;
        self.next_serial += 1;
        let events = EventFlags::IN | EventFlags::OUT;
        self.agenda.watch(stream, Source::Flow(serial), events)?;
        Ok(serial)
    }

    fn add(&mut self, serial: Serial, flow: Flow) {
        self.serials.insert(flow.id, serial);
        self.flows.insert(serial, flow);
    }

    /// Lets another flow have the ID of the one with this serial.
    fn release(&mut self, id: FlowId, serial: Serial) {
        if self.serials.get(&id) == Some(&serial) {
            self.serials.remove(&id);
        }
    }

    fn lose_guest_of(&mut self, serial: Serial) {
        let Some(flow) = self.flows.get_mut(&serial) else {
            return;
        };
        let id = flow.id;
        match &mut flow.phase {
            Phase::Dialing(_) => {
                self.agenda.cancel(Source::Flow(serial));
                self.flows.remove(&serial);
            }
            Phase::Relaying(connection) => {
                connection.lose_guest();
                self.agenda.schedule(Source::Flow(serial));
            }
        }
        self.release(id, serial);
    }

    /// Ends the guest's side of every flow.
    pub fn lose_guest(&mut self) {
        let serials: Vec<Serial> = self.serials.values().copied().collect();
        for serial in serials {
            self.lose_guest_of(serial);
        }
    }

    /// Closes the published ports.
    pub fn stop_listening(&mut self) {
        self.listeners.clear();
    }

    /// The flows whose last bytes the host does not have yet, with the time when any last moved.
    fn undelivered(flows: &HashMap<Serial, Flow>) -> impl Iterator<Item = (Serial, Instant)> {
        flows
            .iter()
            .filter_map(|(&serial, flow)| match &flow.phase {
                Phase::Relaying(connection) => Some((serial, connection.undelivered_since()?)),
                Phase::Dialing(_) => None,
            })
    }

    /// Tries those flows again, since the host announces room only once there is much.
    pub fn retry_undelivered(&mut self) {
        for (serial, _) in Self::undelivered(&self.flows) {
            self.agenda.schedule(Source::Flow(serial));
        }
    }

    /// When any of the guest's last bytes last moved, unless the host has them all.
    pub fn undelivered_since(&self) -> Option<Instant> {
        Self::undelivered(&self.flows).map(|(_, since)| since).max()
    }

    /// When [`serve`](Self::serve) is to be called though there is no news.
    pub fn due(&self) -> Option<Instant> {
        self.next_search
    }

    fn set_timer(&mut self, source: Source, due: Instant) {
        self.timers.insert(source, due);
        self.next_search = Some(self.next_search.map_or(due, |other| other.min(due)));
    }

    fn run_timers(&mut self) {
        let now = Instant::now();
        if self.next_search.is_none_or(|search| now < search) {
            return;
        }
        for (source, _) in self.timers.extract_if(|_, due| *due <= now) {
            self.agenda.schedule(source);
        }
        let earliest = self.timers.values().min();
        self.next_search = earliest.map(|&due| due.max(now + TICK));
    }

    /// Serves the sockets that have news or a timer that has run out, as far as the link has room.
    pub fn serve(&mut self, link: &mut Link) {
        self.run_timers();
        for _ in 0..self.agenda.waiting() {
            if !link.has_room() {
                return;
            }
            let Some(source) = self.agenda.pop() else {
                return;
            };
            self.timers.remove(&source);
            let next = match source {
                Source::Listener(index) => self.accept(index),
                Source::Flow(serial) => self.serve_flow(serial, link),
            };
            match next {
                Next::Wait(Some(due)) => self.set_timer(source, due),
                Next::Again => self.agenda.schedule(source),
                Next::Wait(None) | Next::Close => {}
            }
        }
    }

    fn accept(&mut self, index: usize) -> Next {
        let later = Next::Wait(Some(Instant::now() + TICK));
        let Some(listener) = self.listeners.get(index) else {
            return Next::Close;
        };
        if self.flows.len() >= self.max_flows {
            return later;
        }
        match listener.socket.accept() {
            Ok((stream, client)) => {
                // After a failure the client is gone, and the next may fare better.
                _ = self.call_guest(stream, client, listener.guest_port);
                Next::Again
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Next::Wait(None),
            // It fails at once for as long as descriptors are short.
            Err(_) => later,
        }
    }

    /// Connects a client of a published port to the guest.
    fn call_guest(&mut self, stream: TcpStream, client: SocketAddr, port: u16) -> io::Result<()> {
        connection::prepare(&stream)?;
        let is_taken = |id| self.serials.contains_key(&id);
        let id = self.clients.flow(client, port, is_taken);
        let id = id.ok_or(ErrorKind::AddrInUse)?;
        let serial = self.watch(&stream)?;
        let buffers = self.next_buffers();
        let terminal = Terminal::calling(id, buffers, &mut self.engine);
        let flow = Flow {
            id,
            first_sequence: None,
            buffers,
            phase: Phase::Relaying(Box::new(Connection::new(stream, terminal))),
        };
        self.add(serial, flow);
        self.agenda.schedule(Source::Flow(serial));
        Ok(())
    }

    fn serve_flow(&mut self, serial: Serial, link: &mut Link) -> Next {
        let Some(flow) = self.flows.get_mut(&serial) else {
            return Next::Close;
        };
        let id = flow.id;
        let connection = match &mut flow.phase {
            Phase::Relaying(connection) => connection,
            Phase::Dialing(dial) => {
                let outcome = dial.outcome();
                return self.finish_dialing(serial, outcome, link);
            }
        };
        let next = connection.serve(&mut self.engine, link);
        if connection.terminal.is_detached() {
            self.release(id, serial);
        }
        if let Next::Close = next {
            self.flows.remove(&serial);
        }
        next
    }

    fn finish_dialing(&mut self, serial: Serial, outcome: Outcome, link: &mut Link) -> Next {
        let made = match outcome {
            Outcome::Pending => return Next::Wait(None),
            Outcome::Connected(later_error) => Ok(later_error),
            Outcome::Failed(error) => Err(error),
        };
        let Some(mut flow) = self.flows.remove(&serial) else {
            return Next::Close;
        };
        let Phase::Dialing(Dial { stream, syn }) = flow.phase else {
            return Next::Close;
        };
        let later_error = match made {
            Ok(later_error) => later_error,
            Err(error) => {
                dial::report_failure(&error, syn.packet(), &mut self.engine, link);
                self.release(flow.id, serial);
                return Next::Close;
            }
        };
        let engine = &mut self.engine;
        let terminal = Terminal::answering(flow.id, syn.packet(), flow.buffers, engine, link);
        let mut connection = Connection::new(stream, terminal);
        if let Some(error) = later_error {
            connection.fail(&error);
        }
        flow.phase = Phase::Relaying(Box::new(connection));
        self.flows.insert(serial, flow);
        Next::Again
    }
}
