//! MXCSR, and the FXSAVE and XSAVE families (SDM vol. 1, 10.5 and chapter 13).

use iced_x86::{Instruction, Mnemonic};
use vmm_x86::cpuid::{Feature, Vendor};
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::{cr0, cr4, gpr, xcr0};
use vmm_x86::xsave::{
    EXTENDED_COMPONENTS, EXTENDED_REGION, LEGACY_SIZE, MXCSR, X87_REGISTERS, XMM_REGISTERS,
};

use super::moves::visible_registers;
use super::operand::{self, MISALIGNED_MASK, element};
use crate::cpu::Cpu;
use crate::decode::{Handler, Insn};
use crate::fault::Fault;
use crate::x87;

const MXCSR_INITIAL: u32 = 0x1f80;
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

/// Whether the instruction's image has 64-bit x87 pointers.
fn is_wide(insn: &Insn) -> bool {
    use Mnemonic::*;
    matches!(
        insn.raw.mnemonic(),
        Fxsave64 | Fxrstor64 | Xsave64 | Xsaveopt64 | Xsavec64 | Xsaves64 | Xrstor64 | Xrstors64
    )
}

fn mxcsr_mask(cpu: &Cpu) -> u32 {
    0xffff
        | if cpu.cpuid.has(Feature::MisalignedSse) {
            MISALIGNED_MASK
        } else {
            0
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
    if cpu
        .unchecked_linear(insn.segment, offset)
        .is_multiple_of(alignment)
    {
        Ok(offset)
    } else {
        Err(Fault::GP0)
    }
}

/// The legacy region up to the XMM registers.
fn legacy_head(cpu: &Cpu, insn: &Insn) -> [u8; XMM_REGISTERS] {
    let (fpu, mut image) = (&cpu.state.fpu, [0; XMM_REGISTERS]);
    fpu.save_x87(&mut image, is_wide(insn));
    if cpu.cpuid.vendor() == Vendor::Amd && fpu.fsw & x87::status::ES == 0 {
        // AMD saves the opcode and the pointers only while an exception is pending.
        image[6..MXCSR].fill(0);
    }
    image[MXCSR..][..4].copy_from_slice(&fpu.mxcsr.to_le_bytes());
    image[MXCSR + 4..][..4].copy_from_slice(&mxcsr_mask(cpu).to_le_bytes());
    image
}

fn load_x87(cpu: &mut Cpu, insn: &Insn, image: &[u8; XMM_REGISTERS]) {
    cpu.state.fpu.load_x87(image, is_wide(insn));
    x87::normalize(cpu);
}

fn fxsave(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.cr0 & (cr0::EM | cr0::TS) != 0 {
        return Err(Fault::NM);
    }
    let offset = area(cpu, insn, 16)?;
    let (mut image, end) = (
        [0; LEGACY_SIZE],
        XMM_REGISTERS + 16 * visible_registers(cpu),
    );
    image[..XMM_REGISTERS].copy_from_slice(&legacy_head(cpu, insn));
    cpu.state
        .fpu
        .save_component(1, &mut image[XMM_REGISTERS..end]);
    cpu.check_write(insn.segment, offset, LEGACY_SIZE)?;
    cpu.write_bytes(insn.segment, offset, &image[..end])
}

fn fxrstor(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    if cpu.state.cr0 & (cr0::EM | cr0::TS) != 0 {
        return Err(Fault::NM);
    }
    let offset = area(cpu, insn, 16)?;
    let (mut image, end) = (
        [0; LEGACY_SIZE],
        XMM_REGISTERS + 16 * visible_registers(cpu),
    );
    cpu.read_bytes(insn.segment, offset, &mut image)?;
    cpu.state.fpu.mxcsr = valid_mxcsr(cpu, &image[MXCSR..])?;
    load_x87(cpu, insn, &std::array::from_fn(|byte| image[byte]));
    cpu.state.fpu.load_component(1, &image[XMM_REGISTERS..end]);
    Ok(())
}

/// Checks that the instruction may run. Returns the area's offset and the requested components.
fn begin(cpu: &mut Cpu, insn: &Insn, kind: Kind) -> Result<(u64, u64), Fault> {
    operand::check_enabled(cpu, cpu.state.cr4 & cr4::OSXSAVE != 0)?;
    if kind == Kind::Supervisor && cpu.state.cpl() != 0 {
        return Err(Fault::GP0);
    }
    let requested = cpu.state.gpr[gpr::RDX] << 32 | cpu.state.gpr[gpr::RAX] & 0xffff_ffff;
    Ok((area(cpu, insn, 64)?, requested & cpu.state.xcr0))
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
        number: 1,
        start: XMM_REGISTERS as u64,
        size: 16 * registers,
        full_size: 256,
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
        next += if place.is_in(layout.unwrap_or(0)) {
            full_size as u64
        } else {
            0
        };
    }
    places
}

