//! The user-mode network and the shared directories, set up for whichever root is current.

use core::ffi::CStr;

use crate::ipv6;
use crate::settings::{Key, Settings};
use crate::shares;
use crate::sys::{self, EINVAL, Incomplete, InterfaceRequest, MS_BIND, Route, SocketAddress, say};

const RESOLVER_FILE: &CStr = c"/etc/resolv.conf";
/// On a filesystem that can always be written.
const OWN_RESOLVER_FILE: &CStr = c"/dev/.resolv.conf";
const IFF_UP: u16 = 1;

/// Sets up all that it can. `/dev` must be mounted.
pub fn start(settings: Settings) -> Result<(), Incomplete> {
    start_with_resolver(settings, settings.get(Key::Resolver).unwrap_or(c""))
}

/// The same with another text for `/etc/resolv.conf`, since the host's may have changed after the
/// boot.
pub fn start_with_resolver(settings: Settings, resolver: &CStr) -> Result<(), Incomplete> {
    let mut outcome = Ok(());
    if settings.has(Key::Address) && configure_network(settings, resolver).is_err() {
        outcome = Err(Incomplete);
        say(&[
            c"cannot set the network up; ",
            c"if the kernel's driver is a module, name it with --modules DIR",
        ]);
    }
    if shares::mount_all(settings).is_err() {
        outcome = Err(Incomplete);
    }
    outcome
}

/// Brings an interface up.
pub(crate) fn raise(name: &[u8]) -> sys::Result {
    let socket = sys::udp_socket()?;
    let raised = sys::set_interface_flags(socket, &InterfaceRequest::new(name, IFF_UP));
    _ = sys::close(socket);
    raised.map(drop)
}

fn configure_network(settings: Settings, resolver: &CStr) -> sys::Result {
    let address = |key: Key| settings.parse(key).map(SocketAddress::new).ok_or(EINVAL);
    let name = settings.get(Key::Interface).ok_or(EINVAL)?.to_bytes();
    let socket = sys::udp_socket()?;
    sys::set_interface_address(socket, &InterfaceRequest::new(name, address(Key::Address)?))?;
    sys::set_interface_netmask(socket, &InterfaceRequest::new(name, address(Key::Netmask)?))?;
    raise(name)?;
    sys::add_route(socket, &Route::default_via(address(Key::Gateway)?))?;
    // A kernel may have no IPv6.
    _ = ipv6::configure(socket, name, settings);
    sys::close(socket)?;

    // A root disk keeps its own file: ours is laid over it, unless it has none to cover.
    if cover_resolver_file(resolver).is_err() {
        _ = write_resolver_file(RESOLVER_FILE, resolver);
    }
    Ok(())
}

fn cover_resolver_file(resolver: &CStr) -> sys::Result {
    write_resolver_file(OWN_RESOLVER_FILE, resolver)?;
    sys::mount(OWN_RESOLVER_FILE, RESOLVER_FILE, c"", MS_BIND, c"")?;
    Ok(())
}

fn write_resolver_file(path: &CStr, resolver: &CStr) -> sys::Result {
    sys::write_new_file(path, &[resolver.to_bytes()])
}
