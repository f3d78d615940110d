//! A member's extended attributes, from its PAX records to the entries that follow an EROFS inode.

use std::collections::BTreeMap;
use std::io::{self, Read};

use crate::invalid;

// EROFS's numbers for the prefixes of names.
const USER: u8 = 1;
const SECURITY: u8 = 6;

/// Only `user.*` and file capabilities are kept. The others are labels of the builder's host, or would steer the
/// overlay that the guest puts on the image.
pub(crate) fn of(member: &mut tar::Entry<'_, impl Read>) -> io::Result<Box<[u8]>> {
    let mut attributes = BTreeMap::new();
    for record in member.pax_extensions()?.into_iter().flatten().flatten() {
        let key = record.key_bytes();
        if key.starts_with(b"GNU.sparse.") {
            return Err(invalid(
                "it is a sparse file in the PAX format; build the layer without --sparse",
            ));
        } else if key == b"SCHILY.xattr.security.capability" {
            attributes.insert((SECURITY, &b"capability"[..]), record.value_bytes());
        } else if let Some(name) = key
            .strip_prefix(b"SCHILY.xattr.user.")
            .filter(|name| !name.is_empty())
        {
            attributes.insert((USER, name), record.value_bytes());
        }
    }
    let too_large =
        |_| invalid("its extended attributes exceed 64 KiB, or the name of one 255 bytes");
    let mut entries = Vec::new();
    for ((prefix, name), value) in attributes {
        entries.extend([u8::try_from(name.len()).map_err(too_large)?, prefix]);
        // The size of the value fits if the size of all does.
        entries.extend(
            value.len().to_le_bytes()[..2]
                .iter()
                .chain(name)
                .chain(value),
        );
        entries.resize(entries.len().next_multiple_of(4), 0);
        u16::try_from(entries.len() - 1).map_err(too_large)?;
    }
    Ok(entries.into())
}
