//! Refusals.

use std::fmt::{self, Display};

use crate::status::Status;

/// Why a request is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub(crate) status: Status,
    /// The field at fault, as a path from the request's body.
    pub(crate) field: Option<String>,
    pub(crate) reason: String,
}

impl Fault {
    /// A refusal that no single field is to blame for.
    pub fn new(reason: impl Display) -> Self {
        Self {
            status: Status::BadRequest,
            field: None,
            reason: reason.to_string(),
        }
    }

    /// A refusal of one field's value.
    pub fn field(field: &str, reason: impl Display) -> Self {
        Self {
            field: Some(field.into()),
            ..Self::new(reason)
        }
    }

    /// Refuses `field` unless `holds`.
    pub fn unless(holds: bool, field: &str, reason: impl Display) -> Result<(), Self> {
        if holds {
            Ok(())
        } else {
            Err(Self::field(field, reason))
        }
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.field {
            Some(field) => write!(f, "{field}: {}", self.reason),
            None => f.write_str(&self.reason),
        }
    }
}

impl std::error::Error for Fault {}
