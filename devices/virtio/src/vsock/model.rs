//! What the device does with its queues.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use std::sync::Arc;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_VSOCK;
use vmm_sys_util::epoll::Epoll;

use super::packet::{HEADER_SIZE, Header};
use super::switch::Switch;
use super::{Listener, saved};
use crate::{Counter, Fault, MalformedState, Model, ModelState, Session, Traffic, Virtio};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const EVENT: usize = 2;
const TRANSPORT_RESET: [u8; 4] = [0; 4];
/// After this many packets in one direction, the other has its turn.
const BATCH: usize = 64;
const ACCEPT_RETRY_NS: u64 = 50_000_000;

/// How far the driver is in forgetting the connections of the machine that was saved.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Recovery {
    Done,
    EventDue,
    /// The driver resets every socket when it handles the event, so new connections wait until it has. It then
    /// offers the event's buffer again, which changes this index.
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

    /// Gives the guest's connections to a port to `accept`, which runs on the device's thread and must not block.
    pub fn listen(&self, port: u32, accept: impl Fn(UnixStream) + Send + 'static) {
        self.switch.lock().acceptors.insert(port, Box::new(accept));
    }

    /// Returns whether packets may go to the guest.
    fn recover(&self, session: &mut Session) -> Result<bool, Fault> {
        let mut recovery = self.recovery.lock();
        let memory = session.mmap();
        if *recovery == Recovery::EventDue
            && let Some(mut chain) = session.pop(EVENT)?
        {
            chain.writable.write(&TRANSPORT_RESET)?;
            *recovery = Recovery::EventSent(session.queues[EVENT].offered(memory)?);
            session.complete(EVENT, chain.head, TRANSPORT_RESET.len())?;
        }
        if let Recovery::EventSent(offered) = *recovery {
            // Looking past the last buffer asks the driver for a notification of the next.
            let queue = &mut session.queues[EVENT];
            let mut seen = 0;
            while seen < queue.size() && queue.pop(memory)?.is_some() {
                seen += 1;
            }
            queue.unpop(seen);
            if queue.offered(memory)? != offered {
                *recovery = Recovery::Done;
            }
        }
        Ok(*recovery == Recovery::Done)
    }

    /// Returns whether there may be more to do.
    fn transmit(&self, session: &mut Session, switch: &mut Switch) -> Result<bool, Fault> {
        for _ in 0..BATCH {
            let chain = if switch.can_receive() {
                session.pop(TRANSMIT)?
            } else {
                None
            };
            let Some(mut chain) = chain else {
                return Ok(false);
            };
            let (header, valid) = Header::from_guest(&chain.readable.read()?, self.guest_cid);
            let data = chain.readable.take(header.len as usize);
            if data.len() != header.len as usize {
                return Err(Fault("a packet is shorter than its header says"));
            }
            self.transmitted
                .count(&if valid { Ok(data.len()) } else { Err(()) });
            switch.receive(&header, valid, data);
            session.complete(TRANSMIT, chain.head, 0)?;
        }
        Ok(true)
    }

    /// Returns whether there may be more to do.
    fn receive(&self, session: &mut Session, switch: &mut Switch) -> Result<bool, Fault> {
        for _ in 0..BATCH {
            let chain = if switch.may_have_packet() {
                session.pop(RECEIVE)?
            } else {
                None
            };
            let Some(mut chain) = chain else {
                return Ok(false);
            };
            let mut header_room = chain.writable.take(HEADER_SIZE);
            let Some(header) = switch.next_packet(&chain.writable) else {
                session.queues[RECEIVE].unpop(1);
                return Ok(false);
            };
            header_room.write(&header.encode(self.guest_cid))?;
            self.received.count(&Ok::<_, ()>(header.len as usize));
            session.complete(RECEIVE, chain.head, HEADER_SIZE + header.len as usize)?;
        }
        Ok(true)
    }
}

impl Virtio<Vsock> {
    /// Connects to a port of the guest. There is no greeting: if the guest refuses, the stream just ends.
    pub fn connect(&self, port: u32) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        self.model.switch.lock().connect(ours, port)?;
        self.wake();
        Ok(theirs)
    }
}

impl Model for Vsock {
    fn kind(&self) -> u32 {
        VIRTIO_ID_VSOCK
    }

    fn name(&self) -> &'static str {
        "vsock"
    }

    fn role(&self) -> vmm_confine::Role<'_> {
        vmm_confine::Role::worker()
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
        *session.source_ready = *session.source_ready && switch.poll_host();
        if switch.starved {
            session.wake_at(session.now().saturating_add(ACCEPT_RETRY_NS));
        }
        let mut more = self.transmit(session, &mut switch)? | *session.source_ready;
        let was_blocked = !switch.can_receive();
        more |= self.recover(session)? && self.receive(session, &mut switch)?;
        if more || was_blocked && switch.can_receive() {
            session.again();
        }
        Ok(())
    }

    fn reset(&self) {
        self.switch.lock().clear();
        *self.recovery.lock() = Recovery::Done;
    }

    fn close(&self) {
        self.switch.lock().unlink();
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
