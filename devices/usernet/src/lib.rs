//! A guest's IPv4 network made of the host's ordinary sockets, without privileges.
//!
//! One thread ends the guest's TCP connections in `smoltcp` and relays their bytes, relays UDP datagrams, and answers
//! ARP and DHCP itself. It talks to a network device through a datagram socket, one frame at a time.

mod config;
mod link;
mod local;
mod policy;
mod stack;
mod tcp;
mod udp;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::net::{UnixDatagram, UnixStream};

pub use config::{Allow, Config, Protocol, Publish};
pub use policy::Policy;

/// The guest's address.
pub const GUEST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
/// The router. As a destination, it stands for the host's loopback address.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
/// The name server, which stands for the host's.
pub const RESOLVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 3);
/// The network's mask.
pub const NETMASK: Ipv4Addr = Ipv4Addr::new(255, 255, 255, 0);
/// The Ethernet address to give the guest.
pub const GUEST_MAC: [u8; 6] = [0x06, 0, 10, 0, 2, 15];
/// The MTU to give the guest. No frame meets a real link, and large ones cost the guest far less.
///
/// Several must fit in a TCP window that is not scaled, as under SYN cookies, or Linux may never reopen it.
pub const MTU: u16 = 16_384;

/// Why the network could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A port to publish is taken or privileged.
    #[error("cannot publish a port at {0}: {1}; choose another")]
    Publish(SocketAddr, io::Error),
    /// The host is out of descriptors or threads.
    #[error("cannot start the user-mode network: {0}")]
    Host(#[from] io::Error),
}

/// A running network. Dropping it ends the thread and every connection.
pub struct UserNet {
    _lifeline: UnixStream,
}

impl UserNet {
    /// Starts the network, and returns the device's end too. Each datagram there is a virtio header and a frame.
    pub fn start(config: &Config) -> Result<(Self, UnixDatagram), Error> {
        let ((ours, theirs), (lifeline, watched)) = (UnixDatagram::pair()?, UnixStream::pair()?);
        for socket in [&ours, &theirs] {
            socket2::SockRef::from(socket).set_send_buffer_size(1 << 20)?;
        }
        let stack = stack::Stack::new(config, ours)?;
        std::thread::Builder::new()
            .name("user net".into())
            .spawn(move || {
                vmm_confine::enter(vmm_confine::Role::Network);
                stack.run(&watched);
            })?;
        Ok((
            Self {
                _lifeline: lifeline,
            },
            theirs,
        ))
    }
}
