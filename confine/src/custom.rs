//! The user's filters, in the file that Firecracker's `seccompiler-bin` writes.

use std::collections::HashMap;

use seccompiler::{BpfProgram, sock_filter};

const MAX_FILE: usize = 100_000;

/// Firecracker's three kinds of thread, by which the file names its filters.
#[derive(Clone, Copy, Debug)]
pub enum Category {
    Vcpu,
    Api,
    Vmm,
}

/// Why a file of filters is refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// It is too large, or in another format.
    #[error("it is not what seccompiler-bin writes")]
    Format,
    /// One kind of thread has no filter.
    #[error("it has no filter for the threads {0:?}")]
    Missing(&'static str),
    /// A filter is for no kind of thread.
    #[error("{0:?} is none of vcpu, api and vmm")]
    Unknown(String),
}

/// A filter for each of Firecracker's three kinds of thread.
#[derive(Debug)]
pub struct CustomFilters {
    vcpu: BpfProgram,
    api: BpfProgram,
    vmm: BpfProgram,
}

/// The file's filters by their names. Each word is one `sock_filter`.
type Programs = HashMap<String, Vec<u64>>;

fn instruction(word: u64) -> sock_filter {
    let [code_low, code_high, jt, jf, k @ ..] = word.to_le_bytes();
    sock_filter {
        code: u16::from_le_bytes([code_low, code_high]),
        jt,
        jf,
        k: u32::from_le_bytes(k),
    }
}

fn take(programs: &mut Programs, name: &'static str) -> Result<BpfProgram, ParseError> {
    let words = programs.remove(name).ok_or(ParseError::Missing(name))?;
    Ok(words.into_iter().map(instruction).collect())
}

impl CustomFilters {
    /// Reads such a file's contents.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        if bytes.len() > MAX_FILE {
            return Err(ParseError::Format);
        }
        let programs: Programs = bitcode::deserialize(bytes).map_err(|_| ParseError::Format)?;
        let mut programs: Programs = programs
            .into_iter()
            .map(|(name, program)| (name.to_lowercase(), program))
            .collect();
        let filters = Self {
            vcpu: take(&mut programs, "vcpu")?,
            api: take(&mut programs, "api")?,
            vmm: take(&mut programs, "vmm")?,
        };
        match programs.into_keys().next() {
            Some(name) => Err(ParseError::Unknown(name)),
            None => Ok(filters),
        }
    }

    pub(crate) fn of(&self, category: Category) -> &BpfProgram {
        match category {
            Category::Vcpu => &self.vcpu,
            Category::Api => &self.api,
            Category::Vmm => &self.vmm,
        }
    }
}
