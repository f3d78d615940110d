//! Takes a FUSE request apart, has it carried out, and writes its answer.

use rustix::fs::AtFlags;
use rustix::io::{Errno, Result};
use vmm_chipset::low_u32;
use zerocopy::{Immutable, IntoBytes};

use super::arguments::Arguments;
use super::file_system::{FileSystem, Listing, XATTR_SIZE_MAX};
use super::protocol::*;
use super::tree::Location;
use super::{answers, lone_file};
use crate::{Buffers, Fault};

/// Enough for a name and a link's target, or for a page of nodes to forget.
const MAX_ARGUMENTS: usize = 8192;
const OUT_HEADER_SIZE: usize = size_of::<OutHeader>();
/// What a read-only share refuses.
const CHANGING: [u32; 16] = [
    SETATTR,
    SYMLINK,
    MKNOD,
    MKDIR,
    UNLINK,
    RMDIR,
    RENAME,
    LINK,
    WRITE,
    SETXATTR,
    REMOVEXATTR,
    CREATE,
    FALLOCATE,
    RENAME2,
    COPY_FILE_RANGE,
    TMPFILE,
];

/// What follows an answer's header, unless it has gone straight to the guest's buffers.
type Body = Vec<u8>;

fn body(answer: impl IntoBytes + Immutable) -> Body {
    answer.as_bytes().to_vec()
}

fn no_body((): ()) -> Body {
    Body::new()
}

fn created((entry, opened): (EntryOut, OpenOut)) -> Body {
    [entry.as_bytes(), opened.as_bytes()].concat()
}

/// Serves one request, and returns the size of its answer.
pub fn answer(
    files: &mut FileSystem,
    request: &mut Buffers,
    reply: &mut Buffers,
) -> std::result::Result<usize, Fault> {
    let header: InHeader = request.read()?;
    let opcode = header.opcode.get();
    let node = header.nodeid.get();
    files.begin_request(&header);
    let most = match opcode {
        // The data stays in the guest's memory.
        WRITE => size_of::<WriteIn>(),
        SETXATTR => MAX_ARGUMENTS + XATTR_SIZE_MAX,
        _ => MAX_ARGUMENTS,
    };
    let mut arguments = vec![0; request.len().min(most)];
    request.read_into(&mut arguments)?;
    let arguments = &mut Arguments(&arguments);

    let mut header_room = reply.take(OUT_HEADER_SIZE);
    let room = reply.len();
    let outcome = execute(files, opcode, node, arguments, request, reply);
    // The requests to forget have no answer.
    if header_room.is_empty() {
        return Ok(0);
    }

    let mut size = OUT_HEADER_SIZE;
    let mut error = 0;
    match outcome {
        Ok(body) => {
            reply.write(&body)?;
            size += room - reply.len();
        }
        Err(errno) => error = -errno.raw_os_error(),
    }
    let reply_header = OutHeader {
        len: low_u32(size as u64).into(),
        error: error.into(),
        unique: header.unique,
    };
    header_room.write(reply_header.as_bytes())?;
    Ok(size)
}

