//! A datagram socket of the host, with what a router needs to know of each datagram.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrIn6, SockaddrStorage,
    recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

use crate::ip::Marks;

/// Room for bursts while the other side is busy. The host may grant less.
const BUFFER_SIZE: usize = 1 << 20;
/// More than all the control messages that we ask for.
const CONTROL_SIZE: usize = 512;

/// What a socket carries.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Udp,
    /// ICMP's echo requests and replies. Their identifier serves as the guest's port, and the
    /// peer's port is zero.
    Echo,
}

/// The two ends of a datagram's way on the host's side.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Path {
    pub peer: SocketAddr,
    /// Which of the host's addresses the peer has chosen, on a published port.
    pub local: Option<IpAddr>,
}

/// An ICMP error about a datagram that the socket has sent.
pub struct Complaint {
    pub details: libc::sock_extended_err,
    pub reporter: Option<IpAddr>,
}

/// A datagram, or the start of one that a complaint quotes.
pub struct Received {
    pub size: usize,
    pub path: Path,
    pub marks: Marks,
    pub complaint: Option<Complaint>,
}

impl Received {
    fn note(&mut self, message: &ControlMessageOwned) {
        let byte = |value: i32| value.to_le_bytes()[0];
        match *message {
            ControlMessageOwned::Ipv4Ttl(limit) | ControlMessageOwned::Ipv6HopLimit(limit) => {
                self.marks.hop_limit = byte(limit);
            }
            ControlMessageOwned::Ipv4Tos(class) => self.marks.traffic_class = class,
            ControlMessageOwned::Ipv6TClass(class) => self.marks.traffic_class = byte(class),
            // This is an address to answer from, even if the datagram was a broadcast.
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                let local = Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes());
                self.path.local = Some(local.into());
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                let local = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                if !local.is_multicast() && local.to_ipv4_mapped().is_none() {
                    self.path.local = Some(local.into());
                }
            }
            ControlMessageOwned::Ipv4RecvErr(details, reporter) => {
                let reporter = reporter.map(|address| SockaddrIn::from(address).ip().into());
                self.complaint = Some(Complaint { details, reporter });
            }
            ControlMessageOwned::Ipv6RecvErr(details, reporter) => {
                let reporter = reporter.map(|address| SockaddrIn6::from(address).ip());
                let reporter = reporter.map(|address| address.to_canonical());
                self.complaint = Some(Complaint { details, reporter });
            }
            _ => {}
        }
    }
}

fn to_std(address: SockaddrStorage) -> Option<SocketAddr> {
    match address.as_sockaddr_in() {
        Some(&v4) => Some(v4.into()),
        None => address.as_sockaddr_in6().map(|&v6| v6.into()),
    }
}

/// It never blocks, and is connected to no peer.
pub struct DatagramSocket(Socket);

impl DatagramSocket {
    /// A socket for peers with the version of IP that `peer` has.
    pub fn open(kind: Kind, peer: SocketAddr) -> io::Result<Self> {
        let protocol = match kind {
            Kind::Udp => socket2::Protocol::UDP,
            Kind::Echo if peer.is_ipv4() => socket2::Protocol::ICMPV4,
            Kind::Echo => socket2::Protocol::ICMPV6,
        };
        let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, Some(protocol))?;
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(BUFFER_SIZE)?;
        socket.set_send_buffer_size(BUFFER_SIZE)?;
        if peer.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
        }
        // A UDP socket of IPv6 can have peers of IPv4 too.
        if peer.is_ipv4() || kind == Kind::Udp {
            setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
            setsockopt(&socket, sockopt::IpRecvTos, &true)?;
        }
        Ok(Self(socket))
    }

    /// A UDP socket at `address`, which may stand for many.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let Self(socket) = Self::open(Kind::Udp, address)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        if address.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        socket.bind(&address.into())?;
        Ok(Self(socket))
    }

    pub fn send(&self, data: &[u8], path: Path, marks: Marks) -> io::Result<()> {
        let hop_limit = marks.hop_limit.into();
        let traffic_class = marks.traffic_class.into();
        let mut control = match path.peer.ip().to_canonical() {
            IpAddr::V4(_) => vec![
                ControlMessage::Ipv4Ttl(&hop_limit),
                ControlMessage::Ipv4Tos(&marks.traffic_class),
            ],
            IpAddr::V6(_) => vec![
                ControlMessage::Ipv6HopLimit(&hop_limit),
                ControlMessage::Ipv6TClass(&traffic_class),
            ],
        };
        let source_v4;
        let source_v6;
        match path.local {
            Some(IpAddr::V4(local)) => {
                let s_addr = u32::from_ne_bytes(local.octets());
                source_v4 = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr { s_addr },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                control.push(ControlMessage::Ipv4PacketInfo(&source_v4));
            }
            Some(IpAddr::V6(local)) => {
                let s6_addr = local.octets();
                source_v6 = libc::in6_pktinfo {
                    ipi6_ifindex: 0,
                    ipi6_addr: libc::in6_addr { s6_addr },
                };
                control.push(ControlMessage::Ipv6PacketInfo(&source_v6));
            }
            None => {}
        }
        let peer = SockaddrStorage::from(path.peer);
        let data = [IoSlice::new(data)];
        let socket = self.0.as_raw_fd();
        sendmsg(socket, &data, &control, MsgFlags::empty(), Some(&peer))?;
        Ok(())
    }

    /// The next datagram. This also fails once for each complaint that has come.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        self.receive_with(MsgFlags::empty(), buffer)
    }

    /// The next complaint, with what it quotes.
    pub fn receive_complaint(&self, buffer: &mut [u8]) -> io::Result<Received> {
        self.receive_with(MsgFlags::MSG_ERRQUEUE, buffer)
    }

    fn receive_with(&self, flags: MsgFlags, buffer: &mut [u8]) -> io::Result<Received> {
        let mut control = vec![0; CONTROL_SIZE];
        let mut buffers = [IoSliceMut::new(buffer)];
        let message = recvmsg(self.0.as_raw_fd(), &mut buffers, Some(&mut control), flags)?;
        let peer = message.address.and_then(to_std);
        let mut received = Received {
            size: message.bytes,
            path: Path {
                peer: peer.ok_or(io::ErrorKind::InvalidData)?,
                local: None,
            },
            marks: Marks::default(),
            complaint: None,
        };
        for control in message.cmsgs()? {
            received.note(&control);
        }
        Ok(received)
    }
}

impl AsFd for DatagramSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
