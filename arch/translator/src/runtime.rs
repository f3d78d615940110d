//! What host code asks of Rust, and the words in which it asks.
#![allow(
    unsafe_code,
    reason = "host code calls these functions with raw pointers"
)]

use vmm_emulator::Cpu;
use vmm_emulator::internals::{CodeAddress, Direction, Privilege, tlb};
use vmm_x86::paging::{PAGE_OFFSET, PAGE_SIZE};
use vmm_x86::registers::cr4;

use crate::cache::Cache;
use crate::context::{Context, Variant};

/// Why host code left. It passes this in RCX, with an offset and a page number: see
/// [`Exit::encode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The state is complete, RIP included.
    Done,
    /// The instruction at the offset is left to the interpreter.
    Interpret,
    /// The jump at `Context::site` wants the code at the offset.
    Link,
    /// The group that starts at the offset does not lie in one page. `Context::site` wants code
    /// that has no groups.
    Ungroup,
    /// The instruction at the offset ends in the next page, which is not the page named here.
    Straddle,
    /// The guest jumps to `Context::address`, from the [`Origin`] in `Context::pointer`.
    Jump,
    /// The same, and the jump at `Context::site` wants to lead there directly.
    LinkFar,
}

impl Exit {
    const ALL: [Self; 7] = [
        Self::Done,
        Self::Interpret,
        Self::Link,
        Self::Ungroup,
        Self::Straddle,
        Self::Jump,
        Self::LinkFar,
    ];

    /// The exit and a byte of code in one number.
    pub fn encode(self, at: CodeAddress) -> u32 {
        at.key(self as u8)
    }

    pub fn decode(number: u64) -> (Self, CodeAddress) {
        let (at, variant) = CodeAddress::from_key(number as u32);
        (Self::ALL[usize::from(variant)], at)
    }
}

/// The instruction that jumps. Only the dispatcher finds out that a target is not canonical, and
/// must then undo it.
#[derive(Clone, Copy)]
pub struct Origin {
    pub offset: u32,
    /// What undoes its effect on RSP.
    pub stack: i8,
}

impl Origin {
    pub fn encode(self) -> u32 {
        self.offset << 8 | u32::from(self.stack as u8)
    }

    pub fn decode(number: u64) -> Self {
        Self {
            offset: number as u32 >> 8,
            stack: number as i8,
        }
    }
}

/// What [`assist`] is asked, in RCX.
#[derive(Clone, Copy)]
pub enum Request {
    /// The addend for an access at the address in `POINTER`, or zero.
    Access { length: u32, write: bool },
    /// The checked entry for the address in `ADDRESS`, or zero. The check of the entry with this
    /// key has failed.
    Lookup(u32),
    /// Whether `Context::fx_image` now holds the guest's x87 state.
    WakeX87,
}

impl Request {
    /// For a lookup that no entry has failed. No page has the number zero.
    pub const NO_ENTRY: u32 = 0;
    const ACCESS: u32 = 1 << 31;
    const LENGTH: u32 = 0xffff;
    const WRITE: u32 = 1 << 16;
    const WAKE_X87: u32 = 1 << 30;

    pub fn encode(self) -> u32 {
        match self {
            Self::Access { length, write } => {
                let direction = if write { Self::WRITE } else { 0 };
                Self::ACCESS | direction | length
            }
            Self::Lookup(key) => key,
            Self::WakeX87 => Self::WAKE_X87,
        }
    }

    fn decode(number: u32) -> Self {
        match number {
            Self::ACCESS.. => Self::Access {
                length: number & Self::LENGTH,
                write: number & Self::WRITE != 0,
            },
            Self::WAKE_X87 => Self::WakeX87,
            key => Self::Lookup(key),
        }
    }
}

/// # Safety
/// Host code that was entered with this context must be calling. Its owner has then lent out all
/// three.
unsafe fn borrow<'a>(context: *mut Context) -> (&'a mut Context, &'a mut Cpu, &'a mut Cache) {
    // SAFETY: the dispatcher has set the pointers, and uses none of the values until host code
    // leaves.
    unsafe { (&mut *context, &mut *(*context).cpu, &mut *(*context).cache) }
}

