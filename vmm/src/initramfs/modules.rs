//! Finds a kernel's modules and their dependencies.
//!
//! It reads the modules themselves, since a package that was only unpacked has no `modules.dep`.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::Error;
use crate::boot::compression::Format;
use crate::config::KernelConfig;
use crate::input::Input;

const MAX_MODULE_SIZE: u64 = 256 << 20;
/// Deeper than any kernel's tree of modules.
const MAX_DEPTH: usize = 10;

/// The modules of one kernel that have not been taken yet, by name.
#[derive(Default)]
pub struct Modules(HashMap<String, PathBuf>);

impl Modules {
    /// Looks where the configuration says, or else beside the kernel and on the host. A kernel may have none.
    pub fn find(config: &KernelConfig, release: Option<String>) -> Result<Self, Error> {
        let release = release.unwrap_or_else(|| "unknown".into());
        let below = |root: &Path| {
            let candidates = ["lib/modules", "usr/lib/modules", "."]
                .map(|middle| root.join(middle).join(&release));
            candidates.into_iter().find(|directory| directory.is_dir())
        };
        let mut modules = Self::default();
        if let Some(given) = &config.modules {
            modules.index(&below(given).unwrap_or_else(|| given.clone()), MAX_DEPTH);
            if modules.0.is_empty() {
                let problem = format!(
                    "there are no modules there; name the lib/modules/{release} of this kernel"
                );
                return Err(Error::file("module directory", given, problem));
            }
        } else {
            let kernel = config.path.canonicalize().unwrap_or_default();
            let directory = kernel
                .ancestors()
                .skip(1)
                .chain([Path::new("/")])
                .find_map(below);
            directory
                .into_iter()
                .for_each(|directory| modules.index(&directory, MAX_DEPTH));
        }
        Ok(modules)
    }

    fn index(&mut self, directory: &Path, depth: usize) {
        for entry in directory.read_dir().into_iter().flatten().flatten() {
            // This does not follow `build` and `source`, which are links.
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) && depth > 0 {
                self.index(&entry.path(), depth - 1);
            } else if let Some((name, "" | ".gz" | ".xz" | ".zst")) =
                entry.file_name().to_string_lossy().split_once(".ko")
            {
                self.0.insert(name.replace('-', "_"), entry.path());
            }
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The names and unpacked contents of these modules, each after those it needs. Built-in ones are left out.
    pub fn take<'a>(
        &mut self,
        names: impl Iterator<Item = &'a str>,
    ) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let mut taken = Vec::new();
        for name in names.map(|name| name.replace('-', "_")) {
            // A checksum is asked for by an alias, such as `crypto-crc32c` or `xxhash64`. Its portable module will do.
            let checksum = name.trim_start_matches("crypto_");
            let family = checksum.trim_end_matches(|letter: char| !letter.is_alphabetic());
            let candidates = [
                name.clone(),
                format!("{checksum}_generic"),
                format!("{family}_generic"),
            ];
            let Some(path) = candidates.iter().find_map(|name| self.0.remove(name)) else {
                continue;
            };
            let file = Input::open("module", &path)?;
            let mut contents = file.read(0, file.size.min(MAX_MODULE_SIZE))?;
            if let Some(format) = Format::of(&contents) {
                contents = format
                    .unpack(&contents, MAX_MODULE_SIZE)
                    .map_err(|error| file.error(error))?;
            }
            let hard = information(&contents, "depends=").flat_map(|list| list.split(','));
            let soft = information(&contents, "softdep=pre:").flat_map(str::split_whitespace);
            let dependencies: Vec<_> = hard.chain(soft).collect();
            taken.extend(self.take(dependencies.into_iter())?);
            taken.push((name, contents));
        }
        Ok(taken)
    }
}

/// The values in a module's `.modinfo` that follow `prefix`.
fn information<'a>(module: &'a [u8], prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let values = memchr::memmem::find_iter(module, prefix).map(|at| &module[at + prefix.len()..]);
    values.filter_map(|value| {
        std::ffi::CStr::from_bytes_until_nul(value)
            .ok()?
            .to_str()
            .ok()
    })
}

/// The module for the filesystem in a disk image. One that has partitions most likely holds ext4.
pub fn filesystem(disk: &Path) -> &'static str {
    const MAGICS: [(&str, u64, [u8; 4]); 4] = [
        ("xfs", 0, *b"XFSB"),
        ("squashfs", 0, *b"hsqs"),
        ("erofs", 1024, [0xe2, 0xe1, 0xf5, 0xe0]),
        ("btrfs", 0x1_0040, *b"_BHR"),
    ];
    let found = std::fs::File::open(disk).ok().and_then(|disk| {
        let mut bytes = [0; 4];
        MAGICS.into_iter().find(|(_, offset, magic)| {
            disk.read_exact_at(&mut bytes, *offset).is_ok() && bytes == *magic
        })
    });
    found.map_or("ext4", |(name, ..)| name)
}
