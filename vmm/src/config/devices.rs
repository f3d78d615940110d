//! A machine's virtio devices.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use vmm_machine::spec::{
    BlockSpec, Devices, NetSpec, SavedDevices, ShareSpec, UserNetSpec, VsockSpec,
};

use crate::error::Error;

/// A machine's virtio devices. The default is none. Its serialized form is that of snapshots.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DeviceConfig {
    pub(crate) spec: Devices,
}

impl DeviceConfig {
    /// Adds a disk whose image is locked, and whose flushes reach the host's disk. The first is the
    /// root disk.
    pub fn add_disk(&mut self, path: impl Into<PathBuf>, read_only: bool) {
        let drives = &mut self.spec.drives;
        drives.push(BlockSpec {
            id: format!("disk{}", drives.len()),
            path: path.into(),
            read_only,
            is_root: drives.is_empty(),
            flush: true,
            lock: true,
            ..BlockSpec::default()
        });
    }

    /// Adds a network interface on a TAP device. Its address follows from the device's name, so it
    /// lasts across boots.
    pub fn add_tap(&mut self, name: impl Into<String>) {
        let nets = &mut self.spec.nets;
        nets.push(NetSpec::on_tap(format!("eth{}", nets.len()), name.into()));
    }

    /// Adds the socket device, with the guest at address 3.
    pub fn set_vsock(&mut self, path: impl Into<PathBuf>) {
        let mut vsock = VsockSpec::default();
        vsock.set_socket(path.into());
        self.spec.vsock = Some(vsock);
    }

    /// Adds a directory or a file of the host, which the built-in init mounts at an absolute path
    /// below the guest's root.
    pub fn add_share(
        &mut self,
        directory: impl Into<PathBuf>,
        mount_point: &str,
        writable: bool,
    ) -> Result<(), Error> {
        let share = ShareSpec::new(directory.into(), mount_point, writable)
            .map_err(|error| Error::Config(error.to_string()))?;
        self.spec.shares.push(share);
        Ok(())
    }

    /// Adds the network that needs no privileges. The entries are written as for `--allow` and
    /// `--publish`.
    pub fn set_user_net(&mut self, allow: &[&str], publish: &[&str]) -> Result<(), Error> {
        self.spec.user_net = Some(UserNetSpec {
            allow: parse_entries("allow", allow)?,
            publish: parse_entries("publish", publish)?,
            resolver: None,
        });
        Ok(())
    }
}

fn parse_entries<T>(verb: &str, entries: &[&str]) -> Result<Vec<T>, Error>
where
    T: FromStr<Err: Display>,
{
    let parse = |entry: &&str| {
        let invalid = |advice| Error::Config(format!("cannot {verb} {entry:?}; {advice}"));
        entry.parse().map_err(invalid)
    };
    entries.iter().map(parse).collect()
}

impl Serialize for DeviceConfig {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.spec.to_saved().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for DeviceConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut spec = Devices::from_saved(SavedDevices::deserialize(deserializer)?);
        // The root disk may be listed anywhere, and the guest finds it first.
        spec.drives.sort_by_key(|drive| !drive.is_root);
        Ok(Self { spec })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_library_takes_what_the_flags_take() {
        let mut devices = DeviceConfig::default();
        devices.add_share("a:b", "/src", true).unwrap();
        let flag = crate::cli::parse_share("a:b:/src:rw").unwrap();
        assert_eq!(devices.spec.shares, [flag]);
        devices
            .set_user_net(&["127.0.0.1:5432"], &["8080:80"])
            .unwrap();
        let net = devices.spec.user_net.as_ref().unwrap();
        assert_eq!(net.allow.len(), 1);
        assert_eq!(net.publish[0].host.port(), 8080);
        assert_eq!(net.publish[0].guest_port, 80);

        let before = devices.clone();
        for (directory, mount_point) in [("src", "src"), ("src", "/"), ("", "/src")] {
            assert!(devices.add_share(directory, mount_point, false).is_err());
        }
        let error = devices.set_user_net(&[], &["80"]).unwrap_err();
        assert!(error.to_string().starts_with("cannot publish \"80\""));
        assert_eq!(devices, before);
    }

    #[test]
    fn the_serialized_form_has_its_defaults_and_refuses_a_misspelt_field() {
        let parse = serde_json::from_str::<DeviceConfig>;
        let short = r#"{"hotplug": {"total_size_mib": 256}}"#;
        let long =
            r#"{"hotplug": {"total_size_mib": 256, "block_size_mib": 2, "slot_size_mib": 128}}"#;
        assert_eq!(parse(short).unwrap(), parse(long).unwrap());

        let named = r#"{"vsock": {"vsock_id": "a", "guest_cid": 3, "uds_path": "socket"}}"#;
        assert!(parse(named).unwrap().spec.vsock.is_some());

        let misspelt =
            r#"{"drives": [{"drive_id": "a", "is_root_device": true, "is_readonly": true}]}"#;
        let error = parse(misspelt).unwrap_err();
        assert!(error.to_string().contains("is_readonly"), "{error}");
    }
}
