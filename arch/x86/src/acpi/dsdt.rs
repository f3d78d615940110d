//! The namespace: the devices that the guest cannot probe for.

use std::ops::Range;

use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, Device, EISAName, IO, Interrupt, Memory32Fixed, Method,
    Name, Notify, Package, PackageBuilder, Path, ResourceTemplate, Scope,
};
use acpi_tables::{Aml, AmlSink};

use super::{GENERATION_GPE, GENERATION_ID, Platform, SLEEP_TYPE_OFF, VirtioMmio, irq, port};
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
    const IRQ_DESCRIPTOR: u8 = 0x22;
    let [low, high] = (1u16 << line).to_le_bytes();
    Encoded(vec![IRQ_DESCRIPTOR, low, high])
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

/// The devices under `\_SB_`, as far as they have been encoded.
#[derive(Default)]
struct SystemBus(Vec<u8>);

impl SystemBus {
    fn add(&mut self, path: &str, id: &dyn Aml, members: &[&dyn Aml]) {
        let id = name("_HID", id);
        let mut children: Vec<&dyn Aml> = vec![&id];
        children.extend(members);
        Device::new(path.into(), children).to_aml_bytes(&mut self.0);
    }

    fn add_processor(&mut self, cpu: u8) {
        self.add(&format!("C{cpu:03X}"), &"ACPI0007", &[&name("_UID", &cpu)]);
    }

    fn add_legacy_devices(&mut self) {
        let serial = resources(vec![&ports(port::COM1, 8), &isa_interrupt(irq::COM1)]);
        self.add("COM1", &EISAName::new("PNP0501"), &[&serial]);
        let clock = resources(vec![&ports(port::RTC, 2), &isa_interrupt(irq::RTC)]);
        self.add("RTC_", &EISAName::new("PNP0B00"), &[&clock]);
        let keyboard = resources(vec![
            &ports(port::KEYBOARD_DATA, 1),
            &ports(port::KEYBOARD_COMMAND, 1),
            &isa_interrupt(irq::KEYBOARD),
        ]);
        self.add("KBD_", &EISAName::new("PNP0303"), &[&keyboard]);
    }

    fn add_generation_id(&mut self) {
        let compatible = name("_CID", &"VM_Gen_Counter");
        let description = name("_DDN", &"VM_Gen_Counter");
        let address = name("ADDR", &Package::new(vec![&GENERATION_ID, &0u8]));
        self.add("VGEN", &"VMGENCTR", &[&compatible, &description, &address]);
    }

    fn add_virtio_mmio(&mut self, index: usize, slot: VirtioMmio) {
        const REGISTERS_SIZE: u32 = 0x1000;
        let read_write = true;
        let registers = Memory32Fixed::new(read_write, slot.address, REGISTERS_SIZE);
        let consumer = true;
        let edge_triggered = true;
        let active_low = false;
        let shared = false;
        let line = slot.line.into();
        let interrupt = Interrupt::new(consumer, edge_triggered, active_low, shared, line);

        let unique_id = name("_UID", &index);
        let coherent = name("_CCA", &1u8);
        let resources = resources(vec![&registers, &interrupt]);
        let path = format!("V{index:03X}");
        self.add(&path, &"LNRO0005", &[&unique_id, &coherent, &resources]);
    }

    fn add_pci(&mut self) {
        const ANY_FUNCTION: u32 = 0xffff;
        const INTA: u8 = 0;
        const NO_LINK_DEVICE: u8 = 0;
        let mut routes = PackageBuilder::new();
        for slot in 1..32 {
            let address = u32::from(slot) << 16 | ANY_FUNCTION;
            let line = irq::pci(slot);
            routes.add_element(&Package::new(vec![&address, &INTA, &NO_LINK_DEVICE, &line]));
        }
        let windows = resources(vec![
            &AddressSpace::new_bus_number(0u16, 0),
            &ports(port::PCI_ADDRESS, 8),
            &AddressSpace::new_io(0, port::PCI_ADDRESS - 1, None),
            &AddressSpace::new_io(port::PCI_ADDRESS + 8, 0xffff, None),
            &window(layout::PCI_WINDOW),
        ]);
        self.add(
            "PCI0",
            &EISAName::new("PNP0A03"),
            &[&name("_UID", &0u8), &windows, &name("_PRT", &routes)],
        );
        // Linux uses configuration space in memory only if a motherboard device reserves it.
        let reserved = resources(vec![&window(layout::PCI_ECAM)]);
        self.add("ECAM", &EISAName::new("PNP0C02"), &[&reserved]);
    }
}

/// Writes the handler of the event that announces a new generation.
fn write_generation_event(aml: &mut Vec<u8>) {
    const STATUS_CHANGE: u8 = 0x80;
    let device = Path::new("\\_SB_.VGEN");
    let notify = Notify::new(&device, &STATUS_CHANGE);
    let path = format!("_E{GENERATION_GPE:02X}");
    let arguments = 0;
    let serialized = false;
    let handler = Method::new(path.as_str().into(), arguments, serialized, vec![&notify]);
    Scope::new("\\_GPE".into(), vec![&handler]).to_aml_bytes(aml);
}

pub fn build(platform: &Platform) -> Vec<u8> {
    let mut bus = SystemBus::default();
    for cpu in 0..platform.cpus {
        bus.add_processor(cpu);
    }
    bus.add_legacy_devices();
    bus.add_generation_id();
    for (index, &slot) in platform.virtio_mmio.iter().enumerate() {
        bus.add_virtio_mmio(index, slot);
    }
    if platform.pci {
        bus.add_pci();
    }

    let mut aml = Vec::new();
    Scope::new("\\_SB_".into(), vec![&Encoded(bus.0)]).to_aml_bytes(&mut aml);
    write_generation_event(&mut aml);
    let soft_off = Package::new(vec![&SLEEP_TYPE_OFF, &SLEEP_TYPE_OFF]);
    name("\\_S5_", &soft_off).to_aml_bytes(&mut aml);
    aml
}