/// Executes the instruction whose number is in `Context::count`. Returns whether host code may go
/// on after it.
///
/// # Safety
/// Only the glue code may call this.
pub unsafe extern "sysv64" fn interpret(context: *mut Context) -> bool {
    // SAFETY: the glue code passes the context that it was entered with.
    let (context, cpu, cache) = unsafe { borrow(context) };
    cache.statistics.calls += 1;
    let (offset, insn) = cache.interpreted(context.count as usize);
    let start = context.page.wrapping_add(offset.into());
    context.store(cpu);
    cpu.registers_mut().rip = start;
    let completed = cpu.run_decoded(std::slice::from_ref(insn));
    // A segment may be flat no longer.
    let suits = !context.variant.is_narrow() || Variant::of(cpu.state()) == Some(context.variant);
    if completed && suits && cpu.state().rip == start.wrapping_add(insn.length.into()) {
        context.load(cpu);
        return true;
    }
    context.count = Exit::Done.encode(CodeAddress::NONE).into();
    false
}

/// Serves a [`Request`]. The guest's registers are not in its state, and its floating-point modes
/// may be in force.
///
/// # Safety
/// Only the glue code may call this.
pub unsafe extern "sysv64" fn assist(
    context: *mut Context,
    request: u32,
    pointer: u64,
    address: u64,
) -> u64 {
    // SAFETY: the glue code passes the context that it was entered with.
    let (context, cpu, cache) = unsafe { borrow(context) };
    match Request::decode(request) {
        Request::Access { length, write } => {
            cache.statistics.tlb_misses += 1;
            let direction = if write {
                Direction::Write
            } else {
                Direction::Read
            };
            let host = access(context, cpu, pointer, length.into(), direction);
            host.map_or(0, |host| {
                host.wrapping_sub(pointer).wrapping_add(tlb::SHIFT)
            })
        }
        Request::Lookup(failed) => {
            cache.statistics.lookups += 1;
            lookup(context, cpu, cache, address, failed).unwrap_or(0)
        }
        Request::WakeX87 => context.wake_x87(cpu.state()).is_ok().into(),
    }
}

/// The host address of an access to plain memory. One across two pages needs them to be neighbours
/// in the host too.
fn access(
    context: &Context,
    cpu: &mut Cpu,
    linear: u64,
    length: u64,
    direction: Direction,
) -> Option<u64> {
    // With RFLAGS.AC, the upper half is most likely the kernel's own and belongs in the TLB that
    // the code probes.
    let opened = context.access_flag != 0 && cpu.state().cr4 & cr4::SMAP != 0 && linear as i64 >= 0;
    let by = match context.variant.privilege() {
        Privilege::Supervisor if opened => Privilege::SupervisorWithUserData,
        privilege => privilege,
    };
    if context.variant.is_narrow() && linear.saturating_add(length) > 1 << 32 {
        return None;
    }
    let head = length.min(PAGE_SIZE - (linear & PAGE_OFFSET));
    let host = cpu.host_address(by, linear, head as usize, direction)?;
    if head == length {
        return Some(host);
    }
    let next_page = linear.checked_add(head)?;
    let rest = cpu.host_address(by, next_page, (length - head) as usize, direction)?;
    (rest == host + head).then_some(host)
}

fn lookup(
    context: &mut Context,
    cpu: &mut Cpu,
    cache: &mut Cache,
    target: u64,
    failed: u32,
) -> Option<u64> {
    if cpu.attention().is_raised() {
        return None;
    }
    let at = cpu.locate_code(target)?;
    if !cache.is_current(cpu) {
        return None;
    }
    let variant = context.variant;
    let (tried, _) = CodeAddress::from_key(failed);
    if failed != Request::NO_ENTRY && tried.offset() == at.offset() {
        cache.unlink_unless(failed, at, variant);
    }
    let entry = cache.checked_entry(at, variant)?;
    context.targets[variant as usize][Context::target_slot(target)] = entry;
    Some(entry)
}
