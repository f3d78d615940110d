//! The flags that add devices.

use std::path::PathBuf;

use clap::Args;

use crate::config::{DeviceConfig, ShareConfig};

#[derive(Clone)]
struct Disk {
    path: PathBuf,
    read_only: bool,
}

fn parse_disk(text: &str) -> Result<Disk, String> {
    match text.strip_suffix(",ro").map_or((text, false), |path| (path, true)) {
        ("", _) => Err("name a file, such as root.ext4 or data.img,ro".into()),
        (path, read_only) => Ok(Disk { path: path.into(), read_only }),
    }
}

fn parse_net(text: &str) -> Result<String, String> {
    text.strip_prefix("tap=").map(String::from).ok_or("write tap=NAME".into())
}

#[derive(Args)]
pub struct DeviceArguments {
    /// A disk image, with ",ro" if the guest may not write to it; may be repeated, and the first is the root
    #[arg(long, value_name = "FILE[,ro]", value_parser = parse_disk)]
    disk: Vec<Disk>,
    /// A network interface on one of the host's TAP devices; may be repeated
    #[arg(long, value_name = "tap=NAME", value_parser = parse_net)]
    net: Vec<String>,
    /// A Unix socket to create, through which the host reaches the guest's vsock ports
    #[arg(long, value_name = "PATH")]
    vsock: Option<PathBuf>,
    /// A directory of the host to mount in the guest, read-only without ":rw"; may be repeated
    #[arg(long, value_name = "DIR:GUEST_DIR[:rw]")]
    share: Vec<ShareConfig>,
    /// Puts the virtio devices on PCI, in place of MMIO
    #[arg(long)]
    pub enable_pci: bool,
}

impl DeviceArguments {
    pub fn into_config(self) -> DeviceConfig {
        let mut config = DeviceConfig { pci: self.enable_pci, shares: self.share, ..DeviceConfig::default() };
        self.disk.into_iter().for_each(|disk| config.add_disk(disk.path, disk.read_only));
        self.net.into_iter().for_each(|name| config.add_tap(name));
        self.vsock.into_iter().for_each(|path| config.set_vsock(path));
        config
    }
}
