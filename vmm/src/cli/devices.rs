//! The flags that add devices.

use std::path::PathBuf;

use clap::Args;
use vmm_usernet::{Allow, Publish};

use crate::Error;
use crate::config::{DeviceConfig, ShareConfig, UserNetConfig};

#[derive(Clone)]
struct Disk {
    path: PathBuf,
    read_only: bool,
}

fn parse_disk(text: &str) -> Result<Disk, String> {
    match text
        .strip_suffix(",ro")
        .map_or((text, false), |path| (path, true))
    {
        ("", _) => Err("name a file, such as root.ext4 or data.img,ro".into()),
        (path, read_only) => Ok(Disk {
            path: path.into(),
            read_only,
        }),
    }
}

#[derive(Clone, PartialEq)]
enum Network {
    User,
    Tap(String),
}

fn parse_net(text: &str) -> Result<Network, &'static str> {
    let tap = text
        .strip_prefix("tap=")
        .map(|name| Network::Tap(name.into()));
    tap.or((text == "user").then_some(Network::User))
        .ok_or("write user or tap=NAME")
}

/// The flags that a plain boot and a sandboxed command have in common.
#[derive(Args)]
pub struct AccessArguments {
    /// A network: "user" needs no privileges, and "tap=NAME" is one of the host's TAP devices; may be repeated
    #[arg(long, value_name = "user|tap=NAME", value_parser = parse_net)]
    net: Vec<Network>,
    /// Makes a port of the host lead to one of the guest, under --net user; may be repeated
    #[arg(long, value_name = "[ADDRESS:]HOST_PORT:GUEST_PORT[/udp]")]
    publish: Vec<Publish>,
    /// Opens an address of the host or a private one to the guest, under --net user; may be repeated
    #[arg(long, value_name = "ADDRESS[/PREFIX][:PORT]")]
    allow: Vec<Allow>,
    /// A directory of the host to mount in the guest, read-only without ":rw"; may be repeated
    #[arg(long, value_name = "DIR:GUEST_DIR[:rw]")]
    share: Vec<ShareConfig>,
}

impl AccessArguments {
    pub fn into_config(self) -> Result<DeviceConfig, Error> {
        let mut config = DeviceConfig {
            shares: self.share,
            ..DeviceConfig::default()
        };
        let user_net = UserNetConfig {
            allow: self.allow,
            publish: self.publish,
            resolver: None,
        };
        if self.net.contains(&Network::User) {
            config.user_net = Some(user_net);
        } else if user_net != UserNetConfig::default() {
            return Err(Error::Config(
                "--publish and --allow are settings of the user-mode network; add --net user"
                    .into(),
            ));
        }
        for network in self.net {
            if let Network::Tap(name) = network {
                config.add_tap(name);
            }
        }
        Ok(config)
    }
}

#[derive(Args)]
pub struct DeviceArguments {
    /// A disk image, with ",ro" if the guest may not write to it; may be repeated, and the first is the root
    #[arg(long, value_name = "FILE[,ro]", value_parser = parse_disk)]
    disk: Vec<Disk>,
    #[command(flatten)]
    access: AccessArguments,
    /// A Unix socket to create, through which the host reaches the guest's vsock ports
    #[arg(long, value_name = "PATH")]
    vsock: Option<PathBuf>,
    /// Puts the virtio devices on PCI, in place of MMIO
    #[arg(long)]
    pub enable_pci: bool,
}

impl DeviceArguments {
    pub fn into_config(self) -> Result<DeviceConfig, Error> {
        let mut config = DeviceConfig {
            pci: self.enable_pci,
            ..self.access.into_config()?
        };
        self.disk
            .into_iter()
            .for_each(|disk| config.add_disk(disk.path, disk.read_only));
        self.vsock
            .into_iter()
            .for_each(|path| config.set_vsock(path));
        Ok(config)
    }
}
