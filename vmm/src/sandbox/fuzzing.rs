//! The host's side of the agent's protocol without a machine, for [`crate::fuzzing`].

use std::fs::File;
use std::os::unix::net::UnixStream;

use super::request::Request;
use super::root::Disk;
use super::{Child, Command, Output};
use crate::Error;

/// The request on the wire, for a command in an image with these settings.
pub fn agent_request(command: &Command, settings: vmm_image::Settings) -> Result<Vec<u8>, Error> {
    let file = File::open("/dev/null").map_err(Error::host("open /dev/null"))?;
    Request::new(
        command,
        &Disk {
            file,
            filesystem: "erofs",
            settings,
        },
    )?
    .finish()
}

/// Collects the output and the status from whoever holds the other ends.
pub fn communicate(
    [control, stdin, stdout, stderr]: [UnixStream; 4],
    input: &[u8],
) -> Result<Output, Error> {
    let (lifeline, _) = UnixStream::pair().map_err(Error::host("create a socket"))?;
    let control = control.into();
    Child {
        stdin,
        stdout,
        stderr,
        control,
        lifeline,
        supervisor: None,
        status: None,
        deadline: None,
    }
    .communicate(input)
}
