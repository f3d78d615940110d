//! A guest's network made of the host's ordinary sockets, without privileges. To the guest it is a
//! router with NAT, for IPv4 and IPv6.
//!
//! One thread ends the guest's TCP connections in `smoltcp` and relays their bytes, relays UDP
//! datagrams, pings and ICMP errors, and answers ARP, neighbour discovery and DHCP itself. It talks
//! to a network device through a datagram socket, one frame at a time.

mod addresses;
mod agenda;
mod config;
mod datagram;
mod dhcp;
mod drain;
mod error;
mod flow;
mod host;
mod icmp;
mod ip;
mod link;
mod neighbours;
mod policy;
mod reassembly;
mod resolver;
mod router;
mod sockets;
mod tcp;
mod thread;
mod udp;

use std::os::unix::net::{UnixDatagram, UnixStream};

pub use addresses::{
    GATEWAY, GATEWAY_V6, GUEST, GUEST_MAC, GUEST_V6, MTU, NETMASK, PREFIX_V6, RESOLVER,
};
pub use config::{Allow, Config, ParseAllowError, ParsePublishError, Protocol, Publish};
pub use drain::{Drain, Guest};
pub use error::Error;
pub use policy::Policy;
pub use resolver::Resolver;
pub use sockets::Sockets;
use vmm_confine::{Confinement, Role};

/// A running network. Dropping it tells its thread that the guest has gone.
pub struct UserNet {
    drain: Drain,
}

impl Drop for UserNet {
    fn drop(&mut self) {
        self.drain.request(Guest::Gone);
    }
}

impl UserNet {
    /// Opens the host's side of a network: it binds the published ports, and finds the host's name
    /// servers.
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
        #[allow(clippy::cast_possible_truncation, reason = "the number is small")]
        const UNACKNOWLEDGED_BYTES: libc::c_int = libc::TIOCOUTQ as libc::c_int;
        Role::worker()
            .allow(SOCKET_CALLS)
            .allow_if(libc::SYS_socket, 0, libc::AF_INET)
            .allow_if(libc::SYS_socket, 0, libc::AF_INET6)
            .allow_if(libc::SYS_ioctl, 1, UNACKNOWLEDGED_BYTES)
    }

    /// The way to wait for the guest's last bytes.
    pub fn drain(&self) -> Drain {
        self.drain.clone()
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
        let router = router::Router::new(sockets, ours)?;
        let confinement = confinement.clone();
        let thread = std::thread::Builder::new().name("user net".into());
        thread.spawn(move || {
            confinement.enter(&Self::role());
            thread::Thread::new(router, &watched).run();
        })?;
        let network = Self {
            drain: Drain::new(lifeline),
        };
        Ok((network, theirs))
    }
}
