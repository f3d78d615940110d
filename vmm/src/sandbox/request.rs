//! What the agent is told to run: the user's wishes, over those of the image.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use vmm_guest::settings::Key;

use super::Command;
use super::root::Disk;
use crate::Error;

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// More than Linux lets a program's arguments and environment take.
const MAX_SIZE: usize = 8 << 20;

pub struct Request {
    bytes: Vec<u8>,
    /// The user and the group, as far as they are given as numbers.
    pub owner: (u32, u32),
}

impl Request {
    fn add(&mut self, key: Key, value: impl AsRef<OsStr>) -> Result<(), Error> {
        let value = value.as_ref();
        if value.as_bytes().contains(&0) || self.bytes.len() + value.len() > MAX_SIZE {
            return Err(Error::Config(
                "the command's arguments and variables have a NUL, or exceed 8 MiB".into(),
            ));
        }
        self.bytes
            .extend([&[key as u8], value.as_bytes(), &[0]].concat());
        Ok(())
    }

    pub fn new(command: &Command, root: &Disk) -> Result<Self, Error> {
        fn words(list: &Option<Vec<String>>) -> Vec<&OsStr> {
            list.iter().flatten().map(OsStr::new).collect()
        }
        let (image, mut request) = (
            &root.settings,
            Self {
                bytes: Vec::new(),
                owner: (0, 0),
            },
        );
        let own: Vec<&OsStr> = command.arguments.iter().map(AsRef::as_ref).collect();
        let arguments = match command.entrypoint.as_deref() {
            Some(program) => [program]
                .into_iter()
                .filter(|program| !program.is_empty())
                .chain(own)
                .collect(),
            None => [
                words(&image.entrypoint),
                if own.is_empty() {
                    words(&image.cmd)
                } else {
                    own
                },
            ]
            .concat(),
        };
        if arguments.is_empty() {
            return Err(Error::Config(
                "there is no command to run; put one after --".into(),
            ));
        }
        arguments
            .into_iter()
            .try_for_each(|argument| request.add(Key::Argument, argument))?;

        let of_image = image
            .env
            .iter()
            .flatten()
            .filter_map(|entry| entry.split_once('='));
        let defaults = [("PATH", DEFAULT_PATH)]
            .into_iter()
            .chain(of_image)
            .map(|(name, value)| (name.as_ref(), value.as_ref()));
        let own = command
            .environment
            .iter()
            .map(|(name, value)| (&**name, &**value));
        for (name, value) in defaults.chain(own).collect::<BTreeMap<&OsStr, &OsStr>>() {
            if name.is_empty() || name.as_bytes().contains(&b'=') {
                return Err(Error::Config(format!(
                    "{name:?} cannot be the name of a variable"
                )));
            }
            request.add(Key::Environment, [name, value].join(OsStr::new("=")))?;
        }

        let directory = command
            .directory
            .as_deref()
            .map(AsRef::as_ref)
            .or(image.working_dir.as_deref().map(OsStr::new));
        directory
            .filter(|it| !it.is_empty())
            .map(|directory| request.add(Key::Directory, directory))
            .transpose()?;
        if let Some(user) = command
            .user
            .as_ref()
            .or(image.user.as_ref())
            .filter(|user| !user.is_empty())
        {
            request.add(Key::User, user)?;
            let (user, group) = user.split_once(':').unwrap_or((user, ""));
            request.owner = (user.parse().unwrap_or(0), group.parse().unwrap_or(0));
        }
        if let Some((rows, columns)) = command.terminal {
            request
                .add(Key::Rows, rows.to_string())
                .and(request.add(Key::Columns, columns.to_string()))?;
        }
        request.add(Key::RootType, root.filesystem)?;
        // A journal cannot be replayed on a disk that is read-only.
        request.add(
            Key::RootOptions,
            if matches!(root.filesystem, "ext4" | "xfs") {
                "norecovery"
            } else {
                ""
            },
        )?;
        Ok(request)
    }

    /// The request on the wire, with a fresh seed and the present time.
    pub fn finish(mut self) -> Result<Vec<u8>, Error> {
        let mut seed = [0; 32];
        let filled = rustix::rand::getrandom(&mut seed, rustix::rand::GetRandomFlags::empty());
        filled.map_err(Error::host("get random numbers"))?;
        self.add(Key::Seed, seed.map(|byte| format!("{byte:02x}")).concat())?;
        self.add(
            Key::Time,
            SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_nanos()
                .to_string(),
        )?;
        let length = u32::try_from(self.bytes.len())
            .map_err(io::Error::other)
            .map_err(Error::host("send the command"))?;
        Ok([&length.to_le_bytes(), &self.bytes[..]].concat())
    }
}
