//! MXCSR, and the FXSAVE and XSAVE families (SDM vol. 1, 10.5 and chapter 13).

use iced_x86::{Instruction, Mnemonic};
use vmm_x86::cpuid::{Feature, Vendor};
use vmm_x86::fpu::{CONTROL_INITIAL, FpuState, mxcsr, status};
use vmm_x86::registers::{cr0, cr4, gpr, xcr0};
use vmm_x86::xsave::{
    EXTENDED_COMPONENTS, EXTENDED_REGION, FCW, FOP, LEGACY_SIZE, MXCSR, MXCSR_MASK, Pointers, SSE,
    SSE_SIZE, X87_REGISTERS, XMM_REGISTERS, set_field,
};

use super::moves::visible_registers;
use super::operand::{self, MISALIGNED_MASK, element};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;
use crate::x87;

const FXSAVE_ALIGNMENT: u64 = 16;
const XSAVE_ALIGNMENT: u64 = 64;

// The offsets in the XSAVE header.
const XSTATE_BV: usize = 0;
const XCOMP_BV: usize = 8;
const HEADER_RESERVED: usize = 16;
/// With the standard format, XRSTOR looks no further into the header.
const STANDARD_HEADER_END: usize = 24;

/// The bit of XCOMP_BV that marks the compacted format.
const COMPACTED: u64 = 1 << 63;
/// The size of the largest state component.
const LARGEST: usize = 1024;

/// The member of the XSAVE family.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Standard,
    /// Skips components in their initial state.
    Optimized,
    /// Skips them too, and leaves no gaps.
    Compacted,
    /// The same at CPL 0, since no supervisor component is offered.
    Supervisor,
}

pub(super) fn handler(raw: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match raw.mnemonic() {
        Ldmxcsr | Vldmxcsr => ldmxcsr,
        Stmxcsr | Vstmxcsr => stmxcsr,
        Fxsave | Fxsave64 => fxsave,
        Fxrstor | Fxrstor64 => fxrstor,
        Xsave | Xsave64 => bind!(xsave, Kind::Standard),
        Xsaveopt | Xsaveopt64 => bind!(xsave, Kind::Optimized),
        Xsavec | Xsavec64 => bind!(xsave, Kind::Compacted),
        Xsaves | Xsaves64 => bind!(xsave, Kind::Supervisor),
        Xrstor | Xrstor64 => bind!(xrstor, Kind::Standard),
        Xrstors | Xrstors64 => bind!(xrstor, Kind::Supervisor),
        _ => return None,
    })
}

fn pointers(insn: &Insn) -> Pointers {
    use Mnemonic::*;
    match insn.raw.mnemonic() {
        Fxsave64 | Fxrstor64 | Xsave64 | Xsaveopt64 | Xsavec64 | Xsaves64 | Xrstor64
        | Xrstors64 => Pointers::Wide,
        _ => Pointers::Segmented,
    }
}

fn mxcsr_mask(cpu: &Cpu) -> u32 {
    if cpu.cpuid.has(Feature::MisalignedSse) {
        mxcsr::DEFINED | MISALIGNED_MASK
    } else {
        mxcsr::DEFINED
    }
}

fn valid_mxcsr(cpu: &Cpu, bytes: &[u8]) -> Result<u32, Fault> {
    let mxcsr = element(bytes, 4, 0) as u32;
    if mxcsr & !mxcsr_mask(cpu) == 0 {
        Ok(mxcsr)
    } else {
        Err(Fault::GP0)
    }
}

fn ldmxcsr(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    operand::check_unit(cpu, insn)?;
    let value = operand::read(cpu, insn, 0)?;
    cpu.state.fpu.mxcsr = valid_mxcsr(cpu, &value)?;
    Ok(())
}

fn stmxcsr(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    operand::check_unit(cpu, insn)?;
    operand::write(cpu, insn, &operand::scalar(cpu.state.fpu.mxcsr.into()))
}

/// The offset of the save area, which must be aligned.
fn area(cpu: &mut Cpu, insn: &Insn, alignment: u64) -> Result<u64, Fault> {
    let offset = cpu.offset(insn);
    let linear = cpu.unchecked_linear(insn.segment, offset);
    if linear.is_multiple_of(alignment) {
        Ok(offset)
    } else {
        Err(Fault::GP0)
    }
}

/// The legacy region up to the XMM registers.
fn legacy_head(cpu: &Cpu, insn: &Insn) -> [u8; XMM_REGISTERS] {
    let fpu = &cpu.state.fpu;
    let mut image = [0; XMM_REGISTERS];
    fpu.save_x87(&mut image, pointers(insn));
    if cpu.cpuid.vendor() == Vendor::Amd && fpu.fsw & status::ES == 0 {
        // AMD saves the opcode and the pointers only while an exception is pending.
        image[FOP..MXCSR].fill(0);
    }
    set_field(&mut image, MXCSR, fpu.mxcsr.to_le_bytes());
    set_field(&mut image, MXCSR_MASK, mxcsr_mask(cpu).to_le_bytes());
    image
}

