//! Our end of one of the guest's connections.

use std::time::{Duration, Instant};

use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::wire::{TcpPacket, TcpSeqNumber};

use super::engine::Engine;
use crate::flow::FlowId;
use crate::ip::Packet;
use crate::link::Link;

/// How long the guest has to finish a handshake.
const HANDSHAKE: Duration = Duration::from_secs(60);
/// How often an idle guest is asked whether it still has the connection. It forgets one that it has
/// closed, and whose peer has not, without a word.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// This many duplicates of an acknowledgment ask for a retransmission (RFC 5681, 3.2).
const DUPLICATES: usize = 3;

/// How much a connection buffers in each direction.
#[derive(Clone, Copy, PartialEq)]
pub enum Buffers {
    Large,
    Small,
}

impl Buffers {
    fn size(self) -> usize {
        match self {
            // The largest window at its scale. smoltcp takes the SYN's window of 65,535 as scaled,
            // and would accept data past the end of any other buffer above 64 KiB.
            Self::Large => 0xffff << 2,
            Self::Small => 32 << 10,
        }
    }
}

/// What a segment from the guest was.
#[derive(PartialEq)]
pub enum Segment {
    /// A question whether an idle connection still stands.
    KeepAlive,
    Other,
}

pub struct Terminal {
    /// It holds one socket.
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// The number after the guest's last segment.
    guest_sequence: Option<TcpSeqNumber>,
    is_window_closed: bool,
    has_received_fin: bool,
    /// No more segments pass. What the guest has sent can still be read.
    is_detached: bool,
}

impl Terminal {
    fn new(buffers: Buffers) -> Self {
        let buffer = || SocketBuffer::new(vec![0; buffers.size()]);
        let mut socket = Socket::new(buffer(), buffer());
        // The real ends have made those decisions already.
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_timeout(Some(HANDSHAKE.into()));
        socket.set_keep_alive(Some(KEEP_ALIVE.into()));
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        let handle = sockets.add(socket);
        Self {
            sockets,
            handle,
            guest_sequence: None,
            is_window_closed: false,
            has_received_fin: false,
            is_detached: false,
        }
    }

    /// One that takes the guest's `syn`. If that is no good, the connection has ended at once.
    pub fn answering(
        id: FlowId,
        syn: Packet,
        buffers: Buffers,
        engine: &mut Engine,
        link: &mut Link,
    ) -> Self {
        let mut terminal = Self::new(buffers);
        _ = terminal.socket_mut().listen(id.remote);
        terminal.receive(syn, engine, link);
        terminal
    }

    /// One that connects to the guest.
    pub fn calling(id: FlowId, buffers: Buffers, engine: &mut Engine) -> Self {
        let mut terminal = Self::new(buffers);
        let socket = terminal.socket_mut();
        // After a failure it is closed, as if the guest had refused.
        _ = socket.connect(engine.context(), id.guest, id.remote);
        terminal
    }

    pub fn socket(&self) -> &Socket<'static> {
        self.sockets.get(self.handle)
    }

    pub fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub fn is_in_handshake(&self) -> bool {
        matches!(self.socket().state(), State::SynSent | State::SynReceived)
    }

    /// Whether the guest has yet to acknowledge data or a FIN.
    pub fn has_unacknowledged(&self) -> bool {
        let socket = self.socket();
        let has_sent_fin = matches!(
            socket.state(),
            State::FinWait1 | State::Closing | State::LastAck
        );
        has_sent_fin || socket.send_queue() > 0
    }

    /// Whether the guest has ended its direction in order.
    pub fn has_received_fin(&self) -> bool {
        self.has_received_fin
    }

    pub fn is_detached(&self) -> bool {
        self.is_detached
    }

    /// Ends the connection without a word, for a guest that no longer has it.
    pub fn detach(&mut self) {
        self.socket_mut().abort();
        self.is_detached = true;
    }

    /// Takes the guest's packet, which holds a segment.
    pub fn receive(&mut self, packet: Packet, engine: &mut Engine, link: &mut Link) -> Segment {
        let segment = TcpPacket::new_unchecked(packet.payload);
        let is_keep_alive = self.guest_sequence == Some(segment.seq_number() + 1)
            && segment.segment_len() == 0
            && self.socket().recv_queue() == 0;
        let was_window_closed = self.is_window_closed;
        self.is_window_closed = segment.window_len() == 0;
        engine.feed(&mut self.sockets, packet, link);

        match self.socket().state() {
            // It did not take the guest's SYN, or was reset in the handshake.
            State::Listen => self.detach(),
            State::SynSent if !segment.rst() => self.call_again(engine),
            State::SynSent | State::SynReceived => {}
            state => {
                self.socket_mut().set_timeout(None);
                self.has_received_fin |=
                    matches!(state, State::CloseWait | State::Closing | State::TimeWait);
            }
        }
        if was_window_closed && !self.is_window_closed && self.socket().send_queue() > 0 {
            self.ask_for_retransmission(packet, engine, link);
        }
        if is_keep_alive {
            return Segment::KeepAlive;
        }
        self.guest_sequence = Some(segment.seq_number() + segment.segment_len());
        Segment::Other
    }

    /// The guest has answered our SYN from an earlier connection with the same ports, which our
    /// reset has now ended (RFC 9293, 3.5.1). The next SYN need not wait for its timer.
    fn call_again(&mut self, engine: &mut Engine) {
        let socket = self.socket_mut();
        if let Some(guest) = socket.remote_endpoint()
            && let Some(client) = socket.local_endpoint()
        {
            socket.abort();
            _ = socket.connect(engine.context(), guest, client);
        }
    }

    /// A guest that is short of memory drops data and closes its window. `smoltcp` then stops its
    /// timer for that data, and does not start it when `packet` opens the window again. Duplicates
    /// make it send what is missing, and do nothing otherwise.
    fn ask_for_retransmission(&mut self, packet: Packet, engine: &mut Engine, link: &mut Link) {
        let segment = TcpPacket::new_unchecked(packet.payload);
        let header = &packet.payload[..segment.header_len().into()];
        let mut duplicate = TcpPacket::new_unchecked(header.to_vec());
        duplicate.set_seq_number(segment.seq_number() + segment.segment_len());
        duplicate.set_fin(false);
        let duplicate = duplicate.into_inner();
        for _ in 0..DUPLICATES {
            let packet = Packet::whole(packet.header, &duplicate);
            engine.feed(&mut self.sockets, packet, link);
        }
    }

    /// Sends what is due, as far as the link has room, which it must have for one segment.
    pub fn transmit(&mut self, engine: &mut Engine, link: &mut Link) {
        while !self.is_detached {
            // Then this is the last segment: the reset, or the acknowledgment of the guest's FIN.
            let has_ended = !self.socket().is_open();
            let has_sent = engine.send_one(&mut self.sockets, link);
            self.is_detached = has_ended;
            if !has_sent {
                return;
            }
        }
    }

    /// When it next has something to send.
    pub fn due(&self, engine: &mut Engine) -> Option<Instant> {
        if self.is_detached {
            return None;
        }
        engine.due(&self.sockets)
    }
}
