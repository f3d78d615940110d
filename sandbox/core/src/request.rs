//! What the agent is told to run: the user's wishes, over those of the image.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use rustix::rand::{GetRandomFlags, getrandom};
use vmm_agent::wire::{HOST_NAME, Key};
use vmm_host::{Filesystem, HostError};
use vmm_image::Settings;
use vmm_machine::spec::UserNetSpec;
use vmm_virtio::user_net::spec::Resolver;

use crate::error::Error;
use crate::spec::CommandSpec;

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// More than Linux lets a program's arguments and environment take.
const MAX_SIZE: usize = 8 << 20;
const SEED_SIZE: usize = 32;

/// The agent's request, as [`vmm_agent::wire`] describes it.
pub struct Request {
    bytes: Vec<u8>,
}

impl Request {
    /// The request for a command in a root that has these settings and this filesystem.
    pub fn new(
        command: &CommandSpec,
        image: &Settings,
        filesystem: Filesystem,
    ) -> Result<Self, Error> {
        let mut request = Self { bytes: Vec::new() };
        request.add_arguments(command, image)?;
        request.add_environment(command, image)?;
        request.add_directory(command, image)?;
        request.add_user(command, image)?;
        for volume in &image.volumes {
            request.add(Key::Volume, volume)?;
        }
        if let Some(window) = command.terminal {
            request.add(Key::Rows, window.rows.to_string())?;
            request.add(Key::Columns, window.columns.to_string())?;
        }
        // A journal cannot be replayed on a disk that is read-only.
        let options = match filesystem {
            Filesystem::Ext4 | Filesystem::Xfs => "norecovery",
            _ => "",
        };
        request.add(Key::RootType, filesystem.name())?;
        request.add(Key::RootOptions, options)?;
        Ok(request)
    }

    /// Adds how the host resolves names now, which need not be as when the template was booted.
    pub(crate) fn add_resolver(&mut self, network: &UserNetSpec) -> Result<(), Error> {
        self.add(Key::Resolver, Resolver::of_host(network).guest_file())
    }

    /// The request on the wire, with a fresh seed and the present time.
    pub fn finish(mut self) -> Result<Vec<u8>, Error> {
        let mut seed = [0; SEED_SIZE];
        getrandom(&mut seed, GetRandomFlags::empty())
            .map_err(HostError::of("get random numbers"))?;
        self.add(Key::Seed, seed.map(|byte| format!("{byte:02x}")).concat())?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.add(Key::Time, now.as_nanos().to_string())?;

        let length = u32::try_from(self.bytes.len()).map_err(|_| Error::Unsendable)?;
        Ok([&length.to_le_bytes(), self.bytes.as_slice()].concat())
    }

    fn add(&mut self, key: Key, value: impl AsRef<OsStr>) -> Result<(), Error> {
        let value = value.as_ref().as_bytes();
        if value.contains(&0) || self.bytes.len() + value.len() > MAX_SIZE {
            return Err(Error::Unsendable);
        }
        self.bytes.push(key as u8);
        self.bytes.extend(value);
        self.bytes.push(0);
        Ok(())
    }

    /// As in Docker, the user's entrypoint also drops the image's default arguments.
    fn add_arguments(&mut self, command: &CommandSpec, image: &Settings) -> Result<(), Error> {
        let mut arguments: Vec<&OsStr> = Vec::new();
        match &command.entrypoint {
            Some(program) if program.is_empty() => {}
            Some(program) => arguments.push(program),
            None => {
                arguments.extend(image.entrypoint.iter().flatten().map(OsStr::new));
                if command.arguments.is_empty() {
                    arguments.extend(image.cmd.iter().flatten().map(OsStr::new));
                }
            }
        }
        arguments.extend(command.arguments.iter().map(OsStr::new));
        if arguments.is_empty() {
            return Err(Error::NoCommand);
        }
        for argument in arguments {
            self.add(Key::Argument, argument)?;
        }
        Ok(())
    }

    fn add_environment(&mut self, command: &CommandSpec, image: &Settings) -> Result<(), Error> {
        let mut variables: BTreeMap<&OsStr, &OsStr> = BTreeMap::new();
        variables.insert("PATH".as_ref(), DEFAULT_PATH.as_ref());
        variables.insert("HOSTNAME".as_ref(), HOST_NAME.as_ref());
        for entry in image.env.iter().flatten() {
            if let Some((name, value)) = entry.split_once('=') {
                variables.insert(name.as_ref(), value.as_ref());
            }
        }
        for (name, value) in &command.environment {
            variables.insert(name, value);
        }
        for (name, value) in variables {
            if name.is_empty() || name.as_bytes().contains(&b'=') {
                return Err(Error::VariableName(name.into()));
            }
            self.add(Key::Environment, [name, value].join(OsStr::new("=")))?;
        }
        Ok(())
    }

    fn add_directory(&mut self, command: &CommandSpec, image: &Settings) -> Result<(), Error> {
        let directory = match &command.directory {
            Some(directory) => directory.as_os_str(),
            None => image.working_dir.as_deref().unwrap_or_default().as_ref(),
        };
        if directory.is_empty() {
            return Ok(());
        }
        self.add(Key::Directory, directory)
    }

    fn add_user(&mut self, command: &CommandSpec, image: &Settings) -> Result<(), Error> {
        let name = command.user.as_deref().or(image.user.as_deref());
        let name = name.unwrap_or_default();
        if name.is_empty() {
            return Ok(());
        }
        self.add(Key::User, name)
    }
}
