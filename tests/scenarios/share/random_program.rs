//! A program of random file operations in its working directory, which prints each one's outcome.
#![allow(unsafe_code, reason = "files are written through mappings too")]

use std::fmt::Debug;
use std::fs::{self, File, Metadata, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::Path;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use rustix::fs::{
    self as sys, AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, XattrFlags,
};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const XATTRS: [&str; 3] = ["user.one", "user.two", "user.vmm.owner"];
const OPEN_FILES: usize = 6;
/// Offsets and sizes are below this, which is a few pages.
const SPAN: u64 = 20_000;

type Outcome = io::Result<String>;
type Operation = fn(&mut Program) -> Outcome;

pub const OPERATIONS: &[(&str, Operation)] = &[
    ("open", Program::open),
    ("create", Program::create),
    ("open nameless", Program::open_nameless),
    ("reopen", Program::reopen),
    ("write", Program::write),
    ("write at", Program::write_at),
    ("write mapped", Program::write_mapped),
    ("read at", Program::read_at),
    ("read whole", Program::read_whole),
    ("truncate", Program::truncate),
    ("allocate", Program::allocate),
    ("copy", Program::copy),
    ("set append", Program::set_append),
    ("stat", Program::stat),
    ("stat open", Program::stat_open),
    ("same file", Program::same_file),
    ("list", Program::list),
    ("mkdir", Program::make_directory),
    ("mkfifo", Program::make_fifo),
    ("symlink", Program::make_symlink),
    ("link", Program::link),
    ("link open", Program::link_open),
    ("rename", Program::rename),
    ("unlink", Program::unlink),
    ("rmdir", Program::remove_directory),
    ("chmod", Program::chmod),
    ("chown", Program::chown),
    ("umask", Program::umask),
    ("set times", Program::set_times),
    ("set xattr", Program::set_xattr),
    ("remove xattr", Program::remove_xattr),
    ("get xattrs", Program::get_xattrs),
];

fn shown<T: Debug>(outcome: Result<T, impl Into<io::Error>>) -> Outcome {
    let value = outcome.map_err(Into::into)?;
    Ok(format!("{value:?}"))
}

fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    format!("{} bytes, {:x}", bytes.len(), hasher.finish())
}

fn describe(metadata: &Metadata) -> String {
    // A directory's size depends on its history.
    let size = if metadata.is_dir() { 0 } else { metadata.len() };
    format!(
        "mode {:o}, {} links, owner {}:{}, size {size}",
        metadata.mode(),
        metadata.nlink(),
        metadata.uid(),
        metadata.gid()
    )
}

/// A directory and all in it, as this process sees them.
pub fn describe_tree(top: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    for name in NAMES {
        let path = top.join(name);
        let Ok(metadata) = path.symlink_metadata() else {
            continue;
        };
        lines.push(format!("{name}: {}", describe(&metadata)));
        if metadata.is_dir() {
            lines.extend(describe_tree(&path));
        } else if metadata.is_file() {
            let contents = fs::read(path).map(|contents| digest(&contents));
            lines.push(format!("{contents:?}"));
        }
    }
    lines
}

fn name_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

pub struct Program {
    random: Rng,
    files: Vec<File>,
}

