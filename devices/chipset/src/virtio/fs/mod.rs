//! The file system device (5.11): a directory of the host, served by FUSE requests on the device's own thread.

mod protocol;
mod server;
mod tree;

use std::io;
use std::path::Path;

use parking_lot::Mutex;
use virtio_bindings::virtio_ids::VIRTIO_ID_FS;

use self::server::Server;
use super::{Fault, Model, Session, Traffic};
use crate::bus::write_image;
use crate::saved;

const TAG_SIZE: usize = 36;

/// How a directory is shared.
#[derive(Clone, Debug, Default)]
pub struct ShareOptions {
    /// The name that the guest mounts, of which it sees 36 bytes.
    pub tag: String,
    /// Whether the guest may change anything, however it mounts the share.
    pub writable: bool,
    /// The user and group that the monitor's own files have in the guest.
    pub owner: (u32, u32),
}

/// A shared directory.
pub struct Share {
    tag: String,
    directory: std::fs::File,
    writable: bool,
    server: Mutex<Server>,
    /// Requests so far, with the bytes of their answers.
    pub traffic: Traffic,
}

impl Share {
    /// Opens the directory.
    pub fn open(directory: &Path, options: ShareOptions) -> io::Result<Self> {
        Ok(Self {
            server: Mutex::new(Server::new(directory, &options)?),
            directory: std::fs::File::open(directory)?,
            writable: options.writable,
            tag: options.tag,
            traffic: Traffic::default(),
        })
    }
}

impl Model for Share {
    fn kind(&self) -> u32 {
        VIRTIO_ID_FS
    }

    fn name(&self) -> &'static str {
        "fs"
    }

    fn role(&self) -> vmm_confine::Role<'_> {
        vmm_confine::Role::Share {
            directory: std::os::fd::AsFd::as_fd(&self.directory),
            writable: self.writable,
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
        [&tag[..], &1u32.to_le_bytes()].concat()
    }

    fn serve(&self, session: &mut Session) -> Result<(), Fault> {
        let mut server = self.server.lock();
        for queue in 0..self.queue_count().into() {
            while let Some(mut chain) = session.pop(queue)? {
                let written = server.answer(&mut chain.readable, &mut chain.writable);
                self.traffic.count(&written);
                session.complete(queue, chain.head, written?)?;
                session.announce();
            }
        }
        Ok(())
    }

    fn reset(&self) {
        self.server.lock().tree.clear();
    }

    fn save(&self) -> saved::Model {
        saved::Model {
            share: Some(self.server.lock().tree.save()),
            ..saved::Model::default()
        }
    }

    fn restore(&self, state: &saved::Model) {
        if let Some(state) = &state.share {
            self.server.lock().tree.restore(state);
        }
    }
}
