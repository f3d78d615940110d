//! Names made from contents.

use std::fmt;
use std::io::{self, Read};

use sha2::{Digest as _, Sha256};

use crate::invalid;

fn hex(hash: Sha256) -> String {
    format!("{:x}", hash.finalize())
}

/// The name of a cache entry, made from all that its contents depend on.
#[derive(Clone)]
pub struct Key(&'static str, Sha256);

impl Key {
    /// A key for an entry of this kind.
    pub fn new(kind: &'static str) -> Self {
        Self(kind, Sha256::new())
    }

    /// Makes the key depend on `part`.
    pub fn add(&mut self, part: impl AsRef<[u8]>) {
        self.1.update(part.as_ref().len().to_le_bytes());
        self.1.update(part);
    }

    /// Makes the key depend on which file this is, and on when it last changed.
    pub fn add_file(&mut self, file: &std::fs::Metadata) {
        use std::os::unix::fs::MetadataExt;
        self.add(
            [file.dev(), file.ino(), file.size()]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        self.add(
            [file.ctime(), file.ctime_nsec()]
                .map(i64::to_le_bytes)
                .as_flattened(),
        );
    }

    /// The entry's name.
    pub fn name(self) -> String {
        format!("{}-{}", self.0, hex(self.1))
    }
}

/// A SHA-256 digest. Being 64 hexadecimal digits, it is safe in a path.
#[derive(Clone, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Digest(String);

impl Digest {
    pub fn of(contents: &[u8]) -> Self {
        Self(hex(Sha256::new_with_prefix(contents)))
    }

    pub fn hex(&self) -> &str {
        &self.0
    }

    pub fn check(&self, actual: &Self) -> io::Result<()> {
        if self == actual {
            Ok(())
        } else {
            Err(invalid(format!(
                "it is damaged: its digest is {actual}, not {self}"
            )))
        }
    }
}

impl TryFrom<String> for Digest {
    type Error = io::Error;

    fn try_from(text: String) -> io::Result<Self> {
        let is_hex = |digits: &&str| {
            digits.len() == 64
                && digits
                    .bytes()
                    .all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
        };
        let digits = text.strip_prefix("sha256:").filter(is_hex);
        digits
            .map(|digits| Self(digits.into()))
            .ok_or_else(|| invalid(format!("{text:?} is no SHA-256 digest")))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", self.0)
    }
}

/// Reads no more than a blob's size, and hashes it on the way.
pub(crate) struct Verifier<R, P> {
    inner: io::Take<R>,
    size: u64,
    expected: Digest,
    hash: Sha256,
    progress: P,
}

impl<R: Read, P: FnMut(u64)> Verifier<R, P> {
    pub fn new(inner: R, expected: Digest, size: u64, progress: P) -> Self {
        Self {
            inner: inner.take(size),
            size,
            expected,
            hash: Sha256::new(),
            progress,
        }
    }

    /// Reads the rest, and checks the whole.
    pub fn finish(mut self) -> io::Result<()> {
        io::copy(&mut self, &mut io::sink())?;
        match self.inner.limit() {
            0 => self.expected.check(&Digest(hex(self.hash))),
            missing => Err(invalid(format!(
                "it is damaged: {missing} of its {} bytes are missing",
                self.size
            ))),
        }
    }
}

impl<R: Read, P: FnMut(u64)> Read for Verifier<R, P> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.inner.read(buffer)?;
        self.hash.update(&buffer[..size]);
        (self.progress)(self.size - self.inner.limit());
        Ok(size)
    }
}
