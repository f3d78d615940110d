//! A kernel's open files, and the choice of its loader.

use std::path::PathBuf;

use vmm_host::{FileError, Input};

use crate::bzimage::BzImage;
use crate::compression::Format;
use crate::elf::Elf;
use crate::error::{Error, ImageProblem};
use crate::initramfs::Modules;
use crate::linux::{Linux, elf_release};
use crate::spec::KernelSpec;
use crate::target::{Loaded, Target};
use crate::{bzimage, elf, multiboot};

/// How much of a kernel's start tells its format. Multiboot's header may lie anywhere in it.
const HEAD_SIZE: u64 = 8192;

/// A kernel and its initrds, open.
pub struct Kernel {
    /// The kernel.
    pub image: Input,
    /// Its initrds or Multiboot modules.
    pub initrds: Vec<Input>,
}

impl Kernel {
    /// Opens the files that `spec` names.
    pub fn open(spec: &KernelSpec) -> Result<Self, FileError> {
        let image = Input::open("kernel", &spec.path)?;
        let mut initrds = Vec::new();
        for path in &spec.initrds {
            initrds.push(Input::open("initrd", path)?);
        }
        Ok(Self { image, initrds })
    }

    /// The paths that decide which modules a boot finds. Some of them may not exist.
    pub fn module_sources(&self, spec: &KernelSpec) -> Result<Vec<PathBuf>, FileError> {
        Ok(Modules::find(spec, self.release())?.into_sources())
    }

    fn release(&self) -> Option<String> {
        let head = self.image.read_head(HEAD_SIZE).ok()?;
        match bzimage::header(&head) {
            Some(header) => BzImage::new(&self.image, header).ok()?.release(),
            None => elf_release(&self.image, &Elf::of_kernel(&self.image).ok()?),
        }
    }

    /// Loads the kernel, whose format its contents tell.
    pub fn load(&self, spec: &KernelSpec, target: &Target) -> Result<Loaded, Error> {
        let head = self.image.read_head(HEAD_SIZE)?;
        let linux = Linux {
            kernel: &self.image,
            initrds: &self.initrds,
            spec,
            target,
        };
        let loaded = if let Some(header) = bzimage::header(&head) {
            linux.load_bzimage(header)?
        } else if let Some(header) = multiboot::Header::find(&head) {
            multiboot::load(&self.image, &header, &self.initrds, &spec.cmdline, target)?
        } else if head.starts_with(elf::MAGIC) {
            linux.load_elf()?
        } else if Format::of(&head).is_some() {
            return Err(self.image.error(ImageProblem::Compressed).into());
        } else {
            return Err(self.image.error(ImageProblem::NoKernel).into());
        };
        for (address, bytes) in loaded.entry.tables() {
            target.write(address, &bytes)?;
        }
        Ok(loaded)
    }
}
