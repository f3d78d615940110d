//! The description of the user-mode network, and the way from there to its model.

use std::convert::Infallible;

use vmm_host::HostError;
pub use vmm_usernet::{Allow, Config as UserNetSpec, Drain, Guest, Publish, Resolver, UserNet};
use vmm_usernet::{
    GATEWAY, GATEWAY_V6, GUEST, GUEST_MAC, GUEST_V6, MTU, NETMASK, PREFIX_V6, Sockets,
};

use crate::net::{Net, NetOptions};
use crate::spec::{GuestNeeds, Kind, OpenError, Site, StaticNetwork};

impl Kind for UserNetSpec {
    type Resource = Sockets;
    type Model = Net;
    type Invalid = Infallible;
    type Saved = frozen::UserNet;

    const NAME: &'static str = "net";
    const DRIVERS: &'static [&'static str] = &["virtio_net"];

    fn id(&self) -> Option<&str> {
        Some("user")
    }

    fn check(&self, _earlier: &[Self], _ram_size: u64) -> Result<(), Infallible> {
        Ok(())
    }

    fn open(&self) -> Result<Sockets, OpenError> {
        Ok(UserNet::open(self)?)
    }

    fn add_needs(&self, sockets: &Sockets, _index: usize, needs: &mut GuestNeeds) {
        needs.network = Some(StaticNetwork {
            interface: format!("eth{}", needs.interfaces),
            address: GUEST,
            netmask: NETMASK,
            gateway: GATEWAY,
            address_v6: GUEST_V6,
            prefix_v6: PREFIX_V6,
            gateway_v6: GATEWAY_V6,
            resolver_file: sockets.resolver().guest_file(),
        });
        needs.interfaces += 1;
    }

    fn build(&self, sockets: Sockets, site: &mut Site) -> Result<Net, OpenError> {
        let (network, socket) = UserNet::start(sockets, site.confinement)?;
        site.companions.push(Box::new(network));
        let options = NetOptions {
            mac: Some(GUEST_MAC),
            mtu: Some(MTU),
            ..NetOptions::default()
        };
        let net = Net::on_socket(socket, options);
        Ok(net.map_err(HostError::of("attach the user-mode network"))?)
    }

    fn to_saved(&self) -> frozen::UserNet {
        self.into()
    }

    fn from_saved(saved: frozen::UserNet) -> Self {
        saved.into()
    }
}

/// The description as snapshots hold it.
mod frozen {
    use std::net::{IpAddr, SocketAddr};

    use serde::{Deserialize, Serialize};

    use super::UserNetSpec;

    #[derive(Clone, Serialize, Deserialize)]
    pub struct UserNet {
        allow: Vec<Allow>,
        publish: Vec<Publish>,
        resolver: Option<SocketAddr>,
    }

    #[derive(Clone, Serialize, Deserialize)]
    struct Allow {
        network: IpAddr,
        prefix: u8,
        port: Option<u16>,
    }

    #[derive(Clone, Serialize, Deserialize)]
    struct Publish {
        host: SocketAddr,
        guest_port: u16,
        protocol: Protocol,
    }

    #[derive(Clone, Serialize, Deserialize)]
    enum Protocol {
        Tcp,
        Udp,
    }

    impl From<&UserNetSpec> for UserNet {
        fn from(spec: &UserNetSpec) -> Self {
            let allow = spec.allow.iter().map(|allow| Allow {
                network: allow.network,
                prefix: allow.prefix,
                port: allow.port,
            });
            let publish = spec.publish.iter().map(|publish| Publish {
                host: publish.host,
                guest_port: publish.guest_port,
                protocol: match publish.protocol {
                    vmm_usernet::Protocol::Tcp => Protocol::Tcp,
                    vmm_usernet::Protocol::Udp => Protocol::Udp,
                },
            });
            Self {
                allow: allow.collect(),
                publish: publish.collect(),
                resolver: spec.resolver,
            }
        }
    }

    impl From<UserNet> for UserNetSpec {
        fn from(saved: UserNet) -> Self {
            let allow = saved.allow.into_iter().map(|allow| vmm_usernet::Allow {
                network: allow.network,
                prefix: allow.prefix,
                port: allow.port,
            });
            let publish = saved
                .publish
                .into_iter()
                .map(|publish| vmm_usernet::Publish {
                    host: publish.host,
                    guest_port: publish.guest_port,
                    protocol: match publish.protocol {
                        Protocol::Tcp => vmm_usernet::Protocol::Tcp,
                        Protocol::Udp => vmm_usernet::Protocol::Udp,
                    },
                });
            Self {
                allow: allow.collect(),
                publish: publish.collect(),
                resolver: saved.resolver,
            }
        }
    }
}
