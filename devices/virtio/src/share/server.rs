//! Takes a FUSE request apart, has it carried out, and writes its answer.

use rustix::fs::AtFlags;
use rustix::io::{Errno, Result};
use vmm_chipset::low_u32;
use zerocopy::{Immutable, IntoBytes};

use super::answers;
use super::arguments::Arguments;
use super::file_system::FileSystem;
use super::protocol::*;
use crate::{Buffers, Fault};

/// Enough for a name and a link's target, or for a page of nodes to forget.
const MAX_ARGUMENTS: usize = 8192;
const OUT_HEADER_SIZE: usize = size_of::<OutHeader>();
/// What a read-only share refuses.
const CHANGING: [u32; 12] = [
    SETATTR, SYMLINK, MKNOD, MKDIR, UNLINK, RMDIR, RENAME, LINK, WRITE, CREATE, FALLOCATE, RENAME2,
];

/// What follows an answer's header, unless it has gone straight to the guest's buffers.
type Body = Vec<u8>;

fn body(answer: impl IntoBytes + Immutable) -> Body {
    answer.as_bytes().to_vec()
}

fn no_body((): ()) -> Body {
    Body::new()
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
    // The data of a WRITE stays in the guest's memory.
    let most = if opcode == WRITE {
        WRITE_IN_SIZE
    } else {
        MAX_ARGUMENTS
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
    node: u64,
    arguments: &mut Arguments,
    data: &mut Buffers,
    reply: &mut Buffers,
) -> Result<Body> {
    if !files.is_writable() && CHANGING.contains(&opcode) {
        return Err(Errno::ROFS);
    }
    match opcode {
        INIT => answers::init(&arguments.read()?).map(body),
        DESTROY => {
            files.tree.clear();
            Ok(Body::new())
        }
        STATFS => files.describe().map(body),

        LOOKUP => files.look_up(node, arguments.name()?).map(body),
        FORGET => {
            let request: ForgetIn = arguments.read()?;
            files.tree.forget(node, request.nlookup.get());
            Ok(Body::new())
        }
        BATCH_FORGET => {
            let request: BatchForgetIn = arguments.read()?;
            for _ in 0..request.count.get() {
                let one: ForgetOne = arguments.read()?;
                files.tree.forget(one.nodeid.get(), one.nlookup.get());
            }
            Ok(Body::new())
        }
        GETATTR => files.attributes(node).map(body),
        SETATTR => files.set_attributes(node, &arguments.read()?).map(body),
        READLINK => files.read_link(node),

        SYMLINK => {
            let name = arguments.name()?;
            let target = arguments.string()?;
            files.make_symlink(node, name, target).map(body)
        }
        MKDIR => {
            let request: MkdirIn = arguments.read()?;
            files
                .make_directory(node, arguments.name()?, request.mode.get())
                .map(body)
        }
        MKNOD => {
            let request: MknodIn = arguments.read()?;
            files
                .make_node(node, arguments.name()?, request.mode.get())
                .map(body)
        }
        LINK => {
            let request: LinkIn = arguments.read()?;
            files
                .link(node, arguments.name()?, request.oldnodeid.get())
                .map(body)
        }
        CREATE => {
            let request: CreateIn = arguments.read()?;
            let (entry, opened) = files.create(node, arguments.name()?, &request)?;
            Ok([entry.as_bytes(), opened.as_bytes()].concat())
        }
        UNLINK => files
            .remove(node, arguments.name()?, AtFlags::empty())
            .map(no_body),
        RMDIR => files
            .remove(node, arguments.name()?, AtFlags::REMOVEDIR)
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
        READDIR => files.read_directory(node, &arguments.read()?),
        FALLOCATE => files.allocate(node, &arguments.read()?).map(no_body),
        FSYNC | FSYNCDIR => files.sync(node, &arguments.read()?).map(no_body),
        RELEASE | RELEASEDIR => {
            let request: HandleIn = arguments.read()?;
            files.tree.release(node, request.fh.get());
            Ok(Body::new())
        }

        // The guest then does without, or keeps locks to itself.
        _ => Err(Errno::NOSYS),
    }
}

fn rename(
    files: &mut FileSystem,
    old_parent: u64,
    new_parent: u64,
    flags: u32,
    names: &mut Arguments,
) -> Result<Body> {
    let old_name = names.name()?;
    let new_name = names.name()?;
    files
        .rename(old_parent, old_name, new_parent, new_name, flags)
        .map(no_body)
}