fn load_x87(cpu: &mut Cpu, insn: &Insn, image: &[u8; XMM_REGISTERS]) {
    cpu.state.fpu.load_x87(image, pointers(insn));
    x87::normalize(cpu);
}

fn fxsave(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.cr0 & (cr0::EM | cr0::TS) != 0 {
        return Err(Fault::NM);
    }
    let offset = area(cpu, insn, FXSAVE_ALIGNMENT)?;
    let mut image = [0; LEGACY_SIZE];
    let end = XMM_REGISTERS + 16 * visible_registers(cpu);
    image[..XMM_REGISTERS].copy_from_slice(&legacy_head(cpu, insn));
    cpu.state
        .fpu
        .save_component(SSE, &mut image[XMM_REGISTERS..end]);
    cpu.check_write(insn.segment, offset, LEGACY_SIZE)?;
    cpu.write_bytes(insn.segment, offset, &image[..end])
}

fn fxrstor(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.cr0 & (cr0::EM | cr0::TS) != 0 {
        return Err(Fault::NM);
    }
    let offset = area(cpu, insn, FXSAVE_ALIGNMENT)?;
    let mut image = [0; LEGACY_SIZE];
    let end = XMM_REGISTERS + 16 * visible_registers(cpu);
    cpu.read_bytes(insn.segment, offset, &mut image)?;
    cpu.state.fpu.mxcsr = valid_mxcsr(cpu, &image[MXCSR..])?;
    load_x87(cpu, insn, &std::array::from_fn(|byte| image[byte]));
    cpu.state
        .fpu
        .load_component(SSE, &image[XMM_REGISTERS..end]);
    Ok(())
}

/// What an instruction of the XSAVE family works on.
struct Request {
    /// The offset of the save area.
    area: u64,
    /// The requested-feature bitmap.
    requested: u64,
}

/// Checks that the instruction may run.
fn begin(cpu: &mut Cpu, insn: &Insn, kind: Kind) -> Result<Request, Fault> {
    operand::check_enabled(cpu, cpu.state.cr4 & cr4::OSXSAVE != 0)?;
    if kind == Kind::Supervisor && cpu.state.cpl() != 0 {
        return Err(Fault::GP0);
    }
    let edx_eax = cpu.state.gpr[gpr::RDX] << 32 | cpu.state.gpr[gpr::RAX] & 0xffff_ffff;
    Ok(Request {
        area: area(cpu, insn, XSAVE_ALIGNMENT)?,
        requested: edx_eax & cpu.state.xcr0,
    })
}

/// Where a state component other than x87 lies, and how many of its bytes this mode reaches.
#[derive(Clone, Copy)]
struct Place {
    number: u32,
    start: u64,
    size: usize,
    full_size: usize,
}

impl Place {
    fn is_in(&self, components: u64) -> bool {
        components >> self.number & 1 != 0
    }
}

/// The places of all components, in the compacted format of `layout` or in the standard one.
fn places(cpu: &Cpu, layout: Option<u64>) -> [Place; 5] {
    let registers = visible_registers(cpu);
    let mut places = [Place {
        number: SSE,
        start: XMM_REGISTERS as u64,
        size: 16 * registers,
        full_size: SSE_SIZE,
    }; 5];
    let mut next = EXTENDED_REGION as u64;
    for (place, (number, full_size)) in places[1..].iter_mut().zip(EXTENDED_COMPONENTS) {
        let size = match 1 << number {
            xcr0::OPMASK => full_size,
            xcr0::HI16_ZMM if registers < 16 => 0,
            _ => full_size / 16 * registers,
        };
        let start = match layout {
            None if cpu.state.xcr0 >> number & 1 != 0 => {
                cpu.cpuid.xsave_component(number).start.into()
            }
            _ => next,
        };
        *place = Place {
            number,
            start,
            size,
            full_size,
        };
        if layout.is_some_and(|layout| place.is_in(layout)) {
            next += full_size as u64;
        }
    }
    places
}

fn x87_in_use(fpu: &FpuState) -> bool {
    let words = [
        fpu.fcw ^ CONTROL_INITIAL,
        fpu.fsw,
        fpu.ftw.into(),
        fpu.fop,
        fpu.fcs,
        fpu.fds,
    ];
    words != [0; 6] || fpu.fip | fpu.fdp != 0 || fpu.x87 != [[0; 16]; 8]
}

