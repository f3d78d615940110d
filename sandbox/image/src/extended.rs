//! A member's extended attributes, from its PAX records to the entries that follow an EROFS inode.

use std::collections::BTreeMap;
use std::io::Read;

use zerocopy::IntoBytes;

use crate::error::{MemberError, Result};
use crate::format::{XATTR_INDEX_SECURITY, XATTR_INDEX_USER, XATTR_UNIT, XattrEntry};

/// The most that all entries of one inode may take.
const MAX_SIZE: usize = 64 << 10;

/// Only `user.*` and file capabilities are kept. The others are labels of the builder's host, or
/// would steer the overlay that the guest puts on the image.
pub(crate) fn of(member: &mut tar::Entry<'_, impl Read>) -> Result<Box<[u8]>> {
    let mut attributes = BTreeMap::new();
    for record in member.pax_extensions()?.into_iter().flatten().flatten() {
        let key = record.key_bytes();
        if key.starts_with(b"GNU.sparse.") {
            return Err(MemberError::Sparse.into());
        } else if key == b"SCHILY.xattr.security.capability" {
            attributes.insert(
                (XATTR_INDEX_SECURITY, &b"capability"[..]),
                record.value_bytes(),
            );
        } else if let Some(name) = key.strip_prefix(b"SCHILY.xattr.user.")
            && !name.is_empty()
        {
            attributes.insert((XATTR_INDEX_USER, name), record.value_bytes());
        }
    }

    let too_large = |_| MemberError::AttributesTooLarge;
    let mut entries = Vec::new();
    for ((prefix, name), value) in attributes {
        let entry = XattrEntry {
            e_name_len: u8::try_from(name.len()).map_err(too_large)?,
            e_name_index: prefix,
            e_value_size: u16::try_from(value.len()).map_err(too_large)?.into(),
        };
        entries.extend_from_slice(entry.as_bytes());
        entries.extend_from_slice(name);
        entries.extend_from_slice(value);
        entries.resize(entries.len().next_multiple_of(XATTR_UNIT), 0);
        if entries.len() > MAX_SIZE {
            return Err(MemberError::AttributesTooLarge.into());
        }
    }
    Ok(entries.into())
}
