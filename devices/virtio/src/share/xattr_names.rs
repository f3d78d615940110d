//! The names that the guest's extended attributes have on the host.
//!
//! Outside `user.`, an attribute has a meaning to the host's kernel: `security.capability` gives a
//! program privileges. So all of the guest's are kept in `user.`, and it sees no others.

use rustix::io::{Errno, Result};

const USER: &[u8] = b"user.";
/// What goes before a name that the guest may not have as it is.
const OURS: &[u8] = b"user.vmm.";
const WRAPPED: [&[u8]; 3] = [b"security.", b"trusted.", OURS];

/// The record of a file's owner in the guest. No name of the guest's maps to it.
pub const OWNER: &str = "user.vmm.owner";
/// Where the guest's `security.capability` is.
pub const CAPABILITY: &str = "user.vmm.security.capability";

fn is_wrapped(name: &[u8]) -> bool {
    WRAPPED.iter().any(|prefix| name.starts_with(prefix))
}

/// Access control lists, which are in `system.`, are not supported.
pub fn on_host(name: &[u8]) -> Result<Vec<u8>> {
    if is_wrapped(name) {
        Ok([OURS, name].concat())
    } else if name.starts_with(USER) {
        Ok(name.into())
    } else {
        Err(Errno::NOTSUP)
    }
}

/// The guest's name for an attribute of the host's, if it sees it.
pub fn in_guest(name: &[u8]) -> Option<&[u8]> {
    match name.strip_prefix(OURS) {
        Some(inner) => is_wrapped(inner).then_some(inner),
        None => name.starts_with(USER).then_some(name),
    }
}
