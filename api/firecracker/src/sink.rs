//! The files and FIFOs that the log and the metrics go to.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::Fault;

/// Takes whole lines, and never waits for a reader.
pub(crate) struct Sink {
    file: File,
    /// The rest of a line that a full FIFO took only part of.
    unsent: Vec<u8>,
}

impl Sink {
    /// Opens or creates `path` to append to it. `field` is the path's name in the request.
    pub(crate) fn open(field: &str, path: &Path) -> Result<Self, Fault> {
        // Reading too lets a FIFO be opened before it has a reader, and outlive one.
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path);
        let file = file.map_err(|error| {
            Fault::field(field, format!("cannot open {}: {error}", path.display()))
        })?;
        Ok(Self {
            file,
            unsent: Vec::new(),
        })
    }

    /// Returns false if the line was dropped because the file is full.
    pub(crate) fn write_line(&mut self, line: String) -> bool {
        if !self.send() {
            return false;
        }
        let length = line.len();
        self.unsent = (line + "\n").into();
        if !self.send() && self.unsent.len() > length {
            self.unsent.clear();
            return false;
        }
        true
    }

    /// Returns whether all is sent.
    fn send(&mut self) -> bool {
        while !self.unsent.is_empty() {
            match self.file.write(&self.unsent) {
                Ok(size @ 1..) => drop(self.unsent.drain(..size)),
                _ => return false,
            }
        }
        true
    }
}
