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
use crate::{Counter, Fault, MalformedState, Model, ModelState, Session, Traffic};

const TAG_SIZE: usize = 36;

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

    /// One for urgent requests, and one for all others.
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
        for queue in 0..self.queue_count().into() {
            while let Some(mut chain) = session.pop(queue)? {
                let written = server::answer(&mut files, &mut chain.readable, &mut chain.writable);
                self.traffic.count(&written);
                session.complete(queue, chain.head, written?)?;
                session.announce();
            }
        }
        Ok(())
    }

    fn reset(&self) {
        self.files.lock().tree.clear();
    }

    fn counters(&self) -> Vec<Counter> {
        vec![
            Counter::read("requests", &self.traffic.requests),
            Counter::read("bytes", &self.traffic.bytes),
            Counter::read("failures", &self.traffic.failures),
        ]
    }

    fn save(&self) -> ModelState {
        ModelState::encode(&saved::State {
            limiters: [],
            share: self.files.lock().tree.save(),
        })
    }

    fn restore(&self, state: &ModelState) -> Result<(), MalformedState> {
        let state: saved::State = state.decode()?;
        self.files.lock().tree.restore(state.share);
        Ok(())
    }
}
