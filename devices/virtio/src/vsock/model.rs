//! What the device does with its queues.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_VSOCK;
use vmm_confine::Role;
use vmm_sys_util::epoll::Epoll;
use zerocopy::IntoBytes;

use super::listener::Listener;
use super::packet::{HEADER_SIZE, WireHeader};
use super::saved;
use super::switch::{Switch, Work};
use crate::{Counter, Fault, MalformedState, Model, ModelState, Session, Traffic, Virtio};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const EVENT: usize = 2;
/// The one `id` of `struct virtio_vsock_event`, which has no other field.
const TRANSPORT_RESET: [u8; 4] = 0u32.to_le_bytes();
const SHORT_PACKET: Fault = Fault::Device("a packet is shorter than its header says");
/// After this many packets in one direction, the other has its turn.
const BATCH: usize = 64;
const ACCEPT_RETRY_NS: u64 = 50_000_000;

/// How far the driver is in forgetting the connections of the machine that was saved.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Recovery {
    Done,
    EventDue,
    /// The driver resets every socket when it handles the event, so new connections wait until it
    /// has. It then offers the event's buffer again, which changes this index.
    EventSent(u16),
}

/// The socket device.
pub struct Vsock {
    guest_cid: u64,
    epoll: Arc<Epoll>,
    switch: Mutex<Switch>,
    recovery: Mutex<Recovery>,
    /// Packets that the guest has received.
    pub received: Traffic,
    /// Packets that the guest has sent.
    pub transmitted: Traffic,
}

impl Vsock {
    /// A device that the host reaches through `listener`. Without one, only this process can be its
    /// peer.
    pub fn new(guest_cid: u32, listener: Option<Listener>) -> io::Result<Self> {
        let epoll = Arc::new(Epoll::new()?);
        Ok(Self {
            guest_cid: guest_cid.into(),
            switch: Mutex::new(Switch::new(epoll.clone(), listener)?),
            epoll,
            recovery: Mutex::new(Recovery::Done),
            received: Traffic::default(),
            transmitted: Traffic::default(),
        })
    }

    /// Gives the guest's connections to a port to `accept`, which runs on the device's thread and
    /// must not block.
    pub fn listen(&self, port: u32, accept: impl Fn(UnixStream) + Send + 'static) {
        self.switch.lock().acceptors.insert(port, Box::new(accept));
    }

    /// Takes the recovery as far as the driver lets it go, and returns where it stands.
    fn recover(&self, session: &mut Session) -> Result<Recovery, Fault> {
        let mut recovery = self.recovery.lock();
        let memory = session.mmap();
        if *recovery == Recovery::EventDue {
            let Some(mut chain) = session.pop(EVENT)? else {
                return Ok(Recovery::EventDue);
            };
            chain.writable.write(&TRANSPORT_RESET)?;
            *recovery = Recovery::EventSent(session.queues[EVENT].offered(memory)?);
            session.complete(EVENT, chain.head, TRANSPORT_RESET.len())?;
        }
        if let Recovery::EventSent(offered) = *recovery {
            // Looking past the last buffer asks the driver for a notification of the next.
            let queue = &mut session.queues[EVENT];
            let mut seen = 0;
            while seen < queue.size() {
                let Some(_buffer) = queue.pop(memory)? else {
                    break;
                };
                seen += 1;
            }
            queue.unpop(seen);
            if queue.offered(memory)? != offered {
                *recovery = Recovery::Done;
            }
        }
        Ok(*recovery)
    }

    /// Takes the guest's packets.
    fn transmit(&self, session: &mut Session, switch: &mut Switch) -> Result<Work, Fault> {
        for _ in 0..BATCH {
            if !switch.can_receive() {
                return Ok(Work::Done);
            }
            let Some(mut chain) = session.pop(TRANSMIT)? else {
                return Ok(Work::Done);
            };
            let wire_header: WireHeader = chain.readable.read()?;
            let header = wire_header.decode();
            let size = header.len as usize;
            if chain.readable.len() < size {
                return Err(SHORT_PACKET);
            }
            if wire_header.is_stream_from(self.guest_cid) {
                self.transmitted.count_success(size);
                switch.receive(&header, chain.readable.take(size));
            } else {
                self.transmitted.count_failure();
                switch.reject(&header);
            }
            session.complete(TRANSMIT, chain.head, 0)?;
        }
        Ok(Work::MayRemain)
    }