impl Program {
    pub fn run(seed: u64, steps: usize) {
        rustix::process::umask(Mode::from_raw_mode(0o022));
        let mut program = Self {
            random: Rng::with_seed(seed),
            files: Vec::new(),
        };
        let mut log = String::new();
        for step in 0..steps {
            let (name, operation) = program.pick(OPERATIONS);
            log += &match operation(&mut program) {
                Ok(result) => format!("step {seed}.{step} {name}: done, {result}\n"),
                Err(error) => format!("step {seed}.{step} {name}: {error}\n"),
            };
        }
        print!("{log}");
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn path(&mut self) -> String {
        let depth = self.pick(&[1, 1, 1, 2, 2, 3]);
        let names: Vec<_> = (0..depth).map(|_| self.pick(&NAMES)).collect();
        names.join("/")
    }

    /// The owner keeps all rights, so that the test can look at what is left.
    fn mode(&mut self) -> Mode {
        Mode::from_raw_mode(self.random.u32(..0o100)) | Mode::RWXU
    }

    fn offset(&mut self) -> u64 {
        self.random.u64(..SPAN)
    }

    fn data(&mut self) -> Vec<u8> {
        let longest = self.pick(&[10, 5000, 20_000]);
        let mut data = vec![0; self.random.usize(1..longest)];
        self.random.fill(&mut data);
        data
    }

    /// One of the open files, which may have been renamed or removed since.
    fn file(&mut self) -> io::Result<File> {
        let file = self.random.choice(&self.files);
        file.ok_or(io::ErrorKind::NotFound)?.try_clone()
    }

    /// The same, for what a FIFO or a directory would answer by the kernel's version.
    fn regular_file(&mut self) -> io::Result<File> {
        let file = self.file()?;
        if !file.metadata()?.is_file() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Ok(file)
    }

    fn open_with(&mut self, path: &str, flags: OFlags) -> Outcome {
        let append = self.pick(&[OFlags::empty(), OFlags::empty(), OFlags::APPEND]);
        let file = sys::open(path, flags | append | OFlags::NONBLOCK, self.mode())?;
        if self.files.len() == OPEN_FILES {
            self.files.remove(self.random.usize(..OPEN_FILES));
        }
        self.files.push(file.into());
        Ok(format!("{path:.5} {flags:?}"))
    }

    fn access(&mut self) -> OFlags {
        self.pick(&[OFlags::RDONLY, OFlags::WRONLY, OFlags::RDWR, OFlags::RDWR])
    }

    fn open(&mut self) -> Outcome {
        let path = self.path();
        let flags = self.access() | self.pick(&[OFlags::empty(), OFlags::TRUNC, OFlags::NOFOLLOW]);
        self.open_with(&path, flags)
    }

    fn create(&mut self) -> Outcome {
        let path = self.path();
        let flags = self.access() | self.pick(&[OFlags::empty(), OFlags::TRUNC, OFlags::EXCL]);
        self.open_with(&path, flags | OFlags::CREATE)
    }

    fn open_nameless(&mut self) -> Outcome {
        let directory = self.pick(&[".", "a", "b"]);
        let exclusive = self.pick(&[OFlags::empty(), OFlags::EXCL]);
        self.open_with(directory, OFlags::TMPFILE | OFlags::RDWR | exclusive)
    }

    fn reopen(&mut self) -> Outcome {
        let file = self.file()?;
        let access = self.access();
        self.open_with(&name_of(&file), access)
    }

    fn write(&mut self) -> Outcome {
        shown(self.regular_file()?.write(&self.data()))
    }

    fn write_at(&mut self) -> Outcome {
        shown(self.regular_file()?.write_at(&self.data(), self.offset()))
    }

    fn write_mapped(&mut self) -> Outcome {
        let file = self.regular_file()?;
        let size = usize::try_from(file.metadata()?.len()).unwrap();
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let anywhere = std::ptr::null_mut();
        let file = file.as_raw_fd();
        // SAFETY: the kernel chooses the address.
        let address = unsafe { libc::mmap(anywhere, size, protection, libc::MAP_SHARED, file, 0) };
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: that many bytes are mapped, and nothing else touches the file meanwhile.
        let bytes = unsafe { std::slice::from_raw_parts_mut(address.cast::<u8>(), size) };
        let before = digest(bytes);
        let start = self.random.usize(..size);
        let end = self.random.usize(start..=size);
        self.random.fill(&mut bytes[start..end]);
        // SAFETY: `bytes` is not used again.
        unsafe { libc::munmap(address, size) };
        Ok(before)
    }

    fn read_at(&mut self) -> Outcome {
        let mut buffer = self.data();
        let count = self.regular_file()?.read_at(&mut buffer, self.offset())?;
        Ok(digest(&buffer[..count]))
    }

    fn read_whole(&mut self) -> Outcome {
        let path = self.path();
        if !fs::metadata(&path)?.is_file() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Ok(digest(&fs::read(path)?))
    }

    fn truncate(&mut self) -> Outcome {
        shown(self.file()?.set_len(self.offset()))
    }

    fn allocate(&mut self) -> Outcome {
        let keep_size = FallocateFlags::KEEP_SIZE;
        let punch = keep_size | FallocateFlags::PUNCH_HOLE;
        let mode = self.pick(&[FallocateFlags::empty(), keep_size, punch]);
        let file = self.regular_file()?;
        shown(sys::fallocate(file, mode, self.offset(), 1 + self.offset()))
    }

    fn copy(&mut self) -> Outcome {
        let source = self.regular_file()?;
        let target = self.regular_file()?;
        let from = Some(&mut (self.offset() / 4));
        let to = Some(&mut self.offset());
        let length = self.data().len();
        shown(sys::copy_file_range(source, from, target, to, length))
    }

    fn set_append(&mut self) -> Outcome {
        let append = self.pick(&[OFlags::empty(), OFlags::APPEND]);
        shown(sys::fcntl_setfl(self.file()?, append | OFlags::NONBLOCK))
    }

    fn stat(&mut self) -> Outcome {
        let path = self.path();
        let metadata = fs::symlink_metadata(&path)?;
        let target = fs::read_link(&path).ok();
        Ok(format!("{path}: {} {target:?}", describe(&metadata)))
    }

    fn stat_open(&mut self) -> Outcome {
        Ok(describe(&self.file()?.metadata()?))
    }

    fn same_file(&mut self) -> Outcome {
        let open = self.file()?.metadata()?;
        let named = fs::metadata(self.path())?;
        Ok((open.ino() == named.ino()).to_string())
    }

    fn list(&mut self) -> Outcome {
        let directory = self.pick(&[".", ".", "a", "b", "c/d"]);
        let mut entries = Vec::new();
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            let has_its_number =
                std::os::unix::fs::DirEntryExt::ino(&entry) == entry.metadata()?.ino();
            entries.push((
                entry.file_name(),
                entry.file_type()?.is_dir(),
                has_its_number,
            ));
        }
        entries.sort();
        Ok(format!("{entries:?}"))
    }

