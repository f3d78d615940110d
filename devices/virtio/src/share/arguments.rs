//! Reads what follows a request's header.

use rustix::io::{Errno, Result};
use zerocopy::FromBytes;

const NAME_MAX: usize = 255;

/// What is left of a request's arguments.
pub struct Arguments<'a>(pub &'a [u8]);

impl<'a> Arguments<'a> {
    /// The next structure.
    pub fn read<T: FromBytes>(&mut self) -> Result<T> {
        let (value, rest) = T::read_from_prefix(self.0).map_err(|_| Errno::INVAL)?;
        self.0 = rest;
        Ok(value)
    }

    /// The next `count` bytes.
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        let (bytes, rest) = self.0.split_at_checked(count).ok_or(Errno::INVAL)?;
        self.0 = rest;
        Ok(bytes)
    }

    /// The next string, without the zero that ends it.
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let length = self
            .0
            .iter()
            .position(|&byte| byte == 0)
            .ok_or(Errno::INVAL)?;
        let string = &self.0[..length];
        self.0 = &self.0[length + 1..];
        Ok(string)
    }

    /// The name of an entry in a directory, which cannot lead anywhere else.
    pub fn name(&mut self) -> Result<&'a [u8]> {
        let name = self.string()?;
        if name.len() > NAME_MAX {
            return Err(Errno::NAMETOOLONG);
        }
        if name.contains(&b'/') || matches!(name, b"" | b"." | b"..") {
            return Err(Errno::INVAL);
        }
        Ok(name)
    }
}
