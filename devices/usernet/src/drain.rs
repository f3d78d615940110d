//! Ends a network so that what the guest has sent still arrives.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::SendFlags;

/// What has become of the guest when its network ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Guest {
    /// Its programs have ended, and its kernel still sends what they have written.
    Running,
    /// It will send nothing more.
    Gone,
}

/// Ends a network, from any thread.
#[derive(Clone)]
pub struct Drain {
    /// It takes a [`Guest`] as a byte. The network's thread holds the other end while it runs.
    lifeline: Arc<UnixStream>,
}

impl Drain {
    pub(crate) fn new(lifeline: UnixStream) -> Self {
        Self {
            lifeline: Arc::new(lifeline),
        }
    }

    /// Closes the published ports, and has the network end once the host's kernel has all that the
    /// guest has sent, or none of it has moved for a while. Unfinished connections are reset.
    pub fn request(&self, guest: Guest) {
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        // It fails if the network has ended already.
        _ = rustix::net::send(&*self.lifeline, &[guest as u8], flags);
    }

    /// Waits for the network's end, and returns whether that came before `deadline`.
    pub fn wait(&self, deadline: Option<Instant>) -> bool {
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let timeout = left.and_then(|left| Timespec::try_from(left).ok());
            let mut ended = [PollFd::new(&*self.lifeline, PollFlags::IN)];
            match rustix::event::poll(&mut ended, timeout.as_ref()) {
                Err(Errno::INTR) => {}
                outcome => return outcome != Ok(0),
            }
        }
    }
}
