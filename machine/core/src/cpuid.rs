//! The CPUID that each vCPU shows, and whether an engine can keep what a saved guest has seen.

use vmm_engine::Provider;
use vmm_x86::cpuid::{CpuModel, Cpuid, Feature, Preset, Vendor};

use crate::error::Error;
use crate::spec::{CpuSpec, CpuTemplate, CpuidChange};

const PARAVIRTUAL_LEAF: u32 = 0x4000_0001;
/// XSAVE's components after x87 and SSE, whose places the processor chooses.
const EXTENDED_COMPONENTS: std::ops::Range<u32> = 2..64;

/// One table for each vCPU of a machine that boots.
pub fn tables(cpus: &CpuSpec, engine: &dyn Provider) -> Result<Vec<Cpuid>, Error> {
    if let Some(template) = &cpus.template {
        check_capabilities(template, engine)?;
    }
    let mut supported = engine.supported_cpuid(Vendor::host())?;
    let mut model = cpus.model;
    if let Some(preset) = cpus.preset {
        if engine.is_hardware() {
            check_preset(preset, &supported)?;
        }
        supported = preset.mask(&supported);
        model = CpuModel::Host;
    }
    (0..cpus.count)
        .map(|index| table(&supported, model, cpus, index))
        .collect()
}

fn check_preset(preset: Preset, supported: &Cpuid) -> Result<(), Error> {
    let mut missing = Vec::new();
    if preset.vendor() != supported.vendor() {
        missing.push(format!("a processor made by {:?}", preset.vendor()));
    }
    missing.extend(lacking(preset.features(), supported));
    if missing.is_empty() {
        return Ok(());
    }
    Err(Error::Preset {
        name: preset.name(),
        missing: missing.join(", "),
    })
}

/// The names of those of these features that are not on offer.
fn lacking(features: impl IntoIterator<Item = Feature>, offer: &Cpuid) -> Vec<String> {
    let missing = features.into_iter().filter(|&feature| !offer.has(feature));
    missing
        .map(|feature| format!("{feature:?}").to_uppercase())
        .collect()
}

fn check_capabilities(template: &CpuTemplate, engine: &dyn Provider) -> Result<(), Error> {
    for capability in &template.capabilities {
        if capability.required && !engine.has_capability(capability.number) {
            return Err(Error::TemplateCapability(capability.number));
        }
    }
    Ok(())
}

fn table(supported: &Cpuid, model: CpuModel, cpus: &CpuSpec, index: u8) -> Result<Cpuid, Error> {
    let mut table = supported.for_thread(model, index, cpus.count, cpus.smt)?;
    if let Some(template) = &cpus.template {
        for change in &template.cpuid {
            apply(change, &mut table)?;
        }
    }
    Ok(table)
}

fn apply(change: &CpuidChange, table: &mut Cpuid) -> Result<(), Error> {
    let is_present = table.edit(change.leaf, change.subleaf, |registers| {
        for register_change in &change.registers {
            let register = &mut registers[register_change.register as usize];
            let changed = register_change.bits.apply((*register).into());
            *register = (changed & 0xffff_ffff) as u32;
        }
    });
    if !is_present {
        return Err(Error::TemplateLeaf {
            leaf: change.leaf,
            subleaf: change.subleaf,
        });
    }
    Ok(())
}

/// Checks that `engine` can run vCPUs that have seen these tables.
pub fn check_saved(seen: &[Cpuid], cpus: &CpuSpec, engine: &dyn Provider) -> Result<(), Error> {
    let vendor = seen.first().map_or_else(Vendor::host, Cpuid::vendor);
    let supported = engine.supported_cpuid(vendor)?;
    for (index, seen) in (0..cpus.count).zip(seen) {
        let most = table(&supported, CpuModel::Host, cpus, index)?;
        let missing = shortfall(seen, &most);
        if !missing.is_empty() {
            return Err(Error::Shortfall(missing.join(", ")));
        }
    }
    Ok(())
}

/// The names of what a guest has `seen` and an engine does not `offer`.
fn shortfall(seen: &Cpuid, offer: &Cpuid) -> Vec<String> {
    if seen.vendor() != offer.vendor() {
        return vec![format!("a processor made by {:?}", seen.vendor())];
    }
    let features = Feature::ALL.iter().copied();
    let mut missing = lacking(features.filter(|&feature| seen.has(feature)), offer);
    let paravirtual = seen.leaf(PARAVIRTUAL_LEAF, 0)[0] & !offer.leaf(PARAVIRTUAL_LEAF, 0)[0];
    if paravirtual != 0 {
        missing.push(format!("KVM's paravirtual features {paravirtual:#x}"));
    }
    let address_bits = seen.physical_address_bits();
    if address_bits > offer.physical_address_bits() {
        missing.push(format!("{address_bits} physical address bits"));
    }
    let is_moved = |component: u32| {
        let is_used = seen.xcr0_mask() >> component & 1 != 0;
        is_used && seen.xsave_component(component) != offer.xsave_component(component)
    };
    if missing.is_empty() && EXTENDED_COMPONENTS.into_iter().any(is_moved) {
        missing.push("another layout of XSAVE's image".into());
    }
    missing
}
