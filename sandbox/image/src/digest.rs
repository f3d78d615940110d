//! Names made from contents.

use std::fmt;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;

use sha2::{Digest as _, Sha256};

use crate::error::{DigestError, Result};

const HEX_DIGITS: usize = 64;

fn hex(hash: Sha256) -> String {
    format!("{:x}", hash.finalize())
}

/// The name of a cache entry, made from all that its contents depend on.
#[derive(Clone)]
pub struct Key {
    kind: &'static str,
    hash: Sha256,
}

impl Key {
    /// A key for an entry of this kind.
    pub fn new(kind: &'static str) -> Self {
        Self {
            kind,
            hash: Sha256::new(),
        }
    }

    /// Makes the key depend on `part`.
    pub fn add(&mut self, part: impl AsRef<[u8]>) {
        self.hash.update(part.as_ref().len().to_le_bytes());
        self.hash.update(part);
    }

    /// Makes the key depend on which file this is, and on when it last changed.
    pub fn add_file(&mut self, file: &std::fs::Metadata) {
        let identity = [file.dev(), file.ino(), file.size()];
        self.add(identity.map(u64::to_le_bytes).as_flattened());
        let changed = [file.ctime(), file.ctime_nsec()];
        self.add(changed.map(i64::to_le_bytes).as_flattened());
    }

    /// The entry's name.
    pub fn name(self) -> String {
        format!("{}-{}", self.kind, hex(self.hash))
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

    pub fn check(&self, actual: &Self) -> Result<(), DigestError> {
        if self != actual {
            return Err(DigestError::Mismatch {
                actual: actual.to_string(),
                expected: self.to_string(),
            });
        }
        Ok(())
    }
}

impl TryFrom<String> for Digest {
    type Error = DigestError;

    fn try_from(text: String) -> Result<Self, DigestError> {
        let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        match text.strip_prefix("sha256:") {
            Some(digits) if digits.len() == HEX_DIGITS && digits.bytes().all(is_digit) => {
                Ok(Self(digits.into()))
            }
            _ => Err(DigestError::Malformed(text)),
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", self.0)
    }
}

/// Hashes what is read through it.
pub(crate) struct Hashing<R> {
    inner: R,
    hash: Sha256,
}

impl<R> Hashing<R> {
    pub fn new(inner: R) -> Self {
        let hash = Sha256::new();
        Self { inner, hash }
    }

    pub fn finish(self) -> Digest {
        Digest(hex(self.hash))
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.inner.read(buffer)?;
        self.hash.update(&buffer[..size]);
        Ok(size)
    }
}

/// Reads no more than a blob's size, and hashes it on the way.
pub(crate) struct Verifier<R> {
    inner: io::Take<Hashing<R>>,
    size: u64,
    expected: Digest,
}

impl<R: Read> Verifier<R> {
    pub fn new(inner: R, expected: Digest, size: u64) -> Self {
        Self {
            inner: Hashing::new(inner).take(size),
            size,
            expected,
        }
    }

    /// Reads the rest, and checks the whole.
    pub fn finish(mut self) -> Result<()> {
        io::copy(&mut self.inner, &mut io::sink())?;
        let missing = self.inner.limit();
        if missing != 0 {
            let size = self.size;
            return Err(DigestError::Truncated { missing, size }.into());
        }
        Ok(self.expected.check(&self.inner.into_inner().finish())?)
    }
}

impl<R: Read> Read for Verifier<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer)
    }
}
