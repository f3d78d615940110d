//! The thread's loop, and the sorting of the guest's frames.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use smoltcp::wire::{
    self, DHCP_SERVER_PORT, EthernetFrame, EthernetProtocol, IpProtocol, Ipv4Packet, TcpPacket,
    UdpPacket,
};

use crate::addresses::{GATEWAY, GUEST};
use crate::flow::FlowId;
use crate::link::{Link, VIRTIO_HEADER_LEN};
use crate::local;
use crate::policy::Policy;
use crate::sockets::{Published, Sockets};
use crate::tcp::Tcp;
use crate::udp::Udp;

/// The most frames that the guest has read before the host's sockets have their turn.
const BATCH: usize = 64;
/// The wait after a listener has failed to accept, which it does at once for as long as descriptors
/// are short.
const BACKOFF: Duration = Duration::from_millis(10);
/// More than any frame or datagram.
const BUFFER_SIZE: usize = 128 << 10;

/// The host can send only from its own addresses, even where `ip_nonlocal_bind` lets it bind to
/// others. Connecting a UDP socket sends nothing, and a failure to find out counts as a yes.
fn is_hosts(address: Ipv4Addr) -> bool {
    const DISCARD_PORT: u16 = 9;
    let bound = UdpSocket::bind((address, 0));
    let connected = bound.and_then(|socket| socket.connect((address, DISCARD_PORT)));
    let Err(error) = connected else {
        return true;
    };
    !matches!(
        error.kind(),
        ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable | ErrorKind::InvalidInput
    )
}

/// Where a new flow goes, unless it is refused.
fn route(policy: &Policy, id: FlowId) -> Option<SocketAddr> {
    let target = policy.route(id.remote, is_hosts);
    if target.is_none() {
        log::debug!("the guest may not reach {}", id.remote);
    }
    target
}

#[derive(Clone, Copy)]
enum Source {
    Lifeline,
    Guest,
    Listener(usize),
    PublishedUdp(usize),
    Tcp(FlowId),
    Udp(FlowId),
}

/// What the thread waits for. The two lists run side by side.
#[derive(Default)]
struct Watchlist<'a> {
    sources: Vec<Source>,
    descriptors: Vec<PollFd<'a>>,
}

impl<'a> Watchlist<'a> {
    fn add(&mut self, source: Source, socket: &'a impl AsFd, flags: PollFlags) {
        self.sources.push(source);
        self.descriptors.push(PollFd::new(socket, flags));
    }

    /// Returns the sources that are ready.
    fn wait(mut self, timeout: Option<Duration>) -> Vec<Source> {
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        _ = rustix::event::poll(&mut self.descriptors, timeout.as_ref());
        self.sources
            .into_iter()
            .zip(self.descriptors)
            .filter(|(_, descriptor)| !descriptor.revents().is_empty())
            .map(|(source, _)| source)
            .collect()
    }
}

pub struct Stack {
    link: Link,
    policy: Policy,
    tcp: Tcp,
    udp: Udp,
    listeners: Vec<Published<TcpListener>>,
}

impl Stack {
    /// `guest` leads to the network device.
    pub fn new(sockets: Sockets, guest: UnixDatagram) -> io::Result<Self> {
        guest.set_nonblocking(true)?;
        let mut link = Link::new(guest);
        let tcp = Tcp::new(&mut link);
        Ok(Self {
            link,
            policy: sockets.policy,
            tcp,
            udp: Udp::new(sockets.udp),
            listeners: sockets.tcp,
        })
    }

    fn watchlist<'a>(&'a self, lifeline: &'a UnixStream) -> Watchlist<'a> {
        let mut list = Watchlist::default();
        list.add(Source::Lifeline, lifeline, PollFlags::IN);
        let mut guest_flags = PollFlags::IN;
        guest_flags.set(PollFlags::OUT, self.link.has_queued());
        list.add(Source::Guest, &self.link.socket, guest_flags);
        for (id, stream, flags) in self.tcp.interests() {
            list.add(Source::Tcp(id), stream, flags);
        }
        // News from the others makes a frame at once, so they wait while the guest is behind.
        if self.link.has_room() {
            for (index, listener) in self.listeners.iter().enumerate() {
                list.add(Source::Listener(index), &listener.socket, PollFlags::IN);
            }
            for (index, socket) in self.udp.published().enumerate() {
                list.add(Source::PublishedUdp(index), socket, PollFlags::IN);
            }
            for (id, socket) in self.udp.outgoing() {
                list.add(Source::Udp(id), socket, PollFlags::IN);
            }
        }
        list
    }

