//! What the device does with its queues.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::*;
use zerocopy::IntoBytes;

use super::room::Room;
use super::saved;
use super::tap::{self, Tap};
use super::wire::*;
use crate::features::{feature_bits, has_feature};
use crate::{
    Buffers, Counter, Fault, Limiter, Limits, MalformedState, Model, ModelState, Session, Traffic,
};

/// After this many frames in one direction, the other has its turn.
const BATCH: usize = 64;
/// How much of a frame an [`Interceptor`] judges it by.
const PREVIEW_SIZE: usize = 64;
/// The shortest wait for an [`Interceptor`], in nanoseconds.
const SHORTEST_TIMEOUT: u64 = 1_000_000;
const SHORT_FRAME: Fault = Fault::Device("a frame is shorter than its header");

/// Each feature by which the guest takes unfinished frames, with the TAP device's flag for it.
const OFFLOADS: [(u32, libc::c_uint); 4] = [
    (VIRTIO_NET_F_GUEST_CSUM, libc::TUN_F_CSUM),
    (VIRTIO_NET_F_GUEST_TSO4, libc::TUN_F_TSO4),
    (VIRTIO_NET_F_GUEST_TSO6, libc::TUN_F_TSO6),
    (VIRTIO_NET_F_GUEST_ECN, libc::TUN_F_TSO_ECN),
];

/// A service inside the monitor that answers some of the guest's frames.
pub trait Interceptor: Send {
    /// Whether a frame is for the service, judging by its first 64 bytes.
    fn wants(&self, frame: &[u8]) -> bool;
    /// Takes such a frame. Its checksum may be unfinished.
    fn receive(&mut self, frame: &[u8]);
    /// The next frame for the guest.
    fn transmit(&mut self) -> Option<Vec<u8>>;
    /// How long until it may have a frame to send of its own accord.
    fn next_timeout(&mut self) -> Option<Duration>;
}

/// How a network device appears to the guest.
#[derive(Default)]
pub struct NetOptions {
    /// The guest's address. Without one, it makes one up.
    pub mac: Option<[u8; 6]>,
    /// The MTU to tell the guest.
    pub mtu: Option<u16>,
    /// Limits on what the guest receives.
    pub receive_limits: Limits,
    /// Limits on what the guest sends.
    pub transmit_limits: Limits,
    /// The service on this link.
    pub interceptor: Option<Box<dyn Interceptor>>,
}

/// What the host's descriptor is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Backend {
    /// It can segment large frames, in both directions.
    Tap,
    Socket,
}

/// A network interface.
pub struct Net {
    /// Each read or write is one frame, after virtio's header.
    wire: File,
    backend: Backend,
    mac: Option<[u8; 6]>,
    mtu: Option<u16>,
    interceptor: Option<Mutex<Box<dyn Interceptor>>>,
    /// Limits what the guest receives.
    pub receive_limiter: Limiter,
    /// Limits what the guest sends.
    pub transmit_limiter: Limiter,
    /// Frames that the guest has received.
    pub received: Traffic,
    /// Frames that the guest has sent.
    pub transmitted: Traffic,
}

impl Net {
    /// An interface on a TAP device.
    pub fn on_tap(tap: Tap, options: NetOptions) -> io::Result<Self> {
        Ok(Self::new(tap.0, Backend::Tap, options))
    }

