//! The thread's loop, and the sorting of the guest's frames.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use smoltcp::wire::{
    self, DHCP_SERVER_PORT, EthernetFrame, EthernetProtocol, IpProtocol, Ipv4Packet, TcpPacket,
    UdpPacket,
};

use crate::link::{Link, VIRTIO_HEADER_LEN};
use crate::tcp::Tcp;
use crate::udp::Udp;
use crate::{Error, GATEWAY, GUEST, Policy, Sockets, local};

/// The most frames that the guest has read before the host's sockets have their turn.
const BATCH: usize = 64;
/// The wait after a listener has failed to accept, which it does at once for as long as descriptors
/// are short.
const BACKOFF: Duration = Duration::from_millis(10);

/// A flow as the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId {
    pub guest_port: u16,
    pub remote: SocketAddrV4,
}

/// A flow from the gateway that is not among `flows`, of which there are far fewer than ports.
pub fn next_gateway_port<T>(last: &mut u16, guest_port: u16, flows: &HashMap<FlowId, T>) -> FlowId {
    loop {
        *last = last.wrapping_add(1).max(49_152);
        let id = FlowId {
            guest_port,
            remote: SocketAddrV4::new(GATEWAY, *last),
        };
        if !flows.contains_key(&id) {
            return id;
        }
    }
}

/// The host can send only from its own addresses, even where `ip_nonlocal_bind` lets it bind to
/// others. Connecting a UDP socket sends nothing, and a failure to find out counts as a yes.
fn is_hosts(address: Ipv4Addr) -> bool {
    let is_foreign = |error: std::io::Error| {
        matches!(
            error.kind(),
            ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable | ErrorKind::InvalidInput
        )
    };
    !UdpSocket::bind((address, 0))
        .and_then(|socket| socket.connect((address, 9)))
        .is_err_and(is_foreign)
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

pub struct Stack {
    link: Link,
    policy: Policy,
    tcp: Tcp,
    udp: Udp,
    /// Each with the guest's port.
    listeners: Vec<(TcpListener, u16)>,
}

impl Stack {
    pub fn new(sockets: Sockets, socket: UnixDatagram) -> Result<Self, Error> {
        socket.set_nonblocking(true)?;
        let mut link = Link::new(socket);
        let mut udp = Udp::default();
        udp.published = sockets
            .udp
            .into_iter()
            .map(|it| (it.socket, it.guest_port))
            .collect();
        let listeners = sockets
            .tcp
            .into_iter()
            .map(|it| (it.socket, it.guest_port))
            .collect();
        let policy = sockets.policy;
        Ok(Self {
            tcp: Tcp::new(&mut link),
            link,
            policy,
            udp,
            listeners,
        })
    }

    fn wait(&self, lifeline: &UnixStream, timeout: Option<Duration>) -> Vec<Source> {
        let guest = PollFlags::IN
            | if self.link.has_queued() {
                PollFlags::OUT
            } else {
                PollFlags::empty()
            };
        let mut wanted = vec![
            (Source::Lifeline, lifeline.as_fd(), PollFlags::IN),
            (Source::Guest, self.link.socket.as_fd(), guest),
        ];
        wanted.extend(
            self.tcp
                .interests()
                .map(|(id, stream, flags)| (Source::Tcp(id), stream.as_fd(), flags)),
        );
        let listeners = self
            .listeners
            .iter()
            .enumerate()
            .map(|(index, (socket, _))| (Source::Listener(index), socket.as_fd()));
        let published = self
            .udp
            .published
            .iter()
            .enumerate()
            .map(|(index, (socket, _))| (Source::PublishedUdp(index), socket.as_fd()));
        let outgoing = self
            .udp
            .outgoing()
            .map(|(id, socket)| (Source::Udp(id), socket.as_fd()));
        let readers = listeners
            .chain(published)
            .chain(outgoing)
            .filter(|_| self.link.has_room());
        wanted.extend(readers.map(|(source, fd)| (source, fd, PollFlags::IN)));
        let mut fds: Vec<_> = wanted
            .iter()
            .map(|&(_, fd, flags)| PollFd::from_borrowed_fd(fd, flags))
            .collect();
        _ = rustix::event::poll(
            &mut fds,
            timeout
                .and_then(|timeout| Timespec::try_from(timeout).ok())
                .as_ref(),
        );
        wanted
            .iter()
            .zip(fds)
            .filter(|(_, fd)| !fd.revents().is_empty())
            .map(|((source, ..), _)| *source)
            .collect()
    }

    /// Runs until the other end of `lifeline` is closed.
    pub fn run(mut self, lifeline: &UnixStream) {
        let mut buffer = vec![0; 1 << 17];
        loop {
            let timeout = self.tcp.transmit(&mut self.link);
            for source in self.wait(lifeline, timeout) {
                match source {
                    Source::Lifeline => return,
                    Source::Guest => self.serve_guest(&mut buffer),
                    Source::Listener(index) => match self.listeners[index].0.accept() {
                        Ok((stream, _)) => self.tcp.accept(stream, self.listeners[index].1),
                        Err(_) => std::thread::sleep(BACKOFF),
                    },
                    Source::PublishedUdp(index) => {
                        self.udp
                            .receive_published(index, &mut self.link, &mut buffer)
                    }
                    Source::Tcp(id) => self.tcp.serve(id, true, &mut self.link),
                    Source::Udp(id) => self.udp.receive_answers(id, &mut self.link, &mut buffer),
                }
            }
        }
    }

    fn serve_guest(&mut self, buffer: &mut [u8]) {
        self.link.flush();
        for _ in 0..BATCH {
            let Ok(size) = self.link.socket.recv(buffer) else {
                return;
            };
            // A malformed frame is dropped.
            _ = buffer[..size]
                .get(VIRTIO_HEADER_LEN..)
                .map(|frame| self.take_frame(frame));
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
        let (destination, payload, policy) = (packet.dst_addr(), packet.payload(), &self.policy);
        let flow = |guest_port, port| FlowId {
            guest_port,
            remote: SocketAddrV4::new(destination, port),
        };
        let route = |id: FlowId| {
            let target = policy.route(id.remote, is_hosts);
            if target.is_none() {
                log::debug!("the guest may not reach {}", id.remote);
            }
            target
        };
        match packet.next_header() {
            _ if packet.more_frags() || packet.frag_offset() != 0 => {}
            IpProtocol::Udp => {
                let datagram = UdpPacket::new_checked(payload)?;
                let id = flow(datagram.src_port(), datagram.dst_port());
                if datagram.dst_port() == DHCP_SERVER_PORT
                    && [GATEWAY, Ipv4Addr::BROADCAST].contains(&destination)
                {
                    return local::answer_dhcp(&mut self.link, datagram.payload());
                } else if packet.src_addr() == GUEST {
                    self.udp.send(id, datagram.payload(), || route(id));
                }
            }
            _ if packet.src_addr() != GUEST
                || destination.is_multicast()
                || destination.is_broadcast()
                || destination.is_unspecified() => {}
            IpProtocol::Tcp => {
                let segment = TcpPacket::new_checked(payload)?;
                let id = flow(segment.src_port(), segment.dst_port());
                self.tcp.receive(
                    id,
                    segment.syn() && !segment.ack(),
                    bytes,
                    &mut self.link,
                    || route(id),
                );
                self.tcp.serve(id, false, &mut self.link);
            }
            IpProtocol::Icmp if destination == GATEWAY => {
                return local::answer_ping(&mut self.link, payload);
            }
            _ => {}
        }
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
