//! What the device does with its queues.

use std::io;
use std::os::fd::AsFd;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_FS;
use vmm_chipset::bus::write_image;
use vmm_confine::Role;
use zerocopy::little_endian::U32;
use zerocopy::{Immutable, IntoBytes};

use super::directory::Directory;
use super::file_system::FileSystem;
use super::options::ShareOptions;
use super::{role, saved, server};
use crate::queue::Chain;
use crate::{Counter, Fault, MalformedState, Model, ModelState, Session, Traffic};

const TAG_SIZE: usize = 36;
const URGENT_QUEUE: usize = 0;
const REQUEST_QUEUE: usize = 1;

/// `struct virtio_fs_config`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Config {
    tag: [u8; TAG_SIZE],
    num_request_queues: U32,
}

/// A shared directory.
pub struct Share {
    tag: String,
    directory: Directory,
    writable: bool,
    files: Mutex<FileSystem>,
    /// Requests so far, with the bytes of their answers.
    pub traffic: Traffic,
}

impl Share {
    /// A device that serves a directory. It fails on a host without `openat2`.
    pub fn new(directory: Directory, options: ShareOptions) -> io::Result<Self> {
        Ok(Self {
            files: Mutex::new(FileSystem::new(&directory, &options)?),
            directory,
            writable: options.writable,
            tag: options.tag,
            traffic: Traffic::default(),
        })
    }
}

/// The next request, with its queue. The urgent ones go first: they forget nodes, which frees the
/// space of removed files.
fn next_request<'m>(session: &mut Session<'m>) -> Result<Option<(usize, Chain<'m>)>, Fault> {
    for queue in [URGENT_QUEUE, REQUEST_QUEUE] {
        if let Some(chain) = session.pop(queue)? {
            return Ok(Some((queue, chain)));
        }
    }
    Ok(None)
}

impl Model for Share {
    fn device_id(&self) -> u32 {
        VIRTIO_ID_FS
    }

    fn name(&self) -> &'static str {
        "fs"
    }

    fn role(&self) -> Role<'_> {
        if self.writable {
            role::writable(self.directory.as_fd())
        } else {
            role::read_only(self.directory.as_fd())
        }
    }

    fn features(&self) -> u64 {
        0
    }

    fn queue_count(&self) -> u8 {
        2
    }

    fn config(&self) -> Vec<u8> {
        let mut tag = [0; TAG_SIZE];
        write_image(&mut tag, 0, self.tag.as_bytes());
        let config = Config {
            tag,
            num_request_queues: U32::new(1),
        };
        config.as_bytes().to_vec()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        let mut files = self.files.lock();
        while let Some((queue, mut chain)) = next_request(session)? {
            let written = server::answer(&mut files, &mut chain.readable, &mut chain.writable);
            self.traffic.count(&written);
            session.complete(queue, chain.head, written?)?;
            session.announce();
        }
        Ok(())
    }

    fn reset(&self) {
        self.files.lock().unmount();
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("requests", &self.traffic.requests),
            Counter::read("bytes", &self.traffic.bytes),
            Counter::read("failures", &self.traffic.failures),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&self.files.lock().save())
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        self.files.lock().restore(state);
        Ok(())
    }
}
