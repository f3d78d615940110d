//! What the caller decides.

use std::io::{self, Read};

/// How to get an image.
pub struct Options<'a> {
    /// The most bytes that its layers may unpack to, and that they may take to download.
    pub max_size: u64,
    /// Whether to ask the registry again what a tag stands for, when that is in the cache.
    pub refresh: bool,
    /// Hears what is being done, and how many of how many bytes are through.
    pub progress: &'a mut dyn FnMut(&str, u64, u64),
}

impl Options<'_> {
    /// `input`, which has `total` bytes, with its progress reported.
    pub(crate) fn watch(&mut self, input: impl Read, action: &str, total: u64) -> impl Read {
        Watched {
            input,
            done: 0,
            report: move |done| (self.progress)(action, done, total),
        }
    }
}

struct Watched<R, F> {
    input: R,
    done: u64,
    report: F,
}

impl<R: Read, F: FnMut(u64)> Read for Watched<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.input.read(buffer)?;
        self.done += size as u64;
        (self.report)(self.done);
        Ok(size)
    }
}
