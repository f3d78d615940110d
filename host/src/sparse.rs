//! Files with holes.

use std::fs::File;
use std::io;
use std::ops::Range;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

/// The parts of a file that are not holes. Finding them moves the file's position.
pub fn data_extents(file: &File) -> DataExtents<'_> {
    DataExtents { file, position: 0 }
}

/// The iterator of [`data_extents`].
pub struct DataExtents<'a> {
    file: &'a File,
    position: u64,
}

impl DataExtents<'_> {
    fn find_next(&mut self) -> io::Result<Option<Range<u64>>> {
        let start = match seek(self.file, SeekFrom::Data(self.position)) {
            Ok(start) => start,
            Err(Errno::NXIO) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        self.position = seek(self.file, SeekFrom::Hole(start))?;
        Ok(Some(start..self.position))
    }
}

impl Iterator for DataExtents<'_> {
    type Item = io::Result<Range<u64>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.find_next().transpose()
    }
}
