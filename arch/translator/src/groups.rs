//! Lets accesses at small, known distances from one register share one TLB probe.
//!
//! The first access of a group probes the range of them all. If that range crosses a page, the code takes a detour
//! without groups. A group that starts with a read holds no write, so no page becomes dirty ahead of its time.

use iced_x86::{Code, OpKind};
use vmm_x86::paging::PAGE_SHIFT;
use vmm_x86::registers::gpr::RSP;
use vmm_x86::segment::SegReg;

use crate::plan::{Access, Base, Kind};
use crate::region::Step;
use crate::registers::number;

/// The 16 registers, no base, and the page.
const BASES: usize = 18;
/// One group can be open for each base, without a segment and with FS or GS.
pub const SLOTS: usize = 3 * BASES;
/// A wider group would cross pages too often.
const MAX_SPAN: i64 = 256;

/// Positions count from the value that the base has at the first access.
#[derive(Clone, Copy)]
pub struct Group {
    pub start: i32,
    pub end: i32,
    pub write: bool,
    pub members: u32,
    /// Where the context keeps its host address.
    pub slot: usize,
    /// Whether another access comes between two members, so that it must.
    pub interleaved: bool,
}

/// An access's part in a group.
#[derive(Clone, Copy)]
pub struct Membership {
    pub group: usize,
    pub position: i32,
    pub first: bool,
}

#[derive(Clone, Copy)]
struct Open {
    group: usize,
    /// How far the base has moved since the first access.
    moved: i32,
}

fn slot(access: &Access) -> usize {
    let base = match access.base {
        Base::Register(number) => number.into(),
        Base::None => 16,
        Base::Page => 17,
    };
    base + BASES
        * access
            .segment
            .map_or(0, |segment| if segment == SegReg::Fs { 1 } else { 2 })
}

/// The register that an instruction moves by a small constant, and that constant.
fn movement(step: &Step) -> Option<(u8, i32)> {
    let (raw, immediate) = (&step.insn.raw, step.insn.immediate);
    let register = (raw.op0_kind() == OpKind::Register && raw.op0_register().is_gpr())
        .then(|| number(raw.op0_register()));
    let slot = step.plan.accesses[1].map_or(0, |access| access.size as i32);
    let moved = match (step.plan.kind, raw.code()) {
        (Kind::Push | Kind::Pushf, _) => (RSP as u8, -slot),
        (Kind::Pop, _) if register != Some(RSP as u8) => (RSP as u8, slot),
        (_, Code::Add_rm64_imm8 | Code::Add_rm64_imm32) => (register?, immediate),
        (_, Code::Sub_rm64_imm8 | Code::Sub_rm64_imm32) => (register?, immediate.checked_neg()?),
        _ => return None,
    };
    (moved.1.unsigned_abs() < 1 << 10).then_some(moved)
}

/// Assigns the accesses of `steps` to `groups`. A group of one member is to be treated as none.
pub fn assign(steps: &mut [Step], groups: &mut Vec<Group>) {
    let (mut open, mut last) = ([None::<Open>; SLOTS], None);
    let mut any_open = false;
    groups.clear();
    for step in steps {
        if step.label && std::mem::take(&mut any_open) {
            open = [None; SLOTS];
        }
        for (access, membership) in step.plan.accesses.iter().zip(&mut step.groups) {
            let Some(access) = access else { continue };
            if access.index.is_some() || step.plan.kind == Kind::BitString {
                last = None;
                continue;
            }
            let joined = open[slot(access)]
                .and_then(|open| join(&mut groups[open.group], open, access, last));
            let member = joined.unwrap_or_else(|| {
                let (start, group) = (access.displacement, groups.len());
                let (end, write) = (start + access.size as i32, access.write);
                groups.push(Group {
                    start,
                    end,
                    write,
                    members: 1,
                    slot: slot(access),
                    interleaved: false,
                });
                (open[slot(access)], any_open) = (Some(Open { group, moved: 0 }), true);
                Membership {
                    group,
                    position: start,
                    first: true,
                }
            });
            (*membership, last) = (Some(member), Some(member.group));
        }
        // These change a segment's base, or the right to user pages.
        if matches!(step.plan.kind, Kind::Swapgs | Kind::Clac | Kind::Stac) {
            open = [None; SLOTS];
        }
        let (moved, mut written) = (movement(step), step.plan.written);
        while written != 0 {
            let register = written.trailing_zeros() as usize;
            written &= written - 1;
            for slot in open[register..].iter_mut().step_by(BASES) {
                let distance = moved
                    .filter(|moved| usize::from(moved.0) == register)
                    .map(|moved| moved.1);
                *slot = slot.zip(distance).map(|(open, distance)| Open {
                    moved: open.moved + distance,
                    ..open
                });
            }
        }
    }
}

fn join(group: &mut Group, open: Open, access: &Access, last: Option<usize>) -> Option<Membership> {
    let position = access.displacement.checked_add(open.moved)?;
    let (start, end) = (
        group.start.min(position),
        group.end.max(position.checked_add(access.size as i32)?),
    );
    let fits = match (access.base, access.segment) {
        (Base::Page, None) => start >> PAGE_SHIFT == (end - 1) >> PAGE_SHIFT,
        _ => i64::from(end) - i64::from(start) <= MAX_SPAN,
    };
    if !fits || access.write && !group.write {
        return None;
    }
    let interleaved = group.interleaved || last != Some(open.group);
    *group = Group {
        start,
        end,
        members: group.members + 1,
        interleaved,
        ..*group
    };
    Some(Membership {
        group: open.group,
        position,
        first: false,
    })
}
