//! The host's side of a network, which is opened before its thread starts.

use std::io;
use std::net::{SocketAddr, TcpListener};

use socket2::SockRef;

use crate::config::{Config, Protocol};
use crate::datagram::DatagramSocket;
use crate::error::Error;
use crate::flow::Published;
use crate::policy::Policy;
use crate::resolver::Resolver;

/// What a network needs of the host, ready for [`UserNet::start`](crate::UserNet::start).
pub struct Sockets {
    pub(crate) tcp: Vec<Published<TcpListener>>,
    pub(crate) udp: Vec<Published<DatagramSocket>>,
    pub(crate) policy: Policy,
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    // The host cuts this down to its longest queue.
    SockRef::from(&listener).listen(i32::MAX)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

impl Sockets {
    pub(crate) fn open(config: &Config) -> Result<Self, Error> {
        let mut tcp = Vec::new();
        let mut udp = Vec::new();
        for rule in &config.publish {
            let refused = |error| Error::Publish(rule.host, error);
            let guest_port = rule.guest_port;
            match rule.protocol {
                Protocol::Tcp => {
                    let socket = listen(rule.host).map_err(refused)?;
                    tcp.push(Published { socket, guest_port });
                }
                Protocol::Udp => {
                    let socket = DatagramSocket::bind(rule.host).map_err(refused)?;
                    udp.push(Published { socket, guest_port });
                }
            }
        }
        let policy = Policy {
            allow: config.allow.clone(),
            resolver: Resolver::of_host(config),
        };
        Ok(Self { tcp, udp, policy })
    }

    /// How the guest is to resolve names.
    pub fn resolver(&self) -> &Resolver {
        &self.policy.resolver
    }
}