fn xsave(cpu: &mut Cpu, insn: &Insn, kind: Kind) -> Result<(), Fault> {
    let Request { area, requested } = begin(cpu, insn, kind)?;
    let compacted = matches!(kind, Kind::Compacted | Kind::Supervisor);
    let places = places(cpu, compacted.then_some(requested));
    let places = || places.iter().filter(|place| place.is_in(requested));
    let mut buffer = [0; LARGEST];

    let fpu = &cpu.state.fpu;
    let mut in_use = 0;
    if x87_in_use(fpu) {
        in_use |= xcr0::X87;
    }
    if compacted && fpu.mxcsr != mxcsr::INITIAL {
        in_use |= xcr0::SSE;
    }
    for place in places() {
        let bytes = &mut buffer[..place.full_size];
        fpu.save_component(place.number, bytes);
        if *bytes != [0; LARGEST][..place.full_size] {
            in_use |= 1 << place.number;
        }
    }
    in_use &= requested;
    let saved = if kind == Kind::Standard {
        requested
    } else {
        in_use
    };
    let saves_mxcsr = if compacted {
        saved & xcr0::SSE != 0
    } else {
        requested & (xcr0::SSE | xcr0::AVX) != 0
    };

    let segment = insn.segment;
    let header_at = area.wrapping_add(LEGACY_SIZE as u64);
    cpu.check_write(segment, area, EXTENDED_REGION)?;
    for place in places() {
        // The whole area must be writable, even the parts that this mode or these values leave
        // alone.
        cpu.check_write(segment, area.wrapping_add(place.start), place.full_size)?;
    }
    let head = legacy_head(cpu, insn);
    let saves_x87 = saved & xcr0::X87 != 0;
    for (part, wanted) in [
        (0..MXCSR, saves_x87),
        (MXCSR..X87_REGISTERS, saves_mxcsr),
        (X87_REGISTERS..XMM_REGISTERS, saves_x87),
    ] {
        if wanted {
            cpu.write_bytes(segment, area.wrapping_add(part.start as u64), &head[part])?;
        }
    }
    for place in places().filter(|place| place.is_in(saved) && place.size != 0) {
        let bytes = &mut buffer[..place.size];
        cpu.state.fpu.save_component(place.number, bytes);
        cpu.write_bytes(segment, area.wrapping_add(place.start), bytes)?;
    }

    if compacted {
        let mut header = [0; HEADER_RESERVED];
        set_field(&mut header, XSTATE_BV, in_use.to_le_bytes());
        set_field(&mut header, XCOMP_BV, (requested | COMPACTED).to_le_bytes());
        return cpu.write_bytes(segment, header_at, &header);
    }
    let mut xstate_bv = [0; 8];
    cpu.read_bytes(segment, header_at, &mut xstate_bv)?;
    let present = u64::from_le_bytes(xstate_bv) & !requested | in_use;
    cpu.write_bytes(segment, header_at, &present.to_le_bytes())
}

fn xrstor(cpu: &mut Cpu, insn: &Insn, kind: Kind) -> Result<(), Fault> {
    let Request { area, requested } = begin(cpu, insn, kind)?;
    let segment = insn.segment;
    let mut header = [0; EXTENDED_REGION - LEGACY_SIZE];
    cpu.read_bytes(segment, area.wrapping_add(LEGACY_SIZE as u64), &mut header)?;
    let present = element(&header[XSTATE_BV..], 8, 0);
    let format = element(&header[XCOMP_BV..], 8, 0);
    let layout = (format & COMPACTED != 0).then_some(format & !COMPACTED);
    let zero = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    let valid = match layout {
        Some(layout) => {
            let offered = kind == Kind::Supervisor || cpu.cpuid.has(Feature::Xsavec);
            let consistent = layout & !cpu.state.xcr0 == 0 && present & !layout == 0;
            offered && consistent && zero(&header[HEADER_RESERVED..])
        }
        None => {
            let consistent = present & !cpu.state.xcr0 == 0;
            kind == Kind::Standard && consistent && zero(&header[XCOMP_BV..STANDARD_HEADER_END])
        }
    };
    if !valid {
        return Err(Fault::GP0);
    }

    // Everything is read before anything changes, since any read may fault.
    let loaded = requested & present;
    let places = places(cpu, layout);
    let mut head = [0; XMM_REGISTERS];
    let mut buffers = [0; 2 * LARGEST + 64];
    let loads_mxcsr = if layout.is_some() {
        loaded & xcr0::SSE != 0
    } else {
        requested & (xcr0::SSE | xcr0::AVX) != 0
    };
    if loads_mxcsr || loaded & xcr0::X87 != 0 {
        cpu.read_bytes(segment, area, &mut head)?;
    }
    let mut at = 0;
    for place in &places {
        if place.is_in(loaded) && place.size != 0 {
            let bytes = &mut buffers[at..][..place.size];
            cpu.read_bytes(segment, area.wrapping_add(place.start), bytes)?;
        }
        at += place.size;
    }

    if loads_mxcsr {
        cpu.state.fpu.mxcsr = valid_mxcsr(cpu, &head[MXCSR..])?;
    } else if requested & xcr0::SSE != 0 {
        cpu.state.fpu.mxcsr = mxcsr::INITIAL;
    }
    if requested & xcr0::X87 != 0 {
        if loaded & xcr0::X87 == 0 {
            head = [0; XMM_REGISTERS];
            set_field(&mut head, FCW, CONTROL_INITIAL.to_le_bytes());
        }
        load_x87(cpu, insn, &head);
    }
    at = 0;
    for place in &places {
        if place.is_in(requested) {
            cpu.state
                .fpu
                .load_component(place.number, &buffers[at..][..place.size]);
        }
        at += place.size;
    }
    Ok(())
}
