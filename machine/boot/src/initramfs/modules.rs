//! Finds a kernel's modules and their dependencies.
//!
//! It reads the modules themselves, since a package that was only unpacked has no `modules.dep`.

use std::collections::HashMap;
use std::ffi::CStr;
use std::path::{Path, PathBuf};

use vmm_host::{FileError, Input};

use crate::compression::Format;
use crate::error::ImageProblem;
use crate::spec::KernelSpec;

const MAX_MODULE_SIZE: u64 = 256 << 20;
/// Deeper than any kernel's tree of modules.
const MAX_DEPTH: usize = 10;

pub struct Module {
    pub name: String,
    /// The module's file, unpacked.
    pub contents: Vec<u8>,
}

/// The modules of one kernel that have not been taken yet.
#[derive(Default)]
pub struct Modules {
    by_name: HashMap<String, PathBuf>,
    /// Every directory that the search has read or looked for.
    directories: Vec<PathBuf>,
}

impl Modules {
    /// Looks where the spec says, or else beside the kernel and on the host. A kernel may have
    /// none.
    pub fn find(spec: &KernelSpec, release: Option<String>) -> Result<Self, FileError> {
        let release = release.unwrap_or_else(|| "unknown".into());
        let mut modules = Self::default();
        if let Some(given) = &spec.modules {
            let directory = modules.directory_below(given, &release);
            modules.index(directory.as_ref().unwrap_or(given), MAX_DEPTH);
            if modules.by_name.is_empty() {
                let problem = ImageProblem::NoModules { release };
                return Err(FileError::new("module directory", given, problem));
            }
            return Ok(modules);
        }
        let kernel = spec.path.canonicalize().unwrap_or_default();
        for root in kernel.ancestors().skip(1).chain([Path::new("/")]) {
            if let Some(directory) = modules.directory_below(root, &release) {
                modules.index(&directory, MAX_DEPTH);
                break;
            }
        }
        Ok(modules)
    }

    /// The files and directories that the search has depended on, with those that were missing.
    pub fn into_sources(self) -> Vec<PathBuf> {
        let mut sources = self.directories;
        sources.extend(self.by_name.into_values());
        sources
    }

    /// The directory of a release's modules in the tree at `root`.
    fn directory_below(&mut self, root: &Path, release: &str) -> Option<PathBuf> {
        for middle in ["lib/modules", "usr/lib/modules", "."] {
            let directory = root.join(middle).join(release);
            if directory.is_dir() {
                return Some(directory);
            }
            self.directories.push(directory);
        }
        None
    }

    fn index(&mut self, directory: &Path, depth: usize) {
        self.directories.push(directory.into());
        let Ok(entries) = directory.read_dir() else {
            return;
        };
        for entry in entries.flatten() {
            // This does not follow `build` and `source`, which are links.
            let is_directory = entry.file_type().is_ok_and(|kind| kind.is_dir());
            if is_directory && depth > 0 {
                self.index(&entry.path(), depth - 1);
                continue;
            }
            let file_name = entry.file_name();
            if let Some((name, compression)) = file_name.to_string_lossy().split_once(".ko")
                && matches!(compression, "" | ".gz" | ".xz" | ".zst")
            {
                self.by_name.insert(name.replace('-', "_"), entry.path());
            }
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// These modules, each after those that it needs. Built-in ones are left out.
    pub fn take(&mut self, names: &[&str]) -> Result<Vec<Module>, FileError> {
        let mut taken = Vec::new();
        for name in names {
            let name = name.replace('-', "_");
            let Some(path) = self.remove(&name) else {
                continue;
            };
            let contents = read_module(&path)?;
            taken.extend(self.take(&dependencies(&contents))?);
            taken.push(Module { name, contents });
        }
        Ok(taken)
    }

    fn remove(&mut self, name: &str) -> Option<PathBuf> {
        // A checksum is asked for by an alias, such as `crypto-crc32c` or `xxhash64`. Its portable
        // module will do.
        let checksum = name.trim_start_matches("crypto_");
        let family = checksum.trim_end_matches(|letter: char| !letter.is_alphabetic());
        let candidates = [
            name.to_owned(),
            format!("{checksum}_generic"),
            format!("{family}_generic"),
        ];
        let found = candidates.iter().find(|name| self.has(name))?;
        self.by_name.remove(found)
    }
}

fn read_module(path: &Path) -> Result<Vec<u8>, FileError> {
    let file = Input::open("module", path)?;
    let contents = file.read_head(MAX_MODULE_SIZE)?;
    match Format::of(&contents) {
        Some(format) => format
            .unpack(&contents, MAX_MODULE_SIZE)
            .map_err(|error| file.error(error)),
        None => Ok(contents),
    }
}

/// The modules that must be loaded before this one, and those that should.
fn dependencies(module: &[u8]) -> Vec<&str> {
    let hard = information(module, "depends=").flat_map(|list| list.split(','));
    let soft = information(module, "softdep=pre:").flat_map(str::split_whitespace);
    hard.chain(soft).collect()
}

/// The values in a module's `.modinfo` that follow `prefix`.
fn information<'a>(module: &'a [u8], prefix: &'a str) -> impl Iterator<Item = &'a str> {
    memchr::memmem::find_iter(module, prefix).filter_map(|at| {
        let value = CStr::from_bytes_until_nul(&module[at + prefix.len()..]).ok()?;
        value.to_str().ok()
    })
}
