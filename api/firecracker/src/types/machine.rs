//! The machine as a whole.

use std::path::PathBuf;

use super::*;

objects! {
    /// All that has been configured, and the format of a config file.
    #[derive(Default)]
    #[serde(rename_all = "kebab-case")]
    #[allow(missing_docs, reason = "each field's type describes it")]
    pub struct VmConfiguration {
        pub balloon: Option<Balloon>,
        #[serde(default)]
        pub drives: Vec<Drive>,
        pub boot_source: BootSource,
        pub cpu_config: Option<CpuConfig>,
        pub logger: Option<Logger>,
        #[serde(default, deserialize_with = "default_if_null")]
        pub machine_config: MachineConfiguration,
        pub metrics: Option<Metrics>,
        pub mmds_config: Option<MmdsConfig>,
        #[serde(default)]
        pub network_interfaces: Vec<NetworkInterface>,
        pub vsock: Option<Vsock>,
        pub entropy: Option<EntropyDevice>,
        #[serde(default)]
        pub pmem: Vec<Pmem>,
        pub memory_hotplug: Option<MemoryHotplugConfig>,
    }

    /// The kernel to boot.
    #[derive(Default)]
    pub struct BootSource {
        /// A bzImage or an ELF vmlinux.
        pub kernel_image_path: PathBuf,
        /// An initrd.
        pub initrd_path: Option<PathBuf>,
        /// The kernel's command line, in place of the default one.
        pub boot_args: Option<String>,
    }

    /// Processors and memory.
    pub struct MachineConfiguration {
        /// From 1 to 32.
        #[cfg_attr(test, schemars(range(min = 1, max = 32)))]
        pub vcpu_count: u8,
        /// RAM in MiB.
        pub mem_size_mib: u64,
        /// Whether vCPUs pair up as threads of one core. Their number is then 1 or even.
        #[serde(default)]
        pub smt: bool,
        /// An older processor for the guest to see. Without the field, the last one stays.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub cpu_template: Option<StaticCpuTemplate>,
        /// Whether to record which pages are written.
        #[serde(default)]
        pub track_dirty_pages: bool,
        /// What backs RAM.
        #[serde(default)]
        pub huge_pages: HugePages,
    }

    /// Changes to the machine configuration, at least one.
    #[derive(Default)]
    #[allow(missing_docs, reason = "the fields are those of `MachineConfiguration`")]
    pub struct PartialMachineConfiguration {
        #[cfg_attr(test, schemars(range(min = 1, max = 32)))]
        pub vcpu_count: Option<u8>,
        pub mem_size_mib: Option<u64>,
        pub smt: Option<bool>,
        pub cpu_template: Option<StaticCpuTemplate>,
        pub track_dirty_pages: Option<bool>,
        pub huge_pages: Option<HugePages>,
    }
}

choices! {
    /// Firecracker's built-in CPU templates.
    pub enum StaticCpuTemplate { C3, T2, T2S, T2CL, T2A, V1N1, None }

    /// Small pages, transparent huge pages, or 2 MiB pages from hugetlbfs.
    #[derive(Default)]
    pub enum HugePages {
        #[default]
        None,
        Transparent,
        #[serde(rename = "2M")]
        Hugetlbfs2M,
    }
}

impl Default for MachineConfiguration {
    fn default() -> Self {
        Self {
            vcpu_count: 1,
            mem_size_mib: 128,
            smt: false,
            cpu_template: None,
            track_dirty_pages: false,
            huge_pages: HugePages::None,
        }
    }
}

fn default_if_null<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<MachineConfiguration, D::Error> {
    serde::Deserialize::deserialize(deserializer).map(Option::unwrap_or_default)
}
