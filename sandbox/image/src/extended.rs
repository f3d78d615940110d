//! A member's extended attributes, as the entries that follow an EROFS inode.

use zerocopy::IntoBytes;

use crate::error::{MemberError, Result};
use crate::format::{self, XATTR_UNIT, XattrEntry};
use crate::members::{Kind, Member};

/// The most that all entries of one inode may take.
const MAX_SIZE: usize = 64 << 10;

/// The number of an attribute's prefix, and the rest of its name. `None` drops it.
fn classify<'a>(name: &'a [u8], kind: &Kind) -> Option<(u8, &'a [u8])> {
    let below = |prefix: &[u8], index| {
        let rest = name.strip_prefix(prefix)?;
        (!rest.is_empty()).then_some((index, rest))
    };
    match name {
        // The label of the builder's host.
        b"security.selinux" => None,
        // These would steer the overlay that the guest puts on the image.
        _ if name.starts_with(b"trusted.overlay.") => None,
        b"system.posix_acl_access" => Some((format::XATTR_INDEX_POSIX_ACL_ACCESS, b"")),
        b"system.posix_acl_default" => Some((format::XATTR_INDEX_POSIX_ACL_DEFAULT, b"")),
        // Linux allows no attribute of a user's on anything else.
        _ if name.starts_with(b"user.") => below(b"user.", format::XATTR_INDEX_USER)
            .filter(|_| matches!(kind, Kind::File | Kind::Directory | Kind::HardLink(_))),
        _ => below(b"trusted.", format::XATTR_INDEX_TRUSTED)
            .or(below(b"security.", format::XATTR_INDEX_SECURITY)),
    }
}

pub(crate) fn of(member: &Member) -> Result<Box<[u8]>> {
    let too_large = |_| MemberError::AttributesTooLarge;
    let mut entries = Vec::new();
    for (name, value) in &member.extended {
        let Some((prefix, name)) = classify(name, &member.kind) else {
            continue;
        };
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
