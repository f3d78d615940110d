//! The `ioctl`s by which a sandbox's agent tells a share what only the guest knows. They work on
//! any file of the share, and give the guest nothing on the host that it lacked.

use rustix::io::{Errno, Result};
use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::{FileSystem, HostSync};
use crate::share::arguments::Arguments;
use crate::share::options::Owner;
use crate::share::protocol::{IoctlIn, IoctlOut};

/// `_IOW('v', 0xe0, NewOwner)`: the monitor's files are to belong to this user.
const HAND_OVER: u32 = 0x4008_76e0;
/// `_IO('v', 0xe1)`: the `sync` that follows need not wait for the host's disk.
const LEAVE: u32 = 0x76e1;

#[derive(FromBytes)]
#[repr(C)]
struct NewOwner {
    uid: U32,
    gid: U32,
}

impl FileSystem {
    pub fn control(&mut self, arguments: &mut Arguments) -> Result<IoctlOut> {
        let request: IoctlIn = arguments.read()?;
        match request.cmd.get() {
            HAND_OVER | LEAVE if self.caller.uid != 0 => return Err(Errno::PERM),
            HAND_OVER => {
                let NewOwner { uid, gid } = arguments.read()?;
                self.owners.hand_share_to(Owner {
                    uid: uid.get(),
                    gid: gid.get(),
                });
            }
            LEAVE => self.host_sync = HostSync::Waived,
            _ => return Err(Errno::NOTTY),
        }
        Ok(IoctlOut::default())
    }
}
