//! Writes the file that tells the init what to set up.

use std::io::{self, IsTerminal};

use vmm_init::settings::{self, Key};
use vmm_virtio::GuestNeeds;

use super::cpio::Archive;
use crate::cmdline::Cmdline;
use crate::error::Error;
use crate::spec::ShellSettings;

const MAX_TERMINAL_TYPE: usize = 63;

#[derive(Default)]
pub struct SettingsFile(Vec<u8>);

impl SettingsFile {
    pub fn add(&mut self, key: Key, value: &str) {
        self.0.push(key as u8);
        self.0.extend(value.bytes().filter(|&byte| byte != 0));
        self.0.push(0);
    }

    /// With an initramfs, the kernel leaves its parameters about the root to the init.
    pub fn describe_root(&mut self, cmdline: &Cmdline) {
        for (key, parameter) in [
            (Key::Root, "root"),
            (Key::RootType, "rootfstype"),
            (Key::RootOptions, "rootflags"),
            (Key::Init, "init"),
        ] {
            if let Some(value) = cmdline.value(parameter) {
                self.add(key, value);
            }
        }
        if cmdline.last_of(&["ro", "rw"]) != Some("rw") {
            self.add(Key::ReadOnly, "");
        }
    }

    pub fn describe_console(&mut self, shell: &ShellSettings) {
        let terminal_type = match &shell.terminal_type {
            Some(name) if name.len() <= MAX_TERMINAL_TYPE && io::stdin().is_terminal() => name,
            _ => "linux",
        };
        self.add(Key::Environment, &format!("TERM={terminal_type}"));
        self.add(Key::Environment, "HOME=/root");
        self.add(Key::Environment, "PATH=/sbin:/bin:/usr/sbin:/usr/bin");
        if let Ok(size) = rustix::termios::tcgetwinsize(io::stdin()) {
            self.add(Key::Rows, &size.ws_row.to_string());
            self.add(Key::Columns, &size.ws_col.to_string());
        } else {
            self.add(Key::Piped, "");
        }
    }

    pub fn describe_devices(&mut self, needs: &GuestNeeds) {
        if let Some(network) = &needs.network {
            self.add(Key::Interface, &network.interface);
            self.add(Key::Address, &network.address.to_string());
            self.add(Key::Netmask, &network.netmask.to_string());
            self.add(Key::Gateway, &network.gateway.to_string());
            self.add(Key::AddressV6, &network.address_v6.to_string());
            self.add(Key::PrefixV6, &network.prefix_v6.to_string());
            self.add(Key::GatewayV6, &network.gateway_v6.to_string());
            self.add(Key::Resolver, &network.resolver_file);
        }
        for mount in &needs.mounts {
            self.add(Key::ShareTag, &mount.tag);
            self.add(Key::ShareMountPoint, &mount.mount_point);
            if mount.read_only {
                self.add(Key::ShareReadOnly, &mount.tag);
            }
            if mount.is_file {
                self.add(Key::ShareOfFile, &mount.tag);
            }
        }
    }

    pub fn add_to(self, archive: &mut Archive) -> Result<(), Error> {
        if self.0.len() > settings::MAX_SIZE {
            return Err(Error::SettingsTooLong);
        }
        archive.file(&settings::PATH.to_string_lossy(), 0o644, &self.0);
        Ok(())
    }
}