fn x87_in_use(fpu: &FpuState) -> bool {
    let words = [
        fpu.fcw ^ x87::CONTROL_INITIAL,
        fpu.fsw,
        fpu.ftw.into(),
        fpu.fop,
        fpu.fcs,
        fpu.fds,
    ];
    words != [0; 6] || fpu.fip | fpu.fdp != 0 || fpu.x87 != [[0; 16]; 8]
}

fn xsave(cpu: &mut Cpu, insn: &Insn, kind: Kind) -> Result<(), Fault> {
    let (area, requested) = begin(cpu, insn, kind)?;
    let compacted = matches!(kind, Kind::Compacted | Kind::Supervisor);
    let places = places(cpu, compacted.then_some(requested));
    let places = || places.iter().filter(|place| place.is_in(requested));
    let mut buffer = [0; LARGEST];

    let fpu = &cpu.state.fpu;
    let mut in_use = u64::from(x87_in_use(fpu))
        | if compacted && fpu.mxcsr != MXCSR_INITIAL {
            xcr0::SSE
        } else {
            0
        };
    for &Place {
        number,
        full_size: size,
        ..
    } in places()
    {
        fpu.save_component(number, &mut buffer[..size]);
        in_use |= u64::from(buffer[..size] != [0; LARGEST][..size]) << number;
    }
    in_use &= requested;
    let saved = if kind == Kind::Standard {
        requested
    } else {
        in_use
    };
    let saves_mxcsr = if compacted {
        saved & xcr0::SSE
    } else {
        requested & (xcr0::SSE | xcr0::AVX)
    } != 0;

    let (segment, header_at) = (insn.segment, area.wrapping_add(LEGACY_SIZE as u64));
    cpu.check_write(segment, area, EXTENDED_REGION)?;
    for place in places() {
        // The whole area must be writable, even the parts that this mode or these values leave alone.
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
        cpu.state
            .fpu
            .save_component(place.number, &mut buffer[..place.size]);
        cpu.write_bytes(
            segment,
            area.wrapping_add(place.start),
            &buffer[..place.size],
        )?;
    }
    if compacted {
        return cpu.write_bytes(
            segment,
            header_at,
            [in_use, requested | COMPACTED]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
    }
    let mut present = [0; 8];
    cpu.read_bytes(segment, header_at, &mut present)?;
    cpu.write_bytes(
        segment,
        header_at,
        &(u64::from_le_bytes(present) & !requested | in_use).to_le_bytes(),
    )
}

fn xrstor(cpu: &mut Cpu, insn: &Insn, kind: Kind) -> Result<(), Fault> {
    let (area, requested) = begin(cpu, insn, kind)?;
    let (segment, mut header) = (insn.segment, [0; EXTENDED_REGION - LEGACY_SIZE]);
    cpu.read_bytes(segment, area.wrapping_add(LEGACY_SIZE as u64), &mut header)?;
    let (present, format) = (element(&header, 8, 0), element(&header, 8, 1));
    let layout = (format & COMPACTED != 0).then_some(format & !COMPACTED);
    let zero = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    let valid = match layout {
        Some(layout) => {
            let offered = kind == Kind::Supervisor || cpu.cpuid.has(Feature::Xsavec);
            offered
                && layout & !cpu.state.xcr0 == 0
                && present & !layout == 0
                && zero(&header[16..])
        }
        None => kind == Kind::Standard && present & !cpu.state.xcr0 == 0 && zero(&header[8..24]),
    };
    if !valid {
        return Err(Fault::GP0);
    }

    // Everything is read before anything changes, since any read may fault.
    let (loaded, places) = (requested & present, places(cpu, layout));
    let (mut head, mut buffers) = ([0; XMM_REGISTERS], [0; 2 * LARGEST + 64]);
    let loads_mxcsr = if layout.is_some() {
        loaded & xcr0::SSE
    } else {
        requested & (xcr0::SSE | xcr0::AVX)
    } != 0;
    if loads_mxcsr || loaded & xcr0::X87 != 0 {
        cpu.read_bytes(segment, area, &mut head)?;
    }
    let mut at = 0;
    for place in &places {
        if place.is_in(loaded) && place.size != 0 {
            cpu.read_bytes(
                segment,
                area.wrapping_add(place.start),
                &mut buffers[at..][..place.size],
            )?;
        }
        at += place.size;
    }

    if loads_mxcsr {
        cpu.state.fpu.mxcsr = valid_mxcsr(cpu, &head[MXCSR..])?;
    } else if requested & xcr0::SSE != 0 {
        cpu.state.fpu.mxcsr = MXCSR_INITIAL;
    }
    if requested & xcr0::X87 != 0 {
        if loaded & xcr0::X87 == 0 {
            head = [0; XMM_REGISTERS];
            head[..2].copy_from_slice(&x87::CONTROL_INITIAL.to_le_bytes());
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
