//! A share of a single file.
//!
//! Linux can mount only a directory. So the guest gets one that the host does not have, with the
//! file as its only entry, and binds that to its place. The file is the root of the share's tree.

use rustix::fs::FileType;
use rustix::io::{Errno, Result};
use zerocopy::IntoBytes;

use super::answers;
use super::arguments::Arguments;
use super::file_system::FileSystem;
use super::protocol::*;

const NAME: &[u8] = b"file";
/// The guest's number for the file.
const NODE: u64 = 2;

/// Whether a request is for the directory that we make up, and not for the share as a whole.
pub fn is_for_directory(opcode: u32, node: u64) -> bool {
    node == ROOT && !matches!(opcode, INIT | DESTROY | STATFS | SYNCFS)
}

/// The tree's number for a node of the guest's.
pub fn in_tree(node: u64) -> u64 {
    if node == NODE { ROOT } else { node }
}

/// Answers a request to that directory.
pub fn answer(files: &mut FileSystem, opcode: u32, arguments: &mut Arguments) -> Result<Vec<u8>> {
    match opcode {
        LOOKUP if arguments.name()? == NAME => {
            let entry = answers::entry(NODE, &files.attributes(ROOT)?);
            Ok(entry.as_bytes().into())
        }
        LOOKUP => Err(Errno::NOENT),
        GETATTR => {
            let mut answer = AttrOut::default();
            answer.attr.ino = ROOT.into();
            answer.attr.mode = (FileType::Directory.as_raw_mode() | 0o111).into();
            answer.attr.nlink = 2.into();
            Ok(answer.as_bytes().into())
        }
        _ => Err(Errno::ACCESS),
    }
}
