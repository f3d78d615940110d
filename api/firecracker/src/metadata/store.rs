//! The document.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Map, Value};

use crate::Fault;
use crate::status::Status;

/// The metadata, shared by the API and the network devices.
pub struct Store {
    document: Mutex<Option<Value>>,
    limit: usize,
}

impl Store {
    /// An empty store that holds at most `limit` bytes of JSON.
    pub fn new(limit: usize) -> Self {
        Self {
            document: Mutex::new(None),
            limit,
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Option<Value>> {
        self.document.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The document, or an empty object.
    pub fn get(&self) -> Value {
        match &*self.lock() {
            None | Some(Value::Null) => Map::new().into(),
            Some(document) => document.clone(),
        }
    }

    /// Replaces the document.
    pub fn put(&self, document: Value) -> Result<(), Fault> {
        let size = document.to_string().len();
        let limit = self.limit;
        if size > limit {
            let reason =
                format!("the metadata would take {size} bytes, and --mmds-size-limit is {limit}");
            return Err(Fault {
                status: Status::PayloadTooLarge,
                ..Fault::new(reason)
            });
        }
        *self.lock() = Some(document);
        Ok(())
    }

    /// Applies a merge patch (RFC 7396).
    pub fn patch(&self, patch: Value) -> Result<(), Fault> {
        let document = self
            .lock()
            .clone()
            .ok_or_else(|| Fault::new("there is no metadata to change; PUT /mmds first"))?;
        self.put(merged(document, patch))
    }
}

fn merged(target: Value, patch: Value) -> Value {
    let Value::Object(changes) = patch else {
        return patch;
    };
    let mut members = match target {
        Value::Object(members) => members,
        _ => Map::new(),
    };
    for (name, change) in changes {
        let old = members.remove(&name).unwrap_or_default();
        if !change.is_null() {
            members.insert(name, merged(old, change));
        }
    }
    members.into()
}
