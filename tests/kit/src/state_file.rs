//! A snapshot's state file, as `docs/snapshots.md` describes it.

use crate::api::Value;

const MAGIC: &[u8] = b"VMMSTATE";
const VERSION: u32 = 1;
const HEADER_SIZE: usize = 20;

/// The body of a state file.
pub fn decode(file: &[u8]) -> Value {
    serde_json::from_slice(&file[HEADER_SIZE..]).unwrap()
}

/// A state file with this body.
pub fn encode(body: &Value) -> Vec<u8> {
    let body = body.to_string().into_bytes();
    let mut file = MAGIC.to_vec();
    file.extend(VERSION.to_le_bytes());
    file.extend(u32::try_from(body.len()).unwrap().to_le_bytes());
    file.extend(crc32fast::hash(&body).to_le_bytes());
    file.extend(body);
    file
}
