//! Far jumps, calls and returns, and call gates (SDM vol. 3, 5.8).

use iced_x86::{Mnemonic, OpKind};
use vmm_x86::exception::GP;
use vmm_x86::segment::system_type::{CALL_GATE, CALL_GATE16, TASK_GATE, TSS, TSS16};
use vmm_x86::segment::{Attributes, Descriptor, SegReg, Segment};

use super::descriptor::{require_present, rpl, same_ring};
use super::task::Cause;
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::Direction;
use crate::memory::stack::Stack;
use crate::operand::mask;

/// The selector and the offset that a far jump or call names.
fn target(cpu: &mut Cpu, insn: &Insn) -> Result<(u16, u64), Fault> {
    let raw = &insn.raw;
    match raw.op0_kind() {
        OpKind::FarBranch16 => return Ok((raw.far_branch_selector(), raw.far_branch16().into())),
        OpKind::FarBranch32 => return Ok((raw.far_branch_selector(), raw.far_branch32().into())),
        _ => {}
    }
    let mut offset_size = raw.memory_size().size() - 2;
    if insn.size == 8 {
        // With REX.W, AMD pushes slots of 8 bytes but still reads an offset of 4. KVM's emulator
        // reads 8 for every vendor, and under KVM it is what serves a pointer in a device's memory.
        // Both engines must agree.
        let first_byte = cpu.access(insn.segment, cpu.offset(insn), 1, Direction::Read)?;
        if first_byte.contiguous().is_none() {
            offset_size = 8;
        }
    }
    cpu.far_pointer(insn, offset_size)
}

pub(crate) fn jump_or_call(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let call = insn.raw.mnemonic() == Mnemonic::Call;
    let (selector, offset) = target(cpu, insn)?;
    if !cpu.has_descriptors() {
        let code = cpu.real_segment(SegReg::Cs, selector);
        return cpu.transfer(code, offset, cpu.stack(), call.then_some(insn.size()));
    }
    let cpl = cpu.state.cpl();
    let descriptor = cpu.descriptor(selector, GP)?;
    let attributes = descriptor.attributes();
    let Some(kind) = attributes.system_type() else {
        let allowed = |code: Attributes| {
            same_ring(code, cpl) && (code.is_conforming() || rpl(selector) <= cpl)
        };
        let code = cpu.code_segment(selector, GP, allowed)?;
        return cpu.transfer(code, offset, cpu.stack(), call.then_some(insn.size()));
    };
    let usable = match kind {
        CALL_GATE => true,
        CALL_GATE16 | TASK_GATE | TSS | TSS16 => !cpu.is_ia32e(),
        _ => false,
    };
    if !usable || attributes.dpl() < cpl.max(rpl(selector)) {
        return Err(Fault::selector(GP, selector));
    }
    require_present(attributes, selector)?;
    let cause = if call { Cause::Call } else { Cause::Jump };
    match kind {
        TSS | TSS16 => cpu.switch_task(selector, cause),
        TASK_GATE => cpu.switch_task(descriptor.gate_selector(), cause),
        _ => cpu.pass_call_gate(selector, descriptor, call),
    }
}

impl Cpu {
    /// Goes to `offset` in `code`, and first pushes the return address in slots of `link` bytes.
    fn transfer(
        &mut self,
        code: Segment,
        offset: u64,
        mut stack: Stack,
        link: Option<usize>,
    ) -> Result<(), Fault> {
        let rip = self.entry_point(&code, offset)?;
        if let Some(size) = link {
            let selector = self.state[SegReg::Cs].selector;
            stack.push_all(self, size, &[selector.into(), self.state.rip])?;
        }
        self.enter(code, rip, &stack);
        Ok(())
    }

    fn pass_call_gate(&mut self, selector: u16, gate: Descriptor, call: bool) -> Result<(), Fault> {
        let cpl = self.state.cpl();
        let long = self.is_ia32e();
        let size = match gate.attributes().kind() {
            _ if long => 8,
            CALL_GATE => 4,
            _ => 2,
        };
        let upper = self.upper_address(selector, GP)?;
        let offset = (gate.gate_offset() | upper) & mask(size);
        let allowed = |code: Attributes| {
            let width_suits = !long || code.has(Attributes::LONG);
            let ring_suits = if call {
                code.dpl() <= cpl
            } else {
                same_ring(code, cpl)
            };
            width_suits && ring_suits
        };
        let code = self.code_segment(gate.gate_selector(), GP, allowed)?;
        let mut outer = self.stack();
        let own = self.state[SegReg::Ss];
        if same_ring(code.attributes, cpl) {
            let stack = if long {
                Stack::for_long_gate(own, outer.pointer)
            } else {
                outer
            };
            return self.transfer(code, offset, stack, call.then_some(size));
        }
        let mut stack = self.inner_stack(code.attributes.dpl())?;
        stack.push_all(self, size, &[own.selector.into(), outer.pointer])?;
        let count = if long { 0 } else { gate.gate_parameters() };
        let mut parameters = [0; 31];
        let parameters = &mut parameters[..count as usize];
        for parameter in parameters.iter_mut().rev() {
            *parameter = outer.pop(self, size)?;
        }
        stack.push_all(self, size, parameters)?;
        self.transfer(code, offset, stack, Some(size))
    }

    /// The code segment that a far return or IRET names.
    #[inline]
    pub(super) fn return_segment(&mut self, selector: u16) -> Result<Segment, Fault> {
        let cpl = self.state.cpl();
        let ring = rpl(selector);
        self.code_segment(selector, GP, |code| ring >= cpl && same_ring(code, ring))
    }

    /// Pops the stack that a return to `code` switches to.
    #[inline]
    pub(super) fn pop_stack(
        &mut self,
        from: &mut Stack,
        size: usize,
        code: &Segment,
    ) -> Result<Stack, Fault> {
        let pointer = from.pop(self, size)?;
        let selector = from.pop(self, size)? as u16;
        let long = self.is_long_code(code);
        let segment = self.stack_segment(selector, rpl(code.selector), long, GP)?;
        // With a 16-bit stack, the upper half of ESP stays what it was in the inner ring.
        let mut stack = Stack::for_gate(segment, from.pointer & 0xffff_ffff, long, Fault::SS0);
        stack.move_to(pointer);
        Ok(stack)
    }

    /// Makes the data segments unusable that the ring just returned to may not use.
    pub(super) fn drop_inner_segments(&mut self) {
        let cpl = self.state.cpl();
        for register in SegReg::DATA {
            let segment = &mut self.state[register];
            if !segment.attributes.is_conforming() && segment.attributes.dpl() < cpl {
                segment.selector = 0;
                segment.attributes.0 &= !Attributes::PRESENT;
            }
        }
    }
}

pub(crate) fn ret(cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
    let size = insn.size();
    let parameters = insn.immediate as u64;
    let mut stack = cpu.stack();
    let offset = stack.pop(cpu, size)?;
    let selector = stack.pop(cpu, size)? as u16;
    stack.skip(parameters);
    if !cpu.has_descriptors() {
        return cpu.transfer(cpu.real_segment(SegReg::Cs, selector), offset, stack, None);
    }
    let code = cpu.return_segment(selector)?;
    if rpl(selector) == cpu.state.cpl() {
        return cpu.transfer(code, offset, stack, None);
    }
    let mut outer = cpu.pop_stack(&mut stack, size, &code)?;
    outer.skip(parameters);
    cpu.transfer(code, offset, outer, None)?;
    cpu.drop_inner_segments();
    Ok(())
}
