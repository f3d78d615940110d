//! Why there is no image. "It" in a message is what the enclosing error, or the caller, has named.

use std::io;
use std::path::PathBuf;

use ruzstd::decoding::errors::FrameDecoderError;
use ureq::http::StatusCode;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an image cannot be had.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{part}: {source}")]
    In { part: Part, source: Box<Error> },
    #[error(transparent)]
    Digest(#[from] DigestError),
    #[error(transparent)]
    Document(#[from] DocumentError),
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error(transparent)]
    Registry(#[from] RegistryError),
    #[error(transparent)]
    Tar(#[from] TarError),
    #[error(transparent)]
    Member(#[from] MemberError),
    #[error("it is larger than the limit of {} MiB; raise --max-image-size", limit >> 20)]
    TooLarge { limit: u64 },
    #[error("there are too many files; the limit is 4 million, and less if their names are long")]
    TooManyFiles,
}

impl Error {
    /// Says where the error was found.
    pub(crate) fn within(self, part: Part) -> Self {
        let source = Box::new(self);
        Self::In { part, source }
    }
}

/// Where an error was found.
#[derive(Debug)]
pub enum Part {
    /// A file of the host, or of a layout.
    File(PathBuf),
    /// The manifest or index with this digest.
    Manifest(String),
    /// The configuration with this digest.
    Configuration(String),
    /// The download with this digest.
    Blob(String),
    /// The layer with this digest.
    Layer(String),
    /// The member of a layer whose path starts so.
    Member(String),
}

impl std::fmt::Display for Part {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Manifest(digest) => write!(f, "manifest {digest}"),
            Self::Configuration(digest) => write!(f, "configuration {digest}"),
            Self::Blob(digest) => write!(f, "blob {digest}"),
            Self::Layer(digest) => write!(f, "layer {digest}"),
            Self::Member(path) => write!(f, "{path:?}"),
        }
    }
}

/// A digest is malformed, or the contents are not those that it names.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum DigestError {
    #[error("{0:?} is no SHA-256 digest")]
    Malformed(String),
    #[error("it is damaged: its digest is {actual}, not {expected}")]
    Mismatch { actual: String, expected: String },
    #[error("it is damaged: {missing} of its {size} bytes are missing")]
    Truncated { missing: u64, size: u64 },
}

/// A JSON document cannot be read, or describes no image that we can run.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum DocumentError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it is larger than 4 MiB")]
    TooLarge,
    #[error("its indexes are nested too deeply")]
    TooDeep,
    #[error("it has no variant for linux/amd64 with a SHA-256 digest")]
    NoVariant,
    #[error("its manifest names no configuration of at most 4 MiB")]
    NoConfiguration,
    #[error("its manifest has Docker's first schema; convert it with `skopeo copy --format oci`")]
    FirstSchema,
    #[error("it is no container image, but {media_type:?}")]
    NoImage { media_type: String },
    #[error("it is for {os:?} on {architecture:?}, not linux on amd64")]
    OtherPlatform { os: String, architecture: String },
    #[error("its root filesystem has the unknown type {0:?}")]
    UnknownRootType(String),
}

/// A path leads to no image, or lacks what is asked of it.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum LayoutError {
    #[error("there is no archive, nor a directory with an index.json; for a root, use --rootfs")]
    Missing,
    #[error("the archive is empty")]
    Empty,
    #[error("the archive is from a Docker before 1.10; convert it with `docker load` and `save`")]
    BeforeDocker1_10,
    #[error("it is damaged: it lists {listed} layers, and its configuration {configured}")]
    LayerCount { listed: usize, configured: usize },
    #[error("it is not a regular file")]
    NotRegular,
    #[error("the archive's first {searched} members have no {name}; unpack it")]
    NotAmongFirstMembers { name: String, searched: usize },
    #[error("the archive has no file {name:?} at its top; save the image again")]
    NoMember { name: String },
    #[error("it has no tag {wanted:?}; its tags are {tags:?}")]
    NoTag { wanted: String, tags: Vec<String> },
    #[error("several of its images fit {wanted:?}; put one of {names:?} after the path's colon")]
    AmbiguousTag { wanted: String, names: Vec<String> },
}

/// A registry does not give us the image.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum RegistryError {
    #[error("it is neither a path nor a name like python:3.12-slim")]
    BadReference,
    #[error("cannot reach {host}: {source}")]
    Unreachable { host: String, source: io::Error },
    #[error("{host} does not have it; check the name and the tag")]
    NotFound { host: String },
    #[error("{host} refuses access; check the name, or log in with `docker login`")]
    Denied { host: String },
    #[error(
        "{host} refuses access, with the login from {} and without; check the name, or log in again",
        file.display()
    )]
    LoginRefused { host: String, file: PathBuf },
    #[error("{variable} is no URL of an HTTP or SOCKS proxy, such as socks5://HOST:PORT")]
    BadProxy { variable: &'static str },
    #[error("{host} answers {status}")]
    Status { host: String, status: StatusCode },
    #[error("cannot get a token: {0}")]
    TokenUnreachable(#[source] io::Error),
    #[error("cannot get a token: its server answers {0}")]
    TokenStatus(StatusCode),
}

/// The headers of a tar archive cannot be read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum TarError {
    #[error("it is no tar archive, neither plain nor compressed with gzip, zstd, xz or bzip2")]
    NoArchive,
    #[error("it ends within a member's headers")]
    EndsInHeaders,
    #[error("a member's header is damaged: its checksum is wrong")]
    Checksum,
    #[error("a member's headers are too large")]
    HeadersTooLarge,
    #[error("a number in a member's headers is malformed or out of range")]
    BadNumber,
    #[error("a member's PAX header is malformed")]
    BadRecord,
    #[error("the map of a sparse file is malformed")]
    BadSparseMap,
}

/// A member of a layer, or a file of a directory, cannot go into the image.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum MemberError {
    #[error("it ends early")]
    EndsEarly,
    #[error("it was replaced while the directory was read; try again")]
    Replaced,
    #[error("a name is too long, or has a NUL")]
    BadName,
    #[error("only a directory can have this name")]
    NameOfDirectory,
    #[error("its path is too long")]
    PathTooLong,
    #[error("a part of its path is not a directory")]
    NotBelowDirectory,
    #[error("its path has a loop of links")]
    LinkLoop,
    #[error("it is a whiteout of no name")]
    EmptyWhiteout,
    #[error("it is a hard link to no file of the image")]
    DanglingHardLink,
    #[error("its extended attributes exceed 64 KiB, or the name of one 255 bytes")]
    AttributesTooLarge,
}

/// A layer's stream is bad. This comes from a reader, and so inside an [`io::Error`].
#[derive(Debug, thiserror::Error)]
pub(crate) enum StreamError {
    #[error(transparent)]
    Zstd(FrameDecoderError),
}

impl From<StreamError> for io::Error {
    fn from(error: StreamError) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}

/// The cache's directory cannot be used. This comes inside an [`io::Error`] of its cause's kind.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum CacheError {
    #[error("the cache {}: {source}", directory.display())]
    Open {
        directory: PathBuf,
        source: io::Error,
    },
    #[error("the cache {}: it belongs to another user; set XDG_CACHE_HOME", directory.display())]
    Foreign { directory: PathBuf },
    #[error("cannot write in the cache {}: {source}", directory.display())]
    Write {
        directory: PathBuf,
        source: io::Error,
    },
}

impl From<CacheError> for io::Error {
    fn from(error: CacheError) -> Self {
        let kind = match &error {
            CacheError::Open { source, .. } | CacheError::Write { source, .. } => source.kind(),
            CacheError::Foreign { .. } => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
