//! The user-mode network's IPv6 address and route. The kernel would find both by itself, but only
//! seconds after the first program has started.

use crate::settings::{Key, Settings};
use crate::sys::netlink::{self, Request};
use crate::sys::{self, EINVAL, Fd, InterfaceRequest};

/// Sets up the interface with this `name`, which is up. `socket` is any socket.
pub fn configure(socket: Fd, name: &[u8], settings: Settings) -> sys::Result {
    let address = settings.parse(Key::AddressV6).ok_or(EINVAL)?;
    let prefix = settings.parse(Key::PrefixV6).ok_or(EINVAL)?;
    let gateway = settings.parse(Key::GatewayV6).ok_or(EINVAL)?;
    let mut index = InterfaceRequest::new(name, 0);
    sys::get_interface_index(socket, &mut index)?;

    let routing = netlink::socket()?;
    netlink::add_address(routing, &Request::new_address(index.value, address, prefix))?;
    netlink::add_route(routing, &Request::default_via(gateway))?;
    sys::close(routing)?;
    Ok(())
}
