//! The files and FIFOs that the log and the metrics go to.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::Fault;

/// The file takes no more for now.
pub(crate) struct Full;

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

    /// Writes a line, or drops all of it. Of one that is begun, the rest goes before the next.
    pub(crate) fn write_line(&mut self, line: String) -> Result<(), Full> {
        self.send()?;
        self.unsent = (line + "\n").into();
        let length = self.unsent.len();
        let sent = self.send();
        let is_begun = self.unsent.len() < length;
        if is_begun {
            return Ok(());
        }
        self.unsent.clear();
        sent
    }

    fn send(&mut self) -> Result<(), Full> {
        while !self.unsent.is_empty() {
            let Ok(size @ 1..) = self.file.write(&self.unsent) else {
                return Err(Full);
            };
            self.unsent.drain(..size);
        }
        Ok(())
    }
}
