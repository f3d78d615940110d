//! Users and groups, from the root's `/etc/passwd` and `/etc/group`.

use core::ffi::CStr;

use crate::sys;

const MAX_FILE: usize = 1 << 20;
const MAX_GROUPS: usize = 64;

fn number(text: &[u8]) -> Option<u32> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// A line of one of the two files.
#[derive(Clone, Copy)]
struct Row(&'static [u8]);

impl Row {
    fn field(self, index: usize) -> &'static [u8] {
        let mut fields = self.0.split(|&byte| byte == b':');
        fields.nth(index).unwrap_or_default()
    }

    fn name(self) -> &'static [u8] {
        self.field(0)
    }

    fn id(self) -> &'static [u8] {
        self.field(2)
    }

    /// Of a user.
    fn primary_group(self) -> Option<u32> {
        number(self.field(3))
    }

    /// Of a user.
    fn home(self) -> &'static [u8] {
        self.field(5)
    }

    /// Of a group.
    fn has_member(self, user: &[u8]) -> bool {
        let mut members = self.field(3).split(|&byte| byte == b',');
        members.any(|member| member == user)
    }
}

/// A user or a group. One that is given by number need not have a row.
struct Entry {
    id: u32,
    row: Option<Row>,
}

/// One of the two files. A root may lack it.
#[derive(Clone, Copy)]
struct Table(&'static [u8]);

impl Table {
    fn read(path: &CStr) -> Self {
        let contents = sys::allocate(MAX_FILE).and_then(|buffer| sys::read_file(path, buffer));
        Self(contents.unwrap_or_default())
    }

    fn rows(self) -> impl Iterator<Item = Row> {
        self.0.split(|&byte| byte == b'\n').map(Row)
    }

    /// The entry that has this name or number.
    fn find(self, key: &[u8]) -> Option<Entry> {
        let row = self.rows().find(|row| row.name() == key || row.id() == key);
        let id = match row {
            Some(row) => number(row.id())?,
            None => number(key)?,
        };
        Some(Entry { id, row })
    }
}

pub struct User {
    pub uid: u32,
    pub gid: u32,
    /// The name to look for in the groups' lists of members. A group that was given stands in for
    /// those.
    member: Option<&'static [u8]>,
    pub home: &'static [u8],
}

impl User {
    /// Reads `USER[:GROUP]`. Either part may be empty, as if it were not given.
    pub fn find(text: &[u8]) -> Option<Self> {
        let mut parts = text.splitn(2, |&byte| byte == b':');
        let user = parts.next().filter(|user| !user.is_empty());
        let group = parts.next().filter(|group| !group.is_empty());
        let user = Table::read(c"/etc/passwd").find(user.unwrap_or(b"0"))?;
        let gid = match group {
            Some(group) => Table::read(c"/etc/group").find(group)?.id,
            None => user.row.and_then(Row::primary_group).unwrap_or(0),
        };
        Some(Self {
            uid: user.id,
            gid,
            member: user.row.map(Row::name).filter(|_| group.is_none()),
            home: user.row.map_or(b"/", Row::home),
        })
    }

    /// Becomes the user, who also gets the standard streams.
    pub fn assume(&self) -> sys::Result {
        self.join_groups()?;
        for fd in sys::STDIN..=sys::STDERR {
            _ = sys::set_owner(fd, self.uid);
        }
        sys::set_gid(self.gid)?;
        sys::set_uid(self.uid)?;
        Ok(())
    }

    /// The primary group is among them, so that a set-group-ID program cannot be used to leave it.
    fn join_groups(&self) -> sys::Result<usize> {
        let mut groups = [self.gid; 1 + MAX_GROUPS];
        let mut count = 1;
        if let Some(name) = self.member {
            let listed = Table::read(c"/etc/group")
                .rows()
                .filter(|row| row.has_member(name))
                .filter_map(|row| number(row.id()));
            for gid in listed.take(MAX_GROUPS) {
                if !groups[..count].contains(&gid) {
                    groups[count] = gid;
                    count += 1;
                }
            }
        }
        sys::set_groups(&groups[..count])
    }
}
