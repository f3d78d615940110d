//! Splits an instruction's operands into 128-bit lanes for a kernel, and joins the results.

use iced_x86::{EncodingKind, OpKind, Register};
use vmm_x86::registers::rflags;

use super::host::{Frame, Kernel, Lane};
use super::operand::{self, Value};
use crate::cpu::Cpu;
use crate::decode::Insn;
use crate::fault::Fault;
use crate::memory::Direction;

/// How operands map to lanes. Unless a variant says otherwise, a lane's sources are that lane of
/// the last two operands, and its result goes to that lane of the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Plain,
    /// The upper lane takes the immediate shifted right by this many bits.
    SplitImmediate(u8),
    /// Both lanes shift by the count in the last operand, which may be an immediate.
    Shift,
    /// Each lane reads this many bytes of the source.
    Widen(u8),
    /// Each lane gives 8 bytes of the result.
    Narrow,
    /// A third source selects: the fourth operand, or XMM0.
    Select,
    /// The three operands are the three sources.
    Fused,
    /// The result is the status flags that every lane sets.
    Flags,
}

/// The lanes of one instruction.
pub(super) struct Lanes {
    frames: [Frame; 2],
    count: usize,
    shape: Shape,
}

fn lane(value: &Value, offset: usize) -> Lane {
    std::array::from_fn(|byte| value[offset + byte])
}

impl Lanes {
    /// Checks that the instruction may run, and reads its sources.
    #[inline]
    pub(super) fn read(cpu: &mut Cpu, insn: &Insn, shape: Shape) -> Result<Self, Fault> {
        operand::check_unit(cpu, insn)?;
        let raw = &insn.raw;
        let legacy = raw.encoding() == EncodingKind::Legacy;
        let last = operand::last(raw);
        if raw.op0_kind() == OpKind::Memory {
            // A store's fault comes before a floating-point exception.
            let offset =
                operand::aligned_offset(cpu, insn, operand::size(raw, 0), Direction::Write)?;
            cpu.check_write(insn.segment, offset, operand::size(raw, 0))?;
        }
        let register = |cpu: &Cpu, operand| match raw.op_kind(operand) {
            OpKind::Register => operand::read_register(cpu, raw.op_register(operand)),
            _ => [0; 64],
        };
        let a;
        let b;
        let mut c = [0; 64];
        match shape {
            Shape::Shift if last + 1 < raw.op_count() => {
                a = operand::read(cpu, insn, last)?;
                b = operand::scalar(raw.immediate8().into());
            }
            Shape::Select if legacy => {
                a = register(cpu, 0);
                b = operand::read(cpu, insn, 1)?;
                c = operand::read_register(cpu, Register::XMM0);
            }
            Shape::Select => {
                a = register(cpu, 1);
                b = operand::read(cpu, insn, 2)?;
                c = register(cpu, 3);
            }
            Shape::Fused => {
                a = register(cpu, 0);
                b = register(cpu, 1);
                c = operand::read(cpu, insn, 2)?;
            }
            _ => {
                a = register(cpu, last.saturating_sub(1));
                b = operand::read(cpu, insn, last)?;
            }
        }
        let frame = |at, b_at, immediate| Frame {
            a: lane(&a, at),
            b: lane(&b, b_at),
            c: lane(&c, at),
            immediate,
            ..Frame::default()
        };
        let immediate = raw.immediate8();
        let mut lanes = Self {
            frames: [frame(0, 0, immediate), Frame::default()],
            count: 1,
            shape,
        };
        if !legacy && operand::size(raw, 0).max(operand::size(raw, 1)) == 32 {
            lanes.count = 2;
            lanes.frames[1] = match shape {
                Shape::SplitImmediate(bits) => frame(16, 16, immediate >> bits),
                Shape::Shift => frame(16, 0, immediate),
                Shape::Widen(bytes) => frame(16, bytes.into(), immediate),
                _ => frame(16, 16, immediate),
            };
        }
        Ok(lanes)
    }

    #[inline]
    pub(super) fn frames(&mut self) -> &mut [Frame] {
        &mut self.frames[..self.count]
    }

    /// Writes the result.
    #[inline]
    pub(super) fn write(&mut self, cpu: &mut Cpu, insn: &Insn) -> Result<(), Fault> {
        if self.shape == Shape::Flags {
            let mut in_every_lane = u64::MAX;
            for frame in self.frames() {
                in_every_lane &= frame.rflags;
            }
            set_status(cpu, in_every_lane);
            return Ok(());
        }
        let mut value = [0; 64];
        value[..16].copy_from_slice(&self.frames[0].result);
        let upper = if self.shape == Shape::Narrow { 8 } else { 16 };
        value[upper..][..16].copy_from_slice(&self.frames[1].result);
        operand::write(cpu, insn, &value)
    }
}

pub(super) fn set_status(cpu: &mut Cpu, flags: u64) {
    cpu.state.rflags = cpu.state.rflags & !rflags::STATUS | flags & rflags::STATUS;
}

/// Executes an instruction that raises no floating-point exception.
#[inline(never)]
pub(super) fn execute(
    cpu: &mut Cpu,
    insn: &Insn,
    shape: Shape,
    kernel: Kernel,
) -> Result<(), Fault> {
    let mut lanes = Lanes::read(cpu, insn, shape)?;
    for frame in lanes.frames() {
        kernel(frame);
    }
    lanes.write(cpu, insn)
}
