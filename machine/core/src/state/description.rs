//! Converts between a machine's spec and the description that a state file holds.

use vmm_boot::ResetRules;

use super::format::{self, Hex, MetadataVersion};
use super::template::CpuTemplate;
use crate::spec::{
    Boot, CpuSpec, Devices, HugePages, KernelSpec, MachineSpec, MemorySpec, MetadataSpec, Preset,
};

pub fn freeze(
    spec: &MachineSpec,
    rom: Option<Vec<u8>>,
    reset_rules: ResetRules,
) -> format::Machine {
    let kernel = match &spec.boot {
        Boot::Kernel(kernel) => kernel.clone(),
        Boot::Firmware(path) => KernelSpec {
            path: path.clone(),
            ..KernelSpec::default()
        },
    };
    format::Machine {
        image: kernel.path,
        initrds: kernel.initrds,
        cmdline: kernel.cmdline,
        rom: rom.map(Hex),
        reset_rules: format::ResetRules {
            triple_fault_resets: reset_rules.triple_fault_resets,
            warm_means_panic: reset_rules.warm_means_panic,
        },
        memory: spec.memory.size,
        huge_pages: match spec.memory.huge_pages {
            HugePages::None => format::HugePages::None,
            HugePages::Transparent => format::HugePages::Transparent,
            HugePages::Hugetlbfs2M => format::HugePages::Hugetlbfs2M,
        },
        smt: spec.cpus.smt,
        cpu: spec.cpus.model.to_string(),
        cpu_preset: spec.cpus.preset.map(|preset| preset.name().into()),
        cpu_template: CpuTemplate::freeze(spec.cpus.template.as_ref()),
        test_devices: spec.test_devices,
        devices: spec.devices.to_saved(),
        metadata: spec.metadata.as_ref().map(freeze_metadata),
    }
}

/// Whatever the file holds goes into the spec, whose check then refuses what makes no sense.
pub fn thaw(saved: &format::Machine, vcpu_count: usize) -> MachineSpec {
    let boot = match saved.rom {
        Some(_) => Boot::Firmware(saved.image.clone()),
        None => Boot::Kernel(KernelSpec {
            path: saved.image.clone(),
            initrds: saved.initrds.clone(),
            cmdline: saved.cmdline.clone(),
            ..KernelSpec::default()
        }),
    };
    MachineSpec {
        memory: MemorySpec {
            size: saved.memory,
            huge_pages: match saved.huge_pages {
                format::HugePages::None => HugePages::None,
                format::HugePages::Transparent => HugePages::Transparent,
                format::HugePages::Hugetlbfs2M => HugePages::Hugetlbfs2M,
            },
            track_dirty_pages: false,
        },
        cpus: CpuSpec {
            count: vcpu_count.try_into().unwrap_or(u8::MAX),
            smt: saved.smt,
            // The vCPUs have their CPUID with them, so the name only informs.
            model: saved.cpu.parse().unwrap_or_default(),
            preset: saved.cpu_preset.as_deref().and_then(thaw_preset),
            template: saved.cpu_template.thaw(),
        },
        devices: Devices::from_saved(saved.devices.clone()),
        metadata: saved.metadata.as_ref().map(thaw_metadata),
        test_devices: saved.test_devices,
        ..MachineSpec::new(boot)
    }
}

fn thaw_preset(name: &str) -> Option<Preset> {
    Preset::ALL.into_iter().find(|preset| preset.name() == name)
}

fn freeze_metadata(spec: &MetadataSpec) -> format::Metadata {
    format::Metadata {
        version: match spec.needs_token {
            true => MetadataVersion::V2,
            false => MetadataVersion::V1,
        },
        network_interfaces: spec.interfaces.clone(),
        ipv4_address: Some(spec.address),
        imds_compat: spec.always_text,
    }
}

fn thaw_metadata(saved: &format::Metadata) -> MetadataSpec {
    MetadataSpec {
        interfaces: saved.network_interfaces.clone(),
        address: saved.ipv4_address.unwrap_or(MetadataSpec::DEFAULT_ADDRESS),
        needs_token: saved.version == MetadataVersion::V2,
        always_text: saved.imds_compat,
    }
}