    /// An interface whose frames are datagrams, each after a virtio header of 12 bytes.
    /// The guest's frames may have unfinished checksums.
    pub fn on_socket(socket: UnixDatagram, options: NetOptions) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let wire = File::from(OwnedFd::from(socket));
        Ok(Self::new(wire, Backend::Socket, options))
    }

    fn new(wire: File, backend: Backend, options: NetOptions) -> Self {
        Self {
            wire,
            backend,
            mac: options.mac,
            mtu: options.mtu,
            interceptor: options.interceptor.map(Mutex::new),
            receive_limiter: Limiter::new(options.receive_limits),
            transmit_limiter: Limiter::new(options.transmit_limits),
            received: Traffic::default(),
            transmitted: Traffic::default(),
        }
    }

    /// The interceptor, if it wants a frame.
    fn interceptor_for(&self, frame: &Buffers) -> Option<&Mutex<Box<dyn Interceptor>>> {
        let interceptor = self.interceptor.as_ref()?;
        let mut start = [0; HEADER_SIZE + PREVIEW_SIZE];
        let size = frame.peek(&mut start);
        let is_wanted = interceptor.lock().wants(&start[HEADER_SIZE..size]);
        is_wanted.then_some(interceptor)
    }

    fn transmit(&self, session: &mut Session) -> Result<(), Fault> {
        for _ in 0..BATCH {
            let Some(chain) = session.pop_limited(TRANSMIT, &self.transmit_limiter)? else {
                return Ok(());
            };
            let mut frame = chain.readable;
            let size = frame.len().checked_sub(HEADER_SIZE).ok_or(SHORT_FRAME)?;
            if frame.len() > LARGEST_FRAME {
                self.transmitted.count_failure();
            } else if let Some(interceptor) = self.interceptor_for(&frame) {
                let mut whole = vec![0; frame.len()];
                frame.peek(&mut whole);
                interceptor.lock().receive(&whole[HEADER_SIZE..]);
            } else {
                match frame.drain_to(self.wire.as_fd(), None) {
                    Ok(_) => self.transmitted.count_success(size),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        session.queues[TRANSMIT].unpop(1);
                        return Ok(());
                    }
                    // As on a cable, a frame that the other end refuses is lost.
                    Err(_) => self.transmitted.count_failure(),
                }
                self.transmit_limiter.charge(size, session.now());
            }
            session.complete(TRANSMIT, chain.head, 0)?;
        }
        session.again();
        Ok(())
    }

    /// Whether the frame in `room`, of `size` bytes, is one that the driver was promised not to get
    /// (5.1.4.1).
    fn exceeds_mtu(&self, session: &Session, room: &Room, size: usize) -> bool {
        let Some(mtu) = self.mtu else {
            return false;
        };
        let largest_untagged = usize::from(mtu) + ETHERNET_HEADER_SIZE;
        if !session.has(VIRTIO_NET_F_MTU) || size <= largest_untagged {
            return false;
        }
        let headers = room.headers();
        let gso_type = u32::from(headers.virtio.gso_type) & !VIRTIO_NET_HDR_GSO_ECN;
        if gso_type != VIRTIO_NET_HDR_GSO_NONE {
            return false;
        }
        let ethertype = i32::from(headers.ethernet.ethertype.get());
        let is_tagged = matches!(ethertype, libc::ETH_P_8021Q | libc::ETH_P_8021AD);
        !is_tagged || size > largest_untagged + VLAN_TAG_SIZE
    }

    /// Gives the guest the interceptor's frames.
    fn receive_intercepted<'m>(
        &self,
        session: &mut Session<'m>,
        room: &mut Room<'m>,
    ) -> Result<(), Fault> {
        let Some(interceptor) = &self.interceptor else {
            return Ok(());
        };
        let mut interceptor = interceptor.lock();
        while let Some(mut buffers) = room.gather(session)? {
            let Some(frame) = interceptor.transmit() else {
                if let Some(timeout) = interceptor.next_timeout()
                    && let Ok(delay) = u64::try_from(timeout.as_nanos())
                {
                    session.wake_after(delay.max(SHORTEST_TIMEOUT));
                }
                break;
            };
            let size = HEADER_SIZE + frame.len();
            // A frame that does not fit is lost.
            if size <= buffers.len() {
                buffers.write(&[0; HEADER_SIZE])?;
                buffers.write(&frame)?;
                room.deliver(session, size)?;
            }
        }
        Ok(())
    }

    /// Gives the guest the frames of the host's descriptor.
    fn receive<'m>(&self, session: &mut Session<'m>, room: &mut Room<'m>) -> Result<(), Fault> {
        for _ in 0..BATCH {
            if !*session.source_ready || !session.admits(&self.receive_limiter) {
                return Ok(());
            }
            let Some(mut buffers) = room.gather(session)? else {
                return Ok(());
            };
            match buffers.fill_with_packet(self.wire.as_fd()) {
                Ok(Some(size)) => self.pass_on(session, room, size)?,
                Ok(None) => self.received.count_failure(),
                Err(_) => *session.source_ready = false,
            }
        }
        session.again();
        Ok(())
    }

    /// Delivers the `size` bytes that have been read into `room`, if they are a frame that the
    /// guest may get.
    fn pass_on<'m>(
        &self,
        session: &mut Session<'m>,
        room: &mut Room<'m>,
        size: usize,
    ) -> Result<(), Fault> {
        let frame_size = size.saturating_sub(HEADER_SIZE);
        if frame_size == 0 || self.exceeds_mtu(session, room, frame_size) {
            self.received.count_failure();
            return Ok(());
        }
        self.received.count_success(frame_size);
        self.receive_limiter.charge(frame_size, session.now());
        room.deliver(session, size)
    }
}

