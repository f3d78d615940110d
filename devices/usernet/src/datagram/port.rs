//! A socket of the host that stands for one port of the guest, and the peers that it knows.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use super::socket::{Complaint, DatagramSocket, Kind, Path, Received};
use crate::addresses::{gateway_for, is_unicast};
use crate::icmp::{self, MessageHeader, Problem};
use crate::ip::{Header, Marks, Packet};
use crate::link::Link;
use crate::udp;

/// The host fails a call once for each complaint about an earlier datagram, which must not cost
/// the present one.
const ATTEMPTS: usize = 8;

struct Peer {
    path: Path,
    used: Instant,
}

pub struct Port {
    pub socket: DatagramSocket,
    pub guest: SocketAddr,
    pub used: Instant,
    kind: Kind,
    /// One more peer than this displaces the one that was quiet longest.
    max_peers: usize,
    /// By the address that the guest knows each by.
    peers: HashMap<SocketAddr, Peer>,
    /// That address, for each peer's path.
    remotes: HashMap<Path, SocketAddr>,
}

impl Port {
    pub fn new(socket: DatagramSocket, kind: Kind, guest: SocketAddr, max_peers: usize) -> Self {
        Self {
            socket,
            guest,
            used: Instant::now(),
            kind,
            max_peers,
            peers: HashMap::new(),
            remotes: HashMap::new(),
        }
    }

    pub fn knows(&self, remote: SocketAddr) -> bool {
        self.peers.contains_key(&remote)
    }

    /// The address by which the guest knows the peer on `path`.
    pub fn remote_on(&self, path: Path) -> Option<SocketAddr> {
        self.remotes.get(&path).copied()
    }

    pub fn add_peer(&mut self, remote: SocketAddr, path: Path) {
        if self.peers.len() >= self.max_peers
            && let Some((&quietest, peer)) = self.peers.iter().min_by_key(|(_, peer)| peer.used)
        {
            self.remotes.remove(&peer.path);
            self.peers.remove(&quietest);
        }
        let used = Instant::now();
        self.peers.insert(remote, Peer { path, used });
        self.remotes.insert(path, remote);
    }

    /// Notes that a peer is in use, and returns its path.
    fn touch(&mut self, remote: SocketAddr) -> Option<Path> {
        let peer = self.peers.get_mut(&remote)?;
        self.used = Instant::now();
        peer.used = self.used;
        Some(peer.path)
    }

    /// Passes on the guest's datagram to a peer that the port knows.
    pub fn send(&mut self, remote: SocketAddr, data: &[u8], marks: Marks) -> io::Result<()> {
        let path = self.touch(remote).ok_or(io::ErrorKind::NotConnected)?;
        let mut outcome = Ok(());
        for _ in 0..ATTEMPTS {
            outcome = self.socket.send(data, path, marks);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// The packet that carries `data` between the guest and a peer, in either direction.
    fn packet(&self, from: SocketAddr, to: SocketAddr, data: &[u8]) -> Option<(Header, Vec<u8>)> {
        match self.kind {
            Kind::Udp => Some(udp::datagram(from, to, data)),
            Kind::Echo => {
                let header = Header::new(from.ip(), to.ip(), icmp::protocol_for(to.ip()));
                let message = icmp::with_identifier(&header, data, self.guest.port())?;
                Some((header, message))
            }
        }
    }

    /// Gives the guest a peer's datagram.
    pub fn deliver(&mut self, remote: SocketAddr, data: &[u8], marks: Marks, link: &mut Link) {
        self.touch(remote);
        if let Some((mut header, payload)) = self.packet(remote, self.guest, data) {
            header.marks = marks.forwarded();
            link.send_ip(header, &payload);
        }
    }

    /// Gives the guest the complaint that was `received`, which quotes `data`.
    pub fn deliver_complaint(
        &self,
        received: &Received,
        data: &[u8],
        link: &mut Link,
    ) -> Option<()> {
        let complaint = received.complaint.as_ref()?;
        let peer = received.path.peer;
        let mut peers = self.peers.iter();
        let (&remote, _) = peers.find(|(_, known)| known.path.peer == peer)?;
        let problem = self.problem(complaint)?;

        let guest = self.guest.ip();
        let reporter = match complaint.reporter {
            Some(reporter) if reporter == peer.ip().to_canonical() => remote.ip(),
            Some(reporter)
                if reporter.is_ipv4() == guest.is_ipv4()
                    && is_unicast(reporter)
                    && !reporter.is_loopback() =>
            {
                reporter
            }
            _ => gateway_for(guest),
        };
        let (header, payload) = self.packet(self.guest, remote, data)?;
        icmp::report_from(link, reporter, problem, Packet::whole(header, &payload));
        Some(())
    }

    fn problem(&self, complaint: &Complaint) -> Option<Problem> {
        /// ICMP's type for a redirection, which concerns only the host's routes.
        const REDIRECT: u8 = 5;
        let details = complaint.details;
        let relayed = Problem::Relayed(MessageHeader {
            kind: details.ee_type,
            code: details.ee_code,
            parameter: details.ee_info.into(),
            ..MessageHeader::default()
        });
        match details.ee_origin {
            libc::SO_EE_ORIGIN_ICMP if details.ee_type == REDIRECT => None,
            libc::SO_EE_ORIGIN_ICMP if self.guest.is_ipv4() => Some(relayed),
            libc::SO_EE_ORIGIN_ICMP6 if self.guest.is_ipv6() => Some(relayed),
            _ => Problem::of(&io::Error::from_raw_os_error(
                details.ee_errno.cast_signed(),
            )),
        }
    }
}
