//! The user-mode network and the shared directories, set up for whichever root is current.

use core::ffi::CStr;

use crate::settings::{Key, Settings};
use crate::sys::{self, InterfaceRequest, MS_RDONLY, Route, say};

const RESOLVER_FILE: &CStr = c"/etc/resolv.conf";
const IFF_UP: u16 = 1;

/// Brings an interface up.
pub fn raise(name: &[u8]) -> sys::Result<usize> {
    let socket = sys::udp_socket()?;
    sys::set_interface_flags(socket, &InterfaceRequest::new(name, &IFF_UP.to_le_bytes()))
        .and(sys::close(socket))
}

/// Sets both up, and returns whether all went well. `/dev` must be mounted.
pub fn start(settings: Settings) -> bool {
    let mut complete = true;
    if settings.get(Key::Address).is_some() && configure_network(settings).is_none() {
        complete = false;
        say(&[c"cannot set the network up; if the kernel's driver is a module, name it with --modules DIR"]);
    }
    for (tag, mount_point) in settings
        .all(Key::ShareTag)
        .zip(settings.all(Key::ShareMountPoint))
    {
        let flags = if settings.all(Key::ShareReadOnly).any(|other| other == tag) {
            MS_RDONLY
        } else {
            0
        };
        make_directories(mount_point);
        if sys::mount(tag, mount_point, c"virtiofs", flags, c"").is_err() {
            complete = false;
            say(&[
                c"cannot mount a share on ",
                mount_point,
                c"; it needs the virtiofs driver and a directory there",
            ]);
        }
    }
    complete
}

pub fn make_directories(path: &CStr) {
    let mut prefix = [0; 4096];
    for (length, &byte) in path
        .to_bytes_with_nul()
        .iter()
        .take(prefix.len() - 1)
        .enumerate()
    {
        if matches!(byte, b'/' | 0) {
            let _ = CStr::from_bytes_until_nul(&prefix).map(sys::mkdir);
        }
        prefix[length] = byte;
    }
}

fn configure_network(settings: Settings) -> Option<()> {
    const UP_VIA_GATEWAY: u16 = 3;
    // A `sockaddr_in` without a port.
    let address = |key| {
        let [a, b, c, d] = settings
            .get(key)?
            .to_str()
            .ok()?
            .parse::<core::net::Ipv4Addr>()
            .ok()?
            .octets();
        Some([2, 0, 0, 0, a, b, c, d, 0, 0, 0, 0, 0, 0, 0, 0])
    };
    let (name, socket) = (
        settings.get(Key::Interface)?.to_bytes(),
        sys::udp_socket().ok()?,
    );
    sys::set_interface_address(
        socket,
        &InterfaceRequest::new(name, &address(Key::Address)?),
    )
    .ok()?;
    sys::set_interface_netmask(
        socket,
        &InterfaceRequest::new(name, &address(Key::Netmask)?),
    )
    .ok()?;
    raise(name).ok()?;
    let mut route = Route {
        gateway: address(Key::Gateway)?,
        flags: UP_VIA_GATEWAY,
        ..Route::default()
    };
    (route.destination[0], route.mask[0]) = (2, 2);
    sys::add_route(socket, &route)
        .and(sys::close(socket))
        .ok()?;
    // A root disk keeps its own file: ours is laid over it, unless it has none to cover.
    let ours = c"/dev/.resolv.conf";
    let write = |path| {
        let file = sys::create(path)?;
        [
            b"nameserver ",
            settings.get(Key::Resolver).unwrap_or(c"").to_bytes(),
            b"\n",
        ]
        .into_iter()
        .try_for_each(|part| sys::write_all(file, part))?;
        sys::close(file)
    };
    let _ = write(ours)
        .and_then(|_| sys::mount(ours, RESOLVER_FILE, c"", sys::MS_BIND, c""))
        .or_else(|_| write(RESOLVER_FILE));
    Some(())
}
