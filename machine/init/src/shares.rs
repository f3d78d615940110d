//! Mounts the host's shared directories and files.

use core::ffi::CStr;

use crate::settings::{Key, Settings};
use crate::sys::{self, Incomplete, MS_BIND, MS_RDONLY, PATH_MAX, make_directories, say};

/// Where a share of a single file is mounted for a moment, on a filesystem that can be written.
const STAGE: &CStr = c"/dev/.share";
const STAGED_FILE: &CStr = c"/dev/.share/file";

/// One of the host's shares.
pub struct Share<'a> {
    tag: &'a CStr,
    /// Where it goes.
    pub mount_point: &'a CStr,
    /// Whether the guest may not change it.
    pub is_read_only: bool,
    is_file: bool,
}

/// All that the settings have.
pub fn all(settings: Settings<'_>) -> impl Iterator<Item = Share<'_>> {
    let mount_points = settings.all(Key::ShareMountPoint);
    let shares = settings.all(Key::ShareTag).zip(mount_points);
    shares.map(move |(tag, mount_point)| {
        let is_listed = |key| settings.all(key).any(|other| other == tag);
        Share {
            tag,
            mount_point,
            is_read_only: is_listed(Key::ShareReadOnly),
            is_file: is_listed(Key::ShareOfFile),
        }
    })
}

/// Mounts all that it can.
pub(crate) fn mount_all(settings: Settings) -> Result<(), Incomplete> {
    let mut outcome = Ok(());
    for share in all(settings) {
        let (mounted, needed) = if share.is_file {
            (share.mount_file(), c"a file there")
        } else {
            (
                share.mount_directory(share.mount_point),
                c"a directory there",
            )
        };
        if mounted.is_err() {
            outcome = Err(Incomplete);
            say(&[
                c"cannot mount a share on ",
                share.mount_point,
                c"; it needs the virtiofs driver and ",
                needed,
            ]);
        }
    }
    outcome
}

impl Share<'_> {
    fn mount_directory(&self, place: &CStr) -> sys::Result {
        let flags = if self.is_read_only { MS_RDONLY } else { 0 };
        make_directories(place);
        sys::mount(self.tag, place, c"virtiofs", flags, c"")?;
        Ok(())
    }

    fn mount_file(&self) -> sys::Result {
        self.mount_directory(STAGE)?;
        make_parents(self.mount_point);
        _ = sys::write_new_file(self.mount_point, &[]);
        let bound = sys::mount(STAGED_FILE, self.mount_point, c"", MS_BIND, c"");
        sys::unmount(STAGE)?;
        _ = sys::rmdir(STAGE);
        bound.map(drop)
    }
}

fn make_parents(path: &CStr) {
    let mut buffer = [0; PATH_MAX];
    let path = path.to_bytes();
    if let Some(slash) = path.iter().rposition(|&byte| byte == b'/')
        && let Some(parent) = sys::join(&mut buffer, &[&path[..slash]])
    {
        make_directories(parent);
    }
}