    /// Runs until the other end of `lifeline` is closed.
    pub fn run(mut self, lifeline: &UnixStream) {
        let mut buffer = vec![0; BUFFER_SIZE];
        loop {
            let timeout = self.tcp.transmit(&mut self.link);
            let ready = self.watchlist(lifeline).wait(timeout);
            for source in ready {
                match source {
                    Source::Lifeline => return,
                    Source::Guest => self.serve_guest(&mut buffer),
                    Source::Listener(index) => self.accept(index),
                    Source::PublishedUdp(index) => {
                        self.udp
                            .receive_published(index, &mut self.link, &mut buffer);
                    }
                    Source::Tcp(id) => self.tcp.serve_host(id, &mut self.link),
                    Source::Udp(id) => self.udp.receive_answers(id, &mut self.link, &mut buffer),
                }
            }
        }
    }

    fn accept(&mut self, index: usize) {
        let listener = &self.listeners[index];
        match listener.socket.accept() {
            Ok((stream, _)) => self.tcp.accept(stream, listener.guest_port),
            Err(_) => std::thread::sleep(BACKOFF),
        }
    }

    fn serve_guest(&mut self, buffer: &mut [u8]) {
        self.link.flush();
        for _ in 0..BATCH {
            let Ok(size) = self.link.socket.recv(buffer) else {
                return;
            };
            // A malformed frame is dropped.
            if let Some(frame) = buffer[..size].get(VIRTIO_HEADER_LEN..) {
                _ = self.take_frame(frame);
            }
        }
    }

    fn take_frame(&mut self, frame: &[u8]) -> wire::Result<()> {
        let frame = EthernetFrame::new_checked(frame)?;
        self.link.peer = frame.src_addr();
        match frame.ethertype() {
            EthernetProtocol::Arp => local::answer_arp(&mut self.link, frame.payload()),
            EthernetProtocol::Ipv4 => self.take_packet(frame.payload()),
            _ => Ok(()),
        }
    }

    fn take_packet(&mut self, bytes: &[u8]) -> wire::Result<()> {
        let packet = Ipv4Packet::new_checked(bytes)?;
        let is_fragment = packet.more_frags() || packet.frag_offset() != 0;
        if is_fragment {
            return Ok(());
        }
        let destination = packet.dst_addr();
        let is_unicast = !(destination.is_multicast()
            || destination.is_broadcast()
            || destination.is_unspecified());
        let is_from_guest = packet.src_addr() == GUEST;
        match packet.next_header() {
            IpProtocol::Udp => self.take_datagram(&packet),
            IpProtocol::Tcp if is_from_guest && is_unicast => self.take_segment(&packet),
            IpProtocol::Icmp if is_from_guest && destination == GATEWAY => {
                local::answer_ping(&mut self.link, packet.payload())
            }
            _ => Ok(()),
        }
    }

    fn take_datagram(&mut self, packet: &Ipv4Packet<&[u8]>) -> wire::Result<()> {
        let datagram = UdpPacket::new_checked(packet.payload())?;
        let destination = packet.dst_addr();
        // A client of DHCP has no address yet.
        let is_for_us = destination == GATEWAY || destination.is_broadcast();
        if is_for_us && datagram.dst_port() == DHCP_SERVER_PORT {
            return local::answer_dhcp(&mut self.link, datagram.payload());
        }
        if packet.src_addr() != GUEST {
            return Ok(());
        }
        let id = FlowId {
            guest_port: datagram.src_port(),
            remote: SocketAddrV4::new(destination, datagram.dst_port()),
        };
        if !self.udp.knows(id)
            && let Some(peer) = route(&self.policy, id)
        {
            self.udp.open(id, peer);
        }
        self.udp.send(id, datagram.payload());
        Ok(())
    }

    fn take_segment(&mut self, packet: &Ipv4Packet<&[u8]>) -> wire::Result<()> {
        let segment = TcpPacket::new_checked(packet.payload())?;
        let id = FlowId {
            guest_port: segment.src_port(),
            remote: SocketAddrV4::new(packet.dst_addr(), segment.dst_port()),
        };
        let bytes = packet.as_ref();
        let opens = segment.syn() && !segment.ack();
        if opens
            && self.tcp.can_open(id)
            && let Some(target) = route(&self.policy, id)
        {
            self.tcp.open(id, target, bytes);
        }
        self.tcp.receive(id, bytes, &mut self.link);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use vmm_testkit::namespace::isolated;
    use vmm_testkit::{output, shell};

    #[test]
    fn every_address_of_the_host_counts_as_its_own() {
        isolated(|| {
            output(&mut shell(
                "ip tuntap add tap0 mode tap; ip link set tap0 up
                ip addr add 203.0.113.7/24 dev tap0; ip addr add 203.0.113.8/24 dev tap0",
            ));
            for setting in ["0", "1"] {
                std::fs::write("/proc/sys/net/ipv4/ip_nonlocal_bind", setting).unwrap();
                // The primary address, a secondary one, the broadcast address, and a neighbour.
                let own = [7, 8, 255, 9].map(|last| super::is_hosts([203, 0, 113, last].into()));
                assert_eq!(
                    own,
                    [true, true, true, false],
                    "ip_nonlocal_bind is {setting}"
                );
            }
        });
    }
}
