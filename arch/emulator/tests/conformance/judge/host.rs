//! Runs one instruction on the host's processor, in any state that user code can be in.
//!
//! IRETQ enters the state. The way back is always a signal: the instruction's own fault, the
//! single-step trap, or the INT3 that follows it. The kernel's signal frame then holds the state,
//! and the handler never returns to it.
#![allow(unsafe_code, reason = "runs arbitrary instructions in this process")]

use std::arch::naked_asm;
use std::mem::offset_of;
use std::ptr;

use vmm_x86::cpuid::Cpuid;
use vmm_x86::fpu::FpuState;
use vmm_x86::registers::gpr;

use super::{ARENA, ARENA_SIZE, CODE, PAGE, READ_ONLY, Registers};

/// What `enter` loads. It pops `gpr` and returns through `iret`, so those two must be neighbours.
#[repr(C, align(64))]
struct Entry {
    xsave: [u8; 4096],
    gpr: [u64; 16],
    /// RIP, CS, RFLAGS, RSP and SS.
    iret: [u64; 5],
    /// `leave` writes these back.
    segments: Segments,
    components: u64,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Segments {
    es: u64,
    ds: u64,
    fs: u64,
    gs: u64,
    fs_base: u64,
    gs_base: u64,
}

/// What `leave` needs to find its way back.
#[repr(C)]
struct Saved {
    rsp: u64,
    fs_base: u64,
    gs_base: u64,
    entry: u64,
}

static mut SAVED: Saved = Saved {
    rsp: 0,
    fs_base: 0,
    gs_base: 0,
    entry: 0,
};

/// Assembly that can name [`SAVED`], its fields, and the segments of an [`Entry`].
macro_rules! switch_asm {
    ($($line:literal,)+ $($name:ident = const $value:expr,)*) => {
        naked_asm!(
            $($line,)+
            $($name = const $value,)*
            saved = sym SAVED,
            own_rsp = const offset_of!(Saved, rsp),
            own_fs_base = const offset_of!(Saved, fs_base),
            own_gs_base = const offset_of!(Saved, gs_base),
            entry = const offset_of!(Saved, entry),
            es = const offset_of!(Entry, segments.es),
            ds = const offset_of!(Entry, segments.ds),
            fs = const offset_of!(Entry, segments.fs),
            gs = const offset_of!(Entry, segments.gs),
            fs_base = const offset_of!(Entry, segments.fs_base),
            gs_base = const offset_of!(Entry, segments.gs_base),
        )
    };
}

/// Enters a state, and returns the context of the signal that ends it.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter(entry: *mut Entry) -> *const libc::ucontext_t {
    switch_asm!(
        "push rbx; push rbp; push r12; push r13; push r14; push r15",
        "mov [rip + {saved} + {own_rsp}], rsp",
        "rdfsbase rax; mov [rip + {saved} + {own_fs_base}], rax",
        "rdgsbase rax; mov [rip + {saved} + {own_gs_base}], rax",
        "mov [rip + {saved} + {entry}], rdi",
        "mov eax, [rdi + {components}]; xor edx, edx; xrstor64 [rdi]",
        "mov es, [rdi + {es}]; mov ds, [rdi + {ds}]; mov fs, [rdi + {fs}]; mov gs, [rdi + {gs}]",
        "mov rax, [rdi + {fs_base}]; wrfsbase rax",
        "mov rax, [rdi + {gs_base}]; wrgsbase rax",
        // A signal arrives on a stack of its own, so RSP may point into the entry.
        "lea rsp, [rdi + {gpr}]",
        "pop rax; pop rcx; pop rdx; pop rbx; pop rbp; pop rbp; pop rsi; pop rdi",
        "pop r8; pop r9; pop r10; pop r11; pop r12; pop r13; pop r14; pop r15",
        "iretq",
        components = const offset_of!(Entry, components),
        gpr = const offset_of!(Entry, gpr),
    )
}