    fn make_directory(&mut self) -> Outcome {
        shown(sys::mkdir(self.path(), self.mode()))
    }

    fn make_fifo(&mut self) -> Outcome {
        shown(sys::mknodat(
            CWD,
            self.path(),
            FileType::Fifo,
            self.mode(),
            0,
        ))
    }

    /// No target leads up, so none leads out.
    fn make_symlink(&mut self) -> Outcome {
        shown(symlink(self.path(), self.path()))
    }

    fn link(&mut self) -> Outcome {
        shown(fs::hard_link(self.path(), self.path()))
    }

    fn link_open(&mut self) -> Outcome {
        let file = self.regular_file()?;
        let follow = AtFlags::SYMLINK_FOLLOW;
        shown(sys::linkat(CWD, name_of(&file), CWD, self.path(), follow))
    }

    fn rename(&mut self) -> Outcome {
        let plain = RenameFlags::empty();
        let flags = self.pick(&[plain, plain, RenameFlags::NOREPLACE, RenameFlags::EXCHANGE]);
        shown(sys::renameat_with(
            CWD,
            self.path(),
            CWD,
            self.path(),
            flags,
        ))
    }

    fn unlink(&mut self) -> Outcome {
        for _ in 0..2 {
            _ = fs::remove_file(self.path());
        }
        shown(fs::remove_file(self.path()))
    }

    fn remove_directory(&mut self) -> Outcome {
        shown(fs::remove_dir(self.path()))
    }

    fn chmod(&mut self) -> Outcome {
        let permissions = Permissions::from_mode(self.mode().as_raw_mode());
        if self.random.bool() {
            shown(fs::set_permissions(self.path(), permissions))
        } else {
            shown(self.file()?.set_permissions(permissions))
        }
    }

    fn chown(&mut self) -> Outcome {
        let uid = self.pick(&[None, Some(4242), Some(0)]);
        let gid = self.pick(&[None, Some(4343)]);
        shown(lchown(self.path(), uid, gid))
    }

    fn umask(&mut self) -> Outcome {
        let mask = Mode::from_raw_mode(self.pick(&[0, 0o002, 0o022, 0o077]));
        Ok(format!("{:?}", rustix::process::umask(mask)))
    }

    fn set_times(&mut self) -> Outcome {
        let since_epoch = Duration::from_nanos(self.random.u64(..1 << 60));
        let file = self.file()?;
        file.set_modified(SystemTime::UNIX_EPOCH + since_epoch)?;
        shown(file.metadata()?.modified())
    }

    fn set_xattr(&mut self) -> Outcome {
        let name = self.pick(&XATTRS);
        let value = vec![self.random.u8(..); self.random.usize(..200)];
        let flags = self.pick(&[XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE]);
        shown(sys::fsetxattr(self.file()?, name, &value, flags))
    }

    fn remove_xattr(&mut self) -> Outcome {
        shown(sys::fremovexattr(self.file()?, self.pick(&XATTRS)))
    }

    fn get_xattrs(&mut self) -> Outcome {
        let file = self.file()?;
        let mut list = [0; 256];
        let length = sys::flistxattr(&file, &mut list)?;
        let mut names: Vec<_> = list[..length].split(|&byte| byte == 0).collect();
        names.retain(|name| name.starts_with(b"user."));
        names.sort();
        let mut found = Vec::new();
        for name in names {
            // Some values do not fit.
            let mut value = [0; 150];
            let read = sys::fgetxattr(&file, name, &mut value);
            let name = name.escape_ascii().to_string();
            found.push((name, read.map(|length| digest(&value[..length]))));
        }
        Ok(format!("{found:?}"))
    }
}