/// `data` is what follows the arguments, and `reply` what follows the answer's header.
fn execute(
    files: &mut FileSystem,
    opcode: u32,
    mut node: u64,
    arguments: &mut Arguments,
    data: &mut Buffers,
    reply: &mut Buffers,
) -> Result<Body> {
    if CHANGING.contains(&opcode) {
        if !files.is_writable() {
            return Err(Errno::ROFS);
        }
        files.note_change();
    }
    if files.is_lone_file() {
        if lone_file::is_for_directory(opcode, node) {
            return lone_file::answer(files, opcode, arguments);
        }
        node = lone_file::in_tree(node);
    }
    match opcode {
        INIT => files.mount(arguments).map(body),
        DESTROY => {
            files.unmount();
            Ok(Body::new())
        }
        STATFS => files.describe(node).map(body),
        SYNCFS => files.sync_all().map(no_body),
        IOCTL => files.control(arguments).map(body),

        LOOKUP => files.look_up(named(node, arguments)?).map(body),
        FORGET => {
            let request: ForgetIn = arguments.read()?;
            files.forget(node, request.nlookup.get());
            Ok(Body::new())
        }
        BATCH_FORGET => {
            let request: BatchForgetIn = arguments.read()?;
            for _ in 0..request.count.get() {
                let one: ForgetOne = arguments.read()?;
                files.forget(one.nodeid.get(), one.nlookup.get());
            }
            Ok(Body::new())
        }
        GETATTR => Ok(body(answers::attributes(&files.attributes(node)?))),
        STATX => {
            let attributes = files.attributes(node)?;
            Ok(body(answers::attributes_with_birth(&attributes)))
        }
        SETATTR => {
            let attributes = files.set_attributes(node, &arguments.read()?)?;
            Ok(body(answers::attributes(&attributes)))
        }
        READLINK => files.read_link(node),

        GETXATTR => {
            let request = arguments.read()?;
            let value = files.xattr(node, arguments.string()?)?;
            answers::value_or_its_size(&request, value)
        }
        LISTXATTR => answers::value_or_its_size(&arguments.read()?, files.xattr_names(node)?),
        SETXATTR => {
            let SetxattrIn { size, flags } = arguments.read()?;
            let name = arguments.string()?;
            let value = arguments.bytes(size.get() as usize)?;
            files.set_xattr(node, name, value, flags.get()).map(no_body)
        }
        REMOVEXATTR => files.remove_xattr(node, arguments.string()?).map(no_body),

        SYMLINK => {
            let location = named(node, arguments)?;
            files.make_symlink(location, arguments.string()?).map(body)
        }
        MKDIR => {
            let request = arguments.read()?;
            let location = named(node, arguments)?;
            files.make_directory(location, &request).map(body)
        }
        MKNOD => {
            let request = arguments.read()?;
            files.make_node(named(node, arguments)?, &request).map(body)
        }
        LINK => {
            let LinkIn { oldnodeid } = arguments.read()?;
            let location = named(node, arguments)?;
            files.link(location, oldnodeid.get()).map(body)
        }
        CREATE => {
            let request = arguments.read()?;
            files.create(named(node, arguments)?, &request).map(created)
        }
        TMPFILE => files.create_nameless(node, &arguments.read()?).map(created),
        UNLINK => files
            .remove(named(node, arguments)?, AtFlags::empty())
            .map(no_body),
        RMDIR => files
            .remove(named(node, arguments)?, AtFlags::REMOVEDIR)
            .map(no_body),
        RENAME => {
            let RenameIn { newdir } = arguments.read()?;
            rename(files, node, newdir.get(), 0, arguments)
        }
        RENAME2 => {
            let Rename2In { newdir, flags, .. } = arguments.read()?;
            rename(files, node, newdir.get(), flags.get(), arguments)
        }

        OPEN | OPENDIR => files.open(node, &arguments.read()?).map(body),
        READ => files.read(node, &arguments.read()?, reply).map(no_body),
        WRITE => files.write(node, &arguments.read()?, data).map(body),
        READDIR => files.list(node, &arguments.read()?, Listing::Names),
        READDIRPLUS => files.list(node, &arguments.read()?, Listing::Entries),
        LSEEK => files.seek(node, &arguments.read()?).map(body),
        FALLOCATE => files.allocate(node, &arguments.read()?).map(no_body),
        // The guest then copies within the file by itself.
        COPY_FILE_RANGE if files.is_lone_file() => Err(Errno::NOSYS),
        COPY_FILE_RANGE => files.copy(node, &arguments.read()?).map(body),
        FSYNC | FSYNCDIR => files.sync(node, &arguments.read()?).map(no_body),
        RELEASE | RELEASEDIR => {
            files.release(node, &arguments.read()?);
            Ok(Body::new())
        }

        // The guest then does without, or keeps locks to itself.
        _ => Err(Errno::NOSYS),
    }
}

/// The next name, in the directory `parent`.
fn named<'a>(parent: u64, arguments: &mut Arguments<'a>) -> Result<Location<'a>> {
    let name = arguments.name()?;
    Ok(Location { parent, name })
}

fn rename(
    files: &mut FileSystem,
    old_parent: u64,
    new_parent: u64,
    flags: u32,
    names: &mut Arguments,
) -> Result<Body> {
    let old = named(old_parent, names)?;
    let new = named(new_parent, names)?;
    files.rename(old, new, flags).map(no_body)
}
