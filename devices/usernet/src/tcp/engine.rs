//! `smoltcp`, which speaks TCP to the guest, and the wire between the two.

use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use smoltcp::iface::{Config, Context, Interface, PollResult, SocketSet};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium};
use smoltcp::wire::{HardwareAddress, TcpPacket};

use crate::addresses::MTU;
use crate::ip::Packet;
use crate::link::Link;

/// The link, with the packet that is to be read next.
struct Wire<'a> {
    link: &'a mut Link,
    incoming: Option<Vec<u8>>,
}

impl<'a> Wire<'a> {
    fn silent(link: &'a mut Link) -> Self {
        Self {
            link,
            incoming: None,
        }
    }
}

struct Incoming(Vec<u8>);

impl phy::RxToken for Incoming {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

/// Offers one unit less of window than a segment has, and sets its checksum.
///
/// `smoltcp` rounds its window down to the scale, so the window's end moves back and forth by a few
/// bytes. If the guest used those, their segment would be cut short while its FIN still counted,
/// and the guest's acknowledgments would be refused.
fn complete(bytes: &mut [u8]) {
    let Ok(Packet { header, .. }) = Packet::parse(bytes) else {
        return;
    };
    let mut segment = TcpPacket::new_unchecked(&mut bytes[header.size()..]);
    if !segment.syn() {
        segment.set_window_len(segment.window_len().saturating_sub(1));
    }
    segment.fill_checksum(&header.source.into(), &header.destination.into());
}

struct Outgoing<'a>(&'a mut Link);

impl phy::TxToken for Outgoing<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, size: usize, fill: F) -> R {
        self.0.send_filled(size, |bytes| {
            let result = fill(bytes);
            complete(bytes);
            result
        })
    }
}

impl phy::Device for Wire<'_> {
    type RxToken<'a>
        = Incoming
    where
        Self: 'a;
    type TxToken<'a>
        = Outgoing<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Incoming, Outgoing<'_>)> {
        let packet = self.incoming.take()?;
        Some((Incoming(packet), Outgoing(self.link)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Outgoing<'_>> {
        self.link.has_room().then_some(Outgoing(self.link))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU.into();
        // The guest leaves its checksums to us, and nothing on this link corrupts a byte.
        capabilities.checksum.tcp = Checksum::None;
        capabilities
    }
}

/// It works on one connection's socket at a time, so no packet costs a search through all.
pub struct Engine {
    interface: Interface,
    origin: Instant,
}

impl Engine {
    pub fn new(link: &mut Link) -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = RandomState::new().hash_one(());
        let start = smoltcp::time::Instant::ZERO;
        let mut interface = Interface::new(config, &mut Wire::silent(link), start);
        interface.set_any_ip(true);
        Self {
            interface,
            origin: Instant::now(),
        }
    }

    fn now(&self) -> smoltcp::time::Instant {
        smoltcp::time::Instant::ZERO + self.origin.elapsed().into()
    }

    pub fn context(&mut self) -> &mut Context {
        self.interface.context()
    }

    /// Shows the guest's packet to a socket.
    pub fn feed(&mut self, sockets: &mut SocketSet, packet: Packet, link: &mut Link) {
        let incoming = Some(packet.to_bytes());
        let mut wire = Wire { link, incoming };
        self.interface
            .poll_ingress_single(self.now(), &mut wire, sockets);
    }

    /// Answers the guest's packet with a reset.
    pub fn refuse(&mut self, packet: Packet, link: &mut Link) {
        self.feed(&mut SocketSet::new(Vec::new()), packet, link);
    }

    /// Sends a socket's next segment if the link has room, and returns whether there was one.
    pub fn send_one(&mut self, sockets: &mut SocketSet, link: &mut Link) -> bool {
        let mut wire = Wire::silent(link);
        let result = self.interface.poll_egress(self.now(), &mut wire, sockets);
        result == PollResult::SocketStateChanged
    }

    /// When a socket has something to send of its own accord.
    pub fn due(&mut self, sockets: &SocketSet) -> Option<Instant> {
        let delay = self.interface.poll_delay(self.now(), sockets)?;
        Instant::now().checked_add(delay.into())
    }
}
