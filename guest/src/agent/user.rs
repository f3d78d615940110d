//! Users and groups, from the root's `/etc/passwd` and `/etc/group`.

use core::ffi::CStr;

use super::sys;

const MAX_FILE: usize = 1 << 20;
const MAX_GROUPS: usize = 64;

/// One of the two files. A root may lack it.
#[derive(Clone, Copy)]
struct Table(&'static [u8]);

impl Table {
    fn read(path: &CStr) -> Self {
        Self(
            sys::allocate(MAX_FILE)
                .and_then(|buffer| sys::read_file(path, buffer))
                .unwrap_or_default(),
        )
    }

    fn rows(self) -> impl Iterator<Item = [&'static [u8]; 6]> {
        self.0.split(|&byte| byte == b'\n').map(|line| {
            let mut fields = line.split(|&byte| byte == b':');
            core::array::from_fn(|_| fields.next().unwrap_or_default())
        })
    }

    /// The row that has this name or number, and the number.
    fn find(self, key: &[u8]) -> Option<(Option<[&'static [u8]; 6]>, u32)> {
        let row = self
            .rows()
            .find(|row| !key.is_empty() && (row[0] == key || row[2] == key));
        Some((row, number(row.map_or(key, |row| row[2]))?))
    }
}

fn number(text: &[u8]) -> Option<u32> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub struct User {
    uid: u32,
    gid: u32,
    /// The name, unless a group was given: that one stands in for those that list the user.
    member: Option<&'static [u8]>,
    pub home: &'static [u8],
}

impl User {
    /// Reads `USER[:GROUP]`. A number need not be in the files.
    pub fn find(text: &[u8]) -> Option<Self> {
        let mut parts = text.splitn(2, |&byte| byte == b':');
        let ((row, uid), group) = (
            Table::read(c"/etc/passwd").find(parts.next()?)?,
            parts.next(),
        );
        let gid = match group {
            Some(group) => Table::read(c"/etc/group").find(group)?.1,
            None => row.and_then(|row| number(row[3])).unwrap_or(0),
        };
        let member = row
            .map(|row| row[0])
            .filter(|_| group.is_none() && uid != 0);
        Some(Self {
            uid,
            gid,
            member,
            home: row.map_or(b"/", |row| row[5]),
        })
    }

    /// Becomes the user, who also gets the standard streams.
    pub fn assume(&self) -> sys::Result<usize> {
        if let Some(name) = self.member {
            let listed = Table::read(c"/etc/group")
                .rows()
                .filter(|row| row[3].split(|&it| it == b',').any(|it| it == name));
            let mut groups = [0; MAX_GROUPS];
            let count = groups
                .iter_mut()
                .zip(listed.filter_map(|row| number(row[2])))
                .map(|(slot, gid)| *slot = gid)
                .count();
            sys::set_groups(&groups[..count])?;
        }
        (0..3).for_each(|fd| _ = sys::set_owner(fd, self.uid));
        sys::set_gid(self.gid).and_then(|_| sys::set_uid(self.uid))
    }
}
