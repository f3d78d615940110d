//! What a driver can do wrong.

/// The driver broke the specification, so the device stops until it is reset.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub &'static str);