    /// Gives the guest the host's packets, once it has recovered from a restore.
    fn receive(&self, session: &mut Session, switch: &mut Switch) -> Result<Work, Fault> {
        let recovery = self.recover(session)?;
        if recovery != Recovery::Done {
            return Ok(Work::Done);
        }
        for _ in 0..BATCH {
            if !switch.may_have_packet() {
                return Ok(Work::Done);
            }
            let Some(mut chain) = session.pop(RECEIVE)? else {
                return Ok(Work::Done);
            };
            let mut header_room = chain.writable.take(HEADER_SIZE);
            let Some(header) = switch.next_packet(&chain.writable) else {
                session.queues[RECEIVE].unpop(1);
                return Ok(Work::Done);
            };
            let size = header.len as usize;
            header_room.write(WireHeader::for_guest(&header, self.guest_cid).as_bytes())?;
            self.received.count_success(size);
            session.complete(RECEIVE, chain.head, HEADER_SIZE + size)?;
        }
        Ok(Work::MayRemain)
    }
}

impl Virtio<Vsock> {
    /// Connects to a port of the guest. There is no greeting: if the guest refuses, the stream just
    /// ends.
    pub fn connect(&self, port: u32) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        self.model.switch.lock().connect(ours, port)?;
        self.wake();
        Ok(theirs)
    }
}

impl Model for Vsock {
    fn device_id(&self) -> u32 {
        VIRTIO_ID_VSOCK
    }

    fn name(&self) -> &'static str {
        "vsock"
    }

    fn role(&self) -> Role<'_> {
        Role::worker()
            .allow(&[libc::SYS_accept4, libc::SYS_connect, libc::SYS_setsockopt])
            .allow_if(libc::SYS_socket, 0, libc::AF_UNIX)
            .allow_if(libc::SYS_socketpair, 0, libc::AF_UNIX)
    }

    fn features(&self) -> u64 {
        0
    }

    fn queue_count(&self) -> u8 {
        3
    }

    fn config(&self) -> Vec<u8> {
        self.guest_cid.to_le_bytes().into()
    }

    fn source(&self) -> Option<RawFd> {
        Some(self.epoll.as_raw_fd())
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        let mut switch = self.switch.lock();
        if switch.starved {
            switch.accept();
        }
        if *session.source_ready {
            let host_events = switch.poll_host();
            *session.source_ready = host_events == Work::MayRemain;
        }
        if switch.starved {
            session.wake_after(ACCEPT_RETRY_NS);
        }
        let transmitting = self.transmit(session, &mut switch)?;
        let was_blocked = !switch.can_receive();
        let receiving = self.receive(session, &mut switch)?;
        let is_unblocked = was_blocked && switch.can_receive();
        let packets_remain = transmitting == Work::MayRemain || receiving == Work::MayRemain;
        if packets_remain || is_unblocked || *session.source_ready {
            session.again();
        }
        Ok(())
    }

    fn reset(&self) {
        self.switch.lock().clear();
        *self.recovery.lock() = Recovery::Done;
    }

    fn close(&self) {
        self.switch.lock().stop_listening();
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("received_packets", &self.received.requests),
            Counter::read("received_bytes", &self.received.bytes),
            Counter::read("transmitted_packets", &self.transmitted.requests),
            Counter::read("transmitted_bytes", &self.transmitted.bytes),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [],
            vsock_port: self.switch.lock().last_port,
        })
    }

    /// The host's ends of the connections are not saved, so the guest is told that they are gone.
    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let mut switch = self.switch.lock();
        switch.clear();
        switch.last_port = state.vsock_port;
        drop(switch);
        *self.recovery.lock() = Recovery::EventDue;
        Ok(())
    }
}
