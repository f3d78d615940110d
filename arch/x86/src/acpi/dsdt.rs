//! The namespace: the devices that the guest cannot probe for.

use std::ops::Range;

use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Device, EISAName, IO, Interrupt, Memory32Fixed, Method,
    Name, Notify, Package, PackageBuilder, Path, ResourceTemplate, Scope,
};
use acpi_tables::{Aml, AmlSink};

use super::{GENERATION_GPE, GENERATION_ID, Platform, SLEEP_TYPE_OFF, irq, port};
use crate::layout;

/// AML that is encoded already.
struct Encoded(Vec<u8>);

impl Aml for Encoded {
    fn to_aml_bytes(&self, sink: &mut dyn AmlSink) {
        sink.vec(&self.0);
    }
}

fn name(path: &str, value: &dyn Aml) -> Name {
    Name::new(path.into(), value)
}

fn resources(list: Vec<&dyn Aml>) -> Name {
    name("_CRS", &ResourceTemplate::new(list))
}

fn ports(first: u16, count: u8) -> IO {
    IO::new(first, first, 1, count)
}

/// The short descriptor of an ISA interrupt (6.4.2.1).
fn isa_interrupt(line: u8) -> Encoded {
    let [low, high] = (1u16 << line).to_le_bytes();
    Encoded(vec![0x22, low, high])
}

fn window(range: Range<u64>) -> AddressSpace<u64> {
    AddressSpace::new_memory(
        AddressSpaceCacheable::NotCacheable,
        true,
        range.start,
        range.end - 1,
        None,
    )
}

pub fn build(platform: &Platform) -> Vec<u8> {
    let mut bus = Vec::new();
    let mut device = |path: &str, id: &dyn Aml, members: &[&dyn Aml]| {
        Device::new(
            path.into(),
            [&[&name("_HID", id) as &dyn Aml], members].concat(),
        )
        .to_aml_bytes(&mut bus);
    };
    for cpu in 0..platform.cpus {
        device(&format!("C{cpu:03X}"), &"ACPI0007", &[&name("_UID", &cpu)]);
    }
    device(
        "COM1",
        &EISAName::new("PNP0501"),
        &[&resources(vec![
            &ports(port::COM1, 8),
            &isa_interrupt(irq::COM1),
        ])],
    );
    device(
        "RTC_",
        &EISAName::new("PNP0B00"),
        &[&resources(vec![
            &ports(port::RTC, 2),
            &isa_interrupt(irq::RTC),
        ])],
    );
    let [data, command] = [port::KEYBOARD_DATA, port::KEYBOARD_COMMAND].map(|port| ports(port, 1));
    device(
        "KBD_",
        &EISAName::new("PNP0303"),
        &[&resources(vec![
            &data,
            &command,
            &isa_interrupt(irq::KEYBOARD),
        ])],
    );
    let address = name("ADDR", &Package::new(vec![&GENERATION_ID, &0u8]));
    device(
        "VGEN",
        &"VMGENCTR",
        &[
            &name("_CID", &"VM_Gen_Counter"),
            &name("_DDN", &"VM_Gen_Counter"),
            &address,
        ],
    );
    for (index, slot) in platform.virtio_mmio.iter().enumerate() {
        let registers = Memory32Fixed::new(true, slot.address, 0x1000);
        let interrupt = Interrupt::new(true, true, false, false, slot.line.into());
        let members = [
            name("_UID", &index),
            name("_CCA", &1u8),
            resources(vec![&registers, &interrupt]),
        ];
        device(
            &format!("V{index:03X}"),
            &"LNRO0005",
            &[&members[0], &members[1], &members[2]],
        );
    }
    if platform.pci {
        let mut routes = PackageBuilder::new();
        for slot in 1..32 {
            let any_function = u32::from(slot) << 16 | 0xffff;
            routes.add_element(&Package::new(vec![
                &any_function,
                &0u8,
                &0u8,
                &irq::pci(slot),
            ]));
        }
        let windows = resources(vec![
            &AddressSpace::new_bus_number(0u16, 0),
            &ports(port::PCI_ADDRESS, 8),
            &AddressSpace::new_io(0, port::PCI_ADDRESS - 1, None),
            &AddressSpace::new_io(port::PCI_ADDRESS + 8, 0xffff, None),
            &window(layout::PCI_WINDOW),
        ]);
        device(
            "PCI0",
            &EISAName::new("PNP0A03"),
            &[&name("_UID", &0u8), &windows, &name("_PRT", &routes)],
        );
        // Linux uses configuration space in memory only if a motherboard device reserves it.
        device(
            "ECAM",
            &EISAName::new("PNP0C02"),
            &[&resources(vec![&window(layout::PCI_ECAM)])],
        );
    }

    let mut aml = Vec::new();
    Scope::new("\\_SB_".into(), vec![&Encoded(bus)]).to_aml_bytes(&mut aml);
    let generation = Path::new("\\_SB_.VGEN");
    let changed = Notify::new(&generation, &0x80u8);
    let handler = Method::new(
        format!("_E{GENERATION_GPE:02X}").as_str().into(),
        0,
        false,
        vec![&changed],
    );
    Scope::new("\\_GPE".into(), vec![&handler]).to_aml_bytes(&mut aml);
    name(
        "\\_S5_",
        &Package::new(vec![&SLEEP_TYPE_OFF, &SLEEP_TYPE_OFF]),
    )
    .to_aml_bytes(&mut aml);
    aml
}
