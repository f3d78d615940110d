//! The files that a template was made from, beyond those in its name.
//!
//! Finding a kernel's modules takes too long for a warm start. So the template records where the
//! search has looked, and a start only checks that nothing has changed there.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use vmm_image::Key;

/// No path has it.
const SEPARATOR: u8 = 0;

/// Paths, and what was there.
pub struct Sources {
    /// The [`fingerprint`] and then the paths, with separators.
    record: Vec<u8>,
}

/// A text that changes when anything at these paths does, or appears, or goes.
fn fingerprint<'a>(paths: impl Iterator<Item = &'a Path>) -> String {
    let mut key = Key::new("sources");
    for path in paths {
        match path.metadata() {
            Ok(metadata) => key.add_file(&metadata),
            Err(_) => key.add("missing"),
        }
    }
    key.name()
}

impl Sources {
    /// Notes what is at these paths now.
    pub fn note(paths: &[PathBuf]) -> Self {
        let mut record = fingerprint(paths.iter().map(PathBuf::as_path)).into_bytes();
        for path in paths {
            record.push(SEPARATOR);
            record.extend(path.as_os_str().as_bytes());
        }
        Self { record }
    }

    pub fn have_changed(&self) -> bool {
        let mut fields = self.record.split(|&byte| byte == SEPARATOR);
        let noted = fields.next().unwrap_or_default();
        let paths = fields.map(|field| Path::new(OsStr::from_bytes(field)));
        fingerprint(paths).as_bytes() != noted
    }

    pub fn write(&self, mut writer: impl Write) -> io::Result<()> {
        let length = self.record.len() as u64;
        writer.write_all(&length.to_le_bytes())?;
        writer.write_all(&self.record)
    }

    /// Reads what [`write`](Self::write) wrote, and no more.
    pub fn read(mut reader: impl Read) -> io::Result<Self> {
        let mut length = [0; size_of::<u64>()];
        reader.read_exact(&mut length)?;
        let mut record = Vec::new();
        let mut rest = reader.take(u64::from_le_bytes(length));
        rest.read_to_end(&mut record)?;
        Ok(Self { record })
    }
}
