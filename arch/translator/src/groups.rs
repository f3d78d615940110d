//! Lets accesses at small, known distances from one register share one TLB probe.
//!
//! The first access of a group probes the range of them all. If that range crosses a page, the code
//! takes a detour without groups. A group that starts with a read holds no write, so no page
//! becomes dirty ahead of its time.

use iced_x86::{Code, OpKind};
use vmm_x86::paging::PAGE_SHIFT;
use vmm_x86::registers::gpr::RSP;
use vmm_x86::segment::SegReg;

use crate::plan::{Access, Base, Kind, STACK};
use crate::region::Step;
use crate::registers::number;

/// The 16 registers, no base, and the page.
const BASES: usize = 18;
/// One group can be open for each base, without a segment and with FS or GS.
pub const SLOTS: usize = 3 * BASES;
/// A wider group would cross pages too often.
const MAX_SPAN: i64 = 256;

/// A base that moves this far at once ends its group.
const MAX_MOVEMENT: u32 = 1 << 10;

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
    let segment = match access.segment {
        None => 0,
        Some(SegReg::Fs) => 1,
        Some(_) => 2,
    };
    base + BASES * segment
}

/// The register that an instruction moves by a small constant, and that constant.
fn movement(step: &Step) -> Option<(u8, i32)> {
    let raw = &step.insn.raw;
    let immediate = step.insn.immediate;
    let register = (raw.op0_kind() == OpKind::Register && raw.op0_register().is_gpr())
        .then(|| number(raw.op0_register()));
    let slot = step.plan.accesses[STACK].map_or(0, |access| access.size as i32);
    let (register, distance) = match (step.plan.kind, raw.code()) {
        (Kind::Push | Kind::Pushf, _) => (RSP as u8, -slot),
        (Kind::Pop, _) if register != Some(RSP as u8) => (RSP as u8, slot),
        (_, Code::Add_rm64_imm8 | Code::Add_rm64_imm32) => (register?, immediate),
        (_, Code::Sub_rm64_imm8 | Code::Sub_rm64_imm32) => (register?, immediate.checked_neg()?),
        _ => return None,
    };
    (distance.unsigned_abs() < MAX_MOVEMENT).then_some((register, distance))
}

/// Assigns the accesses of `steps` to `groups`. A group of one member is to be treated as none.
pub fn assign(steps: &mut [Step], groups: &mut Vec<Group>) {
    let mut open = [None::<Open>; SLOTS];
    let mut last = None;
    let mut any_open = false;
    groups.clear();
    for step in steps {
        if step.label && any_open {
            open = [None; SLOTS];
            any_open = false;
        }
        for (access, membership) in step.plan.accesses.iter().zip(&mut step.groups) {
            let Some(access) = access else { continue };
            if access.index.is_some() || step.plan.kind == Kind::BitString {
                last = None;
                continue;
            }
            let open = &mut open[slot(access)];
            let joined = match *open {
                Some(open) => join(&mut groups[open.group], open, access, last),
                None => None,
            };
            let member = match joined {
                Some(member) => member,
                None => {
                    let member = begin(groups, access);
                    *open = Some(Open {
                        group: member.group,
                        moved: 0,
                    });
                    any_open = true;
                    member
                }
            };
            *membership = Some(member);
            last = Some(member.group);
        }
        // These change a segment's base, or the right to user pages.
        if matches!(step.plan.kind, Kind::Swapgs | Kind::Clac | Kind::Stac) {
            open = [None; SLOTS];
        }
        follow_bases(&mut open, step);
    }
}

/// Moves the open groups along with their bases, and closes those whose bases change in another
/// way.
fn follow_bases(open: &mut [Option<Open>; SLOTS], step: &Step) {
    let movement = movement(step);
    let mut written = step.plan.written;
    while written != 0 {
        let register = written.trailing_zeros() as usize;
        written &= written - 1;
        for slot in open[register..].iter_mut().step_by(BASES) {
            match (slot.as_mut(), movement) {
                (Some(open), Some((moved, distance))) if usize::from(moved) == register => {
                    open.moved += distance
                }
                _ => *slot = None,
            }
        }
    }
}

/// Adds a group whose first member is `access`.
fn begin(groups: &mut Vec<Group>, access: &Access) -> Membership {
    let start = access.displacement;
    let member = Membership {
        group: groups.len(),
        position: start,
        first: true,
    };
    groups.push(Group {
        start,
        end: start + access.size as i32,
        write: access.write,
        members: 1,
        slot: slot(access),
        interleaved: false,
    });
    member
}

/// Adds `access` to a group, if it fits there. `last` is the group of the access before it.
fn join(group: &mut Group, open: Open, access: &Access, last: Option<usize>) -> Option<Membership> {
    let position = access.displacement.checked_add(open.moved)?;
    let start = group.start.min(position);
    let end = group.end.max(position.checked_add(access.size as i32)?);
    let fits = match (access.base, access.segment) {
        (Base::Page, None) => start >> PAGE_SHIFT == (end - 1) >> PAGE_SHIFT,
        _ => i64::from(end) - i64::from(start) <= MAX_SPAN,
    };
    if !fits || access.write && !group.write {
        return None;
    }
    group.start = start;
    group.end = end;
    group.members += 1;
    group.interleaved |= last != Some(open.group);
    Some(Membership {
        group: open.group,
        position,
        first: false,
    })
}
