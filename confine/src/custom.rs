//! The user's filters, in the file that Firecracker's `seccompiler-bin` writes.

use std::collections::HashMap;

use seccompiler::{BpfProgram, sock_filter};

use crate::Role;

const MAX_FILE: usize = 100_000;

/// A filter for each of Firecracker's three kinds of thread.
pub struct CustomFilters {
    vcpu: BpfProgram,
    api: BpfProgram,
    vmm: BpfProgram,
}

fn instruction(word: u64) -> sock_filter {
    let [a, b, jt, jf, k @ ..] = word.to_le_bytes();
    sock_filter {
        code: u16::from_le_bytes([a, b]),
        jt,
        jf,
        k: u32::from_le_bytes(k),
    }
}

impl CustomFilters {
    /// Reads such a file's contents.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let filters = Some(bytes)
            .filter(|bytes| bytes.len() <= MAX_FILE)
            .and_then(|bytes| bitcode::deserialize(bytes).ok());
        let filters: HashMap<String, Vec<u64>> =
            filters.ok_or("it is not what seccompiler-bin writes")?;
        let mut filters: HashMap<_, _> = filters
            .into_iter()
            .map(|(name, filter)| (name.to_lowercase(), filter))
            .collect();
        let mut take = |name: &str| {
            let filter = filters
                .remove(name)
                .ok_or_else(|| format!("it has no filter for the threads {name:?}"));
            filter.map(|words| words.into_iter().map(instruction).collect())
        };
        let parsed = Self {
            vcpu: take("vcpu")?,
            api: take("api")?,
            vmm: take("vmm")?,
        };
        filters.keys().next().map_or(Ok(parsed), |name| {
            Err(format!("{name:?} is none of vcpu, api and vmm"))
        })
    }

    pub(crate) fn of(&self, role: Role<'_>) -> &BpfProgram {
        match role {
            Role::Vcpu => &self.vcpu,
            Role::Monitor { .. } | Role::Api => &self.api,
            _ => &self.vmm,
        }
    }
}
