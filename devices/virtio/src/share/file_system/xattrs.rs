//! The requests for extended attributes.

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use rustix::io::{Errno, Result};

use super::FileSystem;
use crate::share::{host_file, xattr_names};

/// Linux's limit on a value, and on the list of names.
pub const XATTR_SIZE_MAX: usize = 64 << 10;

impl FileSystem {
    pub fn xattr(&mut self, node: u64, name: &[u8]) -> Result<Vec<u8>> {
        let host_name = xattr_names::on_host(name)?;
        let file = self.tree.locate_to_read(node)?;
        let mut value = Vec::with_capacity(XATTR_SIZE_MAX);
        let path = host_file::name_of(&file);
        match fs::getxattr(path, &host_name, spare_capacity(&mut value)) {
            // Outside `user.`, a program expects to need no permission.
            Err(Errno::ACCESS) if host_name != name => Err(Errno::NODATA),
            outcome => outcome.map(|_| value),
        }
    }

    /// The names, each with a zero after it.
    pub fn xattr_names(&mut self, node: u64) -> Result<Vec<u8>> {
        let file = self.tree.locate_to_read(node)?;
        let mut host_names = Vec::with_capacity(XATTR_SIZE_MAX);
        fs::listxattr(host_file::name_of(&file), spare_capacity(&mut host_names))?;
        // Only root may know of these, and the guest leaves that to us.
        let is_secret = |name: &[u8]| self.caller.uid != 0 && name.starts_with(b"trusted.");
        let names = host_names
            .split_inclusive(|&byte| byte == 0)
            .filter_map(xattr_names::in_guest)
            .filter(|name| !is_secret(name));
        Ok(names.flatten().copied().collect())
    }

    pub fn set_xattr(&mut self, node: u64, name: &[u8], value: &[u8], flags: u32) -> Result<()> {
        let name = xattr_names::on_host(name)?;
        let file = self.tree.locate_to_change(node)?;
        let flags = XattrFlags::from_bits_retain(flags);
        fs::setxattr(host_file::name_of(&file), name, value, flags)
    }

    pub fn remove_xattr(&mut self, node: u64, name: &[u8]) -> Result<()> {
        let name = xattr_names::on_host(name)?;
        let file = self.tree.locate_to_change(node)?;
        fs::removexattr(host_file::name_of(&file), name)
    }
}