/// The signal handler, which returns from `enter`. The kernel has reset the x87 and SIMD state, CS
/// and SS.
#[unsafe(naked)]
unsafe extern "sysv64" fn leave() {
    switch_asm!(
        "mov rsp, [rip + {saved} + {own_rsp}]",
        "push 0x202; popfq",
        "mov rdi, [rip + {saved} + {entry}]",
        "mov [rdi + {es}], es; mov [rdi + {ds}], ds; mov [rdi + {fs}], fs; mov [rdi + {gs}], gs",
        "rdfsbase rax; mov [rdi + {fs_base}], rax",
        "rdgsbase rax; mov [rdi + {gs_base}], rax",
        "xor eax, eax; mov es, eax; mov ds, eax; mov fs, eax; mov gs, eax",
        "mov rax, [rip + {saved} + {own_fs_base}]; wrfsbase rax",
        "mov rax, [rip + {saved} + {own_gs_base}]; wrgsbase rax",
        "mov rax, rdx",
        "pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx",
        "ret",
    )
}

/// Keeps processors from mapping their tables below 2 GiB, where the random address of a case could
/// hit them.
pub fn reserve_low_addresses() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        let flags = libc::MAP_PRIVATE
            | libc::MAP_ANONYMOUS
            | libc::MAP_FIXED_NOREPLACE
            | libc::MAP_NORESERVE;
        // SAFETY: the mapping replaces nothing.
        let start = unsafe {
            libc::mmap(
                (1u64 << 30) as *mut _,
                1 << 30,
                libc::PROT_NONE,
                flags,
                -1,
                0,
            )
        };
        assert_ne!(start, libc::MAP_FAILED);
    });
}

/// Whether the kernel allows WRFSBASE and its relatives.
pub fn can_set_bases() -> bool {
    const HWCAP2_FSGSBASE: u64 = 1 << 1;
    // SAFETY: it only reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0 }
}

/// The exception that ended a run.
pub struct Trap {
    pub vector: u8,
    pub error_code: u32,
    pub cr2: u64,
}

/// The host's processor, with the arena mapped. A process can have one, since the arena's address
/// is fixed.
pub struct Host {
    entry: Box<Entry>,
    /// A second, writable mapping of the arena. It also keeps this on the thread whose signal stack
    /// is set.
    arena: *mut u8,
}

/// Maps the arena with its first contents, and returns a second, writable mapping of it.
fn map_arena(contents: &[u8]) -> *mut u8 {
    assert_eq!(contents.len(), ARENA_SIZE);
    let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    let read_write = libc::PROT_READ | libc::PROT_WRITE;
    let read_execute = libc::PROT_READ | libc::PROT_EXEC;
    // SAFETY: the mapping replaces nothing, and the other calls stay within it.
    unsafe {
        let arena = libc::mmap(ARENA as *mut _, ARENA_SIZE, read_write, flags, -1, 0);
        assert_eq!(arena as u64, ARENA, "cannot map the arena");
        ptr::copy_nonoverlapping(contents.as_ptr(), arena.cast(), ARENA_SIZE);
        let alias = libc::mremap(arena, 0, ARENA_SIZE, libc::MREMAP_MAYMOVE);
        assert_ne!(alias, libc::MAP_FAILED);
        for (page, protection) in [(READ_ONLY, libc::PROT_READ), (CODE, read_execute)] {
            let status = libc::mprotect(page as *mut _, PAGE, protection);
            assert_eq!(status, 0);
        }
        alias.cast()
    }
}

/// Makes every exception of this thread lead to `leave`, on a stack of its own.
fn catch_exceptions() {
    const STACK: usize = 1 << 16;
    const SIGNALS: [i32; 5] = [
        libc::SIGTRAP,
        libc::SIGSEGV,
        libc::SIGBUS,
        libc::SIGILL,
        libc::SIGFPE,
    ];
    let stack = libc::stack_t {
        ss_sp: Vec::leak(vec![0u8; STACK]).as_mut_ptr().cast(),
        ss_flags: 0,
        ss_size: STACK,
    };
    // SAFETY: the calls take pointers to live values, and the stack is never freed. No other test
    // of this program raises these signals.
    unsafe {
        let status = libc::sigaltstack(&stack, ptr::null_mut());
        assert_eq!(status, 0);
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = leave as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER;
        for signal in SIGNALS {
            let status = libc::sigaction(signal, &action, ptr::null_mut());
            assert_eq!(status, 0);
        }
    }
}