impl Model for Net {
    fn device_id(&self) -> u32 {
        VIRTIO_ID_NET
    }

    fn name(&self) -> &'static str {
        "net"
    }

    fn features(&self) -> u64 {
        let segments = self.backend == Backend::Tap;
        feature_bits([
            (VIRTIO_NET_F_MAC, self.mac.is_some()),
            (VIRTIO_NET_F_MTU, self.mtu.is_some()),
            (VIRTIO_NET_F_MRG_RXBUF, true),
            (VIRTIO_NET_F_CSUM, true),
            (VIRTIO_NET_F_HOST_TSO4, segments),
            (VIRTIO_NET_F_HOST_TSO6, segments),
            (VIRTIO_NET_F_HOST_ECN, segments),
            (VIRTIO_NET_F_GUEST_CSUM, true),
            (VIRTIO_NET_F_GUEST_TSO4, segments),
            (VIRTIO_NET_F_GUEST_TSO6, segments),
            (VIRTIO_NET_F_GUEST_ECN, segments),
        ])
    }

    fn queue_count(&self) -> u8 {
        2
    }

    fn config(&self) -> Vec<u8> {
        let config = Config {
            mac: self.mac.unwrap_or_default(),
            mtu: self.mtu.unwrap_or(0).into(),
            ..Config::default()
        };
        config.as_bytes().to_vec()
    }

    fn source(&self) -> Option<RawFd> {
        Some(self.wire.as_raw_fd())
    }

    fn start(&self, features: u64) {
        if self.backend != Backend::Tap {
            return;
        }
        let mut offloads = 0;
        for (feature, flag) in OFFLOADS {
            if has_feature(features, feature) {
                offloads |= flag;
            }
        }
        let outcome = tap::set_offloads(&self.wire, offloads);
        // The host refuses only combinations that the driver may not choose, and then sends plain
        // frames.
        if outcome.is_err() {
            _ = tap::set_offloads(&self.wire, 0);
        }
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        self.transmit(session)?;
        let mut room = Room::new(session, self.mtu.unwrap_or(DEFAULT_MTU));
        self.receive_intercepted(session, &mut room)?;
        self.receive(session, &mut room)?;
        room.put_back(session);
        Ok(())
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("received_frames", &self.received.requests),
            Counter::read("received_bytes", &self.received.bytes),
            Counter::read("receive_failures", &self.received.failures),
            Counter::read("receive_throttled", &self.receive_limiter.throttled),
            Counter::read("transmitted_frames", &self.transmitted.requests),
            Counter::read("transmitted_bytes", &self.transmitted.bytes),
            Counter::read("transmit_failures", &self.transmitted.failures),
            Counter::read("transmit_throttled", &self.transmit_limiter.throttled),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [self.receive_limiter.save(), self.transmit_limiter.save()],
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        let [receive, transmit] = state.limiters;
        self.receive_limiter.restore(receive);
        self.transmit_limiter.restore(transmit);
        Ok(())
    }
}
