//! A member's own header, and how the headers before it override its fields.

use std::time::Duration;

use tar::{EntryType, Header};

use super::{Device, Extensions, Kind, Member};
use crate::error::TarError;

const PERMISSIONS: u32 = 0o7777;

pub(super) fn until_nul(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap_or(field)
}

/// A numeric field: octal digits amid spaces and NULs, or in GNU's form a marked binary number.
fn signed_number(field: &[u8]) -> Result<i128, TarError> {
    const BINARY: u8 = 0x80;
    if let [first, rest @ ..] = field
        && first & BINARY != 0
    {
        // The bit below the mark is the sign.
        let top = i128::from((first << 1).cast_signed() >> 1);
        let value = rest
            .iter()
            .fold(top, |high, &low| high << 8 | i128::from(low));
        return Ok(value);
    }
    let mut words = field.split(|&byte| byte == 0 || byte == b' ');
    let Some(digits) = words.find(|word| !word.is_empty()) else {
        return Ok(0);
    };
    let digits = str::from_utf8(digits).map_err(|_| TarError::BadNumber)?;
    i128::from_str_radix(digits, 8).map_err(|_| TarError::BadNumber)
}

pub(super) fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T, TarError> {
    T::try_from(signed_number(field)?).map_err(|_| TarError::BadNumber)
}

/// The header in a block, if its checksum is right. Some writers have summed signed bytes.
pub(super) fn parse(block: &[u8]) -> Result<Header, TarError> {
    if block.len() != size_of::<Header>() {
        return Err(TarError::EndsInHeaders);
    }
    let header = Header::from_byte_slice(block);
    let mut blank = header.clone();
    blank.as_old_mut().cksum.fill(b' ');
    let bytes = blank.as_bytes().iter();
    let unsigned: i64 = bytes.clone().map(|&byte| i64::from(byte)).sum();
    let signed: i64 = bytes.map(|&byte| i64::from(byte.cast_signed())).sum();
    match number::<i64>(&header.as_old().cksum) {
        Ok(sum) if sum == unsigned || sum == signed => Ok(header.clone()),
        _ => Err(TarError::Checksum),
    }
}

fn device(header: &Header) -> Result<Device, TarError> {
    let (major, minor) = match (header.as_ustar(), header.as_gnu()) {
        (Some(ustar), _) => (&ustar.dev_major, &ustar.dev_minor),
        (_, Some(gnu)) => (&gnu.dev_major, &gnu.dev_minor),
        _ => return Ok(Device { major: 0, minor: 0 }),
    };
    Ok(Device {
        major: number(major)?,
        minor: number(minor)?,
    })
}

fn kind(header: &Header, extensions: &Extensions, path: &[u8]) -> Result<Kind, TarError> {
    let target = || {
        let long = extensions.long_link.as_deref();
        let long = long.or(extensions.records.get("linkpath"));
        long.unwrap_or(until_nul(&header.as_old().linkname)).into()
    };
    Ok(match header.entry_type() {
        EntryType::Directory => Kind::Directory,
        EntryType::Link => Kind::HardLink(target()),
        EntryType::Symlink => Kind::Link(target()),
        EntryType::Char => Kind::Character(device(header)?),
        EntryType::Block => Kind::Block(device(header)?),
        EntryType::Fifo => Kind::Fifo,
        // The old format has no type for a directory.
        _ if header.as_old().linkflag == [0] && path.ends_with(b"/") => Kind::Directory,
        _ => Kind::File,
    })
}

fn path(header: &Header, extensions: &Extensions) -> Vec<u8> {
    let records = &extensions.records;
    let long = records.get("GNU.sparse.name");
    let long = long.or(extensions.long_name.as_deref());
    match long.or(records.get("path")) {
        Some(path) => path.into(),
        None => header.path_bytes().into(),
    }
}

/// A time before 1970 becomes 1970, as in Docker.
fn mtime(header: &Header, extensions: &Extensions) -> Result<Duration, TarError> {
    if let Some(time) = extensions.records.time("mtime")? {
        return Ok(time);
    }
    let seconds = signed_number(&header.as_old().mtime)?;
    Ok(Duration::from_secs(seconds.try_into().unwrap_or(0)))
}

/// The member, with the size that its contents have in the archive.
pub(super) fn describe(header: &Header, extensions: &Extensions) -> Result<Member, TarError> {
    let fields = header.as_old();
    let records = &extensions.records;
    let path = path(header, extensions);
    Ok(Member {
        kind: kind(header, extensions, &path)?,
        path,
        permissions: number::<u32>(&fields.mode)? & PERMISSIONS,
        uid: records.number("uid")?.map_or(number(&fields.uid), Ok)?,
        gid: records.number("gid")?.map_or(number(&fields.gid), Ok)?,
        mtime: mtime(header, extensions)?,
        extended: records.extended_attributes(),
        size: records.number("size")?.map_or(number(&fields.size), Ok)?,
        sparse: None,
    })
}