impl Host {
    /// `contents` is the arena's first contents, and `components` the bits of XCR0 that cases use.
    pub fn new(contents: &[u8], components: u64) -> Self {
        let arena = map_arena(contents);
        catch_exceptions();
        Self {
            entry: Box::new(Entry {
                xsave: [0; 4096],
                gpr: [0; 16],
                iret: [0; 5],
                segments: Segments::default(),
                components,
            }),
            arena,
        }
    }

    /// Makes an entry of the process's LDT, from the `flags` of Linux's `struct user_desc`. Returns
    /// its descriptor, unless the kernel offers no LDT.
    pub fn set_ldt_entry(index: u32, base: u32, limit: u32, flags: u32) -> Option<u64> {
        const READ: i32 = 0;
        const WRITE: i32 = 0x11;
        let user_desc = [index, base, limit, flags];
        let size = size_of_val(&user_desc);
        // SAFETY: the buffer has the size that is passed. Nothing else in this process uses the
        // LDT.
        let status =
            unsafe { libc::syscall(libc::SYS_modify_ldt, WRITE, user_desc.as_ptr(), size) };
        if status != 0 {
            return None;
        }
        let mut table = vec![0u64; index as usize + 1];
        let size = size_of_val(&table[..]);
        // SAFETY: as above.
        let count = unsafe { libc::syscall(libc::SYS_modify_ldt, READ, table.as_mut_ptr(), size) };
        if count <= 0 {
            return None;
        }
        table.pop()
    }

    /// The code and the data.
    pub fn memory(&mut self) -> &mut [u8] {
        // SAFETY: it is mapped for good, and only `run`, which needs `self`, changes it otherwise.
        unsafe { std::slice::from_raw_parts_mut(self.arena, (READ_ONLY - ARENA) as usize) }
    }

    /// Runs from a state until the next exception.
    pub fn run(&mut self, from: &Registers) -> (Registers, Trap) {
        use libc::*;
        /// Where in the legacy region Linux states the size of a signal frame's XSAVE image.
        const XSTATE_SIZE: usize = 480;
        let [es, cs, ss, ds, fs, gs] = from.selectors.map(u64::from);
        self.entry.xsave = from.fpu.to_xsave(Cpuid::host());
        self.entry.gpr = from.gpr;
        self.entry.iret = [from.rip, cs, from.rflags, from.gpr[gpr::RSP], ss];
        let [fs_base, gs_base] = from.bases;
        self.entry.segments = Segments {
            es,
            ds,
            fs,
            gs,
            fs_base,
            gs_base,
        };
        // SAFETY: cases make no system call, and hold no address of this process outside the arena,
        // short of guessing one of 47 bits. `leave` restores what the ABI preserves. The frame
        // stays on the signal stack until the next signal, and states the size of its XSAVE image .
        let (saved, xsave) = unsafe {
            let context = &(*enter(&raw mut *self.entry)).uc_mcontext;
            let mut xsave = [0; 4096];
            let size = context
                .fpregs
                .cast::<u32>()
                .byte_add(XSTATE_SIZE)
                .read()
                .min(4096);
            ptr::copy_nonoverlapping(context.fpregs.cast(), xsave.as_mut_ptr(), size as usize);
            (context.gregs, xsave)
        };
        let get = |index: i32| saved[index as usize].cast_unsigned();
        let Segments {
            es,
            ds,
            fs,
            gs,
            fs_base,
            gs_base,
        } = self.entry.segments;
        let cs = get(REG_CSGSFS);
        let ss = get(REG_CSGSFS) >> 48;
        let registers = Registers {
            gpr: [
                REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8,
                REG_R9, REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
            ]
            .map(get),
            rip: get(REG_RIP),
            rflags: get(REG_EFL),
            selectors: [es, cs, ss, ds, fs, gs].map(|selector| selector as u16),
            bases: [fs_base, gs_base],
            fpu: FpuState::from_xsave(&xsave, Cpuid::host()),
        };
        let trap = Trap {
            vector: get(REG_TRAPNO) as u8,
            error_code: get(REG_ERR) as u32,
            cr2: get(REG_CR2),
        };
        (registers, trap)
    }
}
