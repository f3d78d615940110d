//! The registers of a local APIC that KVM keeps (SDM vol. 3, table 12-1).

use kvm_bindings::kvm_lapic_state;
use kvm_ioctls::VcpuFd;
use vmm_engine::Error;

use crate::refused;

/// The bytes from one register to the next in the APIC's page.
const STRIDE: usize = 16;

const SPURIOUS_VECTOR: usize = 0xf0 / STRIDE;
const ISR: usize = 0x100 / STRIDE;
const IRR: usize = 0x200 / STRIDE;
const LVT_TIMER: usize = 0x320 / STRIDE;
const LVT_LINT0: usize = 0x350 / STRIDE;
const LVT_LINT1: usize = 0x360 / STRIDE;
const INITIAL_COUNT: usize = 0x380 / STRIDE;
const CURRENT_COUNT: usize = 0x390 / STRIDE;

const SOFTWARE_ENABLE: u32 = 1 << 8;
const DELIVER_NMI: u32 = 4 << 8;
const DELIVER_EXTINT: u32 = 7 << 8;
const MASKED: u32 = 1 << 16;
const TIMER_MODE: u32 = 3 << 17;

pub fn read(fd: &VcpuFd) -> Result<[u32; 64], Error> {
    let state = fd.get_lapic().map_err(refused("read a local APIC"))?;
    let page = state.regs.map(i8::cast_unsigned);
    let (words, _) = page.as_chunks::<4>();
    Ok(std::array::from_fn(|register| {
        u32::from_le_bytes(words[register * STRIDE / 4])
    }))
}

pub fn write(fd: &VcpuFd, registers: &[u32; 64]) -> Result<(), Error> {
    let mut state = kvm_lapic_state::default();
    for (slot, register) in state.regs.chunks_mut(STRIDE).zip(registers) {
        let bytes = register.to_le_bytes().map(u8::cast_signed);
        slot[..bytes.len()].copy_from_slice(&bytes);
    }
    fd.set_lapic(&state).map_err(refused("set a local APIC"))
}

pub fn enter_virtual_wire_mode(fd: &VcpuFd) -> Result<(), Error> {
    let mut registers = read(fd)?;
    registers[SPURIOUS_VECTOR] = SOFTWARE_ENABLE | 0xff;
    registers[LVT_LINT0] = DELIVER_EXTINT;
    registers[LVT_LINT1] = DELIVER_NMI;
    write(fd, &registers)
}

/// A one-shot count that has run out may still owe its interrupt, which KVM shows in no register.
/// Unless that interrupt is in sight, it is left to come at once: a guest bears one too many, but
/// waits for ever for a lost one.
pub fn with_due_timer(mut apic: [u32; 64]) -> [u32; 64] {
    let vector = usize::from(apic[LVT_TIMER].to_le_bytes()[0]);
    let accepted = apic[ISR + vector / 32] | apic[IRR + vector / 32];
    let in_sight = accepted & (1 << (vector % 32)) != 0;
    let unmasked_one_shot = apic[LVT_TIMER] & (MASKED | TIMER_MODE) == 0;
    if unmasked_one_shot && apic[INITIAL_COUNT] != 0 && !in_sight {
        apic[CURRENT_COUNT] = apic[CURRENT_COUNT].max(1);
    }
    apic
}
