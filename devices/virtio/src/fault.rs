//! What a driver can do wrong.

/// The driver broke the specification, so the device stops until it is reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says it")]
pub enum Fault {
    #[error("a queue has a wrong size or alignment")]
    QueueLayout,
    #[error("a queue lies outside memory")]
    QueueOutsideMemory,
    #[error("a used ring lies in read-only memory")]
    ReadOnlyRing,
    #[error("a queue's rings are malformed")]
    MalformedRing,
    #[error("a descriptor chain has no end")]
    EndlessChain,
    #[error("a readable buffer follows a writable one")]
    BufferOrder,
    #[error("a buffer lies outside memory")]
    BufferOutsideMemory,
    #[error("a writable buffer lies in read-only memory")]
    ReadOnlyBuffer,
    #[error("a request is too short")]
    ShortRequest,
    #[error("a buffer is too short for the answer")]
    NoRoomForAnswer,
    /// A rule that only one kind of device has, in that device's words.
    #[error("{0}")]
    Device(&'static str),
}
