//! A guest's IPv4 network made of the host's ordinary sockets, without privileges.
//!
//! One thread ends the guest's TCP connections in `smoltcp` and relays their bytes, relays UDP
//! datagrams, and answers ARP and DHCP itself. It talks to a network device through a datagram
//! socket, one frame at a time.

mod addresses;
mod config;
mod error;
mod flow;
mod link;
mod local;
mod policy;
mod sockets;
mod stack;
mod tcp;
mod udp;

use std::os::unix::net::{UnixDatagram, UnixStream};

pub use addresses::{GATEWAY, GUEST, GUEST_MAC, MTU, NETMASK, RESOLVER};
pub use config::{Allow, Config, ParseAllowError, ParsePublishError, Protocol, Publish};
pub use error::Error;
pub use policy::Policy;
pub use sockets::Sockets;
use vmm_confine::{Confinement, Role};

/// A running network. Dropping it ends the thread and every connection.
pub struct UserNet {
    _lifeline: UnixStream,
}

impl UserNet {
    /// Opens the host's side of a network: it binds the published ports, and finds the host's name
    /// server.
    pub fn open(config: &Config) -> Result<Sockets, Error> {
        Sockets::open(config)
    }

    /// What the network's thread may ask of the host.
    pub fn role() -> Role<'static> {
        const SOCKET_CALLS: &[libc::c_long] = &[
            libc::SYS_accept4,
            libc::SYS_bind,
            libc::SYS_connect,
            libc::SYS_getpeername,
            libc::SYS_getsockname,
            libc::SYS_getsockopt,
            libc::SYS_setsockopt,
        ];
        Role::worker()
            .allow(SOCKET_CALLS)
            .allow_if(libc::SYS_socket, 0, libc::AF_INET)
            // The host's name server may have an IPv6 address.
            .allow_if(libc::SYS_socket, 0, libc::AF_INET6)
    }

    /// Starts the network, and returns the device's end too. Each datagram there is a virtio header
    /// and a frame.
    pub fn start(
        sockets: Sockets,
        confinement: &Confinement,
    ) -> Result<(Self, UnixDatagram), Error> {
        const LINK_BUFFER_SIZE: usize = 1 << 20;
        let (ours, theirs) = UnixDatagram::pair()?;
        for socket in [&ours, &theirs] {
            socket2::SockRef::from(socket).set_send_buffer_size(LINK_BUFFER_SIZE)?;
        }
        let (lifeline, watched) = UnixStream::pair()?;
        let stack = stack::Stack::new(sockets, ours)?;
        let confinement = confinement.clone();
        let thread = std::thread::Builder::new().name("user net".into());
        thread.spawn(move || {
            confinement.enter(&Self::role());
            stack.run(&watched);
        })?;
        let network = Self {
            _lifeline: lifeline,
        };
        Ok((network, theirs))
    }
}
