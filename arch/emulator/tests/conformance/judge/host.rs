//! Runs one instruction on the host's processor, in any state that user code can be in.
//!
//! IRETQ enters the state. The way back is always a signal: the instruction's own fault, the single-step trap, or the
//! INT3 that follows it. The kernel's signal frame then holds the state, and the handler never returns to it.
#![allow(unsafe_code, reason = "runs arbitrary instructions in this process")]

use std::arch::naked_asm;
use std::ptr;

use vmm_x86::cpuid::Cpuid;
use vmm_x86::fpu::FpuState;

use super::{ARENA, ARENA_SIZE, CODE, PAGE, READ_ONLY, Registers};

/// What `enter` loads. The assembly knows this layout.
#[repr(C, align(64))]
struct Entry {
    xsave: [u8; 4096],
    gpr: [u64; 16],
    /// RIP, CS, RFLAGS, RSP and SS.
    iret: [u64; 5],
    /// ES, DS, FS, GS, and the bases of FS and GS. `leave` writes them back.
    segments: [u64; 6],
    components: u64,
}

/// The host's stack pointer, FS base and GS base, and the address of the [`Entry`].
static mut SAVED: [u64; 4] = [0; 4];

/// Enters a state, and returns the context of the signal that ends it.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter(entry: *mut Entry) -> *const libc::ucontext_t {
    naked_asm!(
        "push rbx; push rbp; push r12; push r13; push r14; push r15",
        "mov [rip + {saved}], rsp",
        "rdfsbase rax; mov [rip + {saved} + 8], rax",
        "rdgsbase rax; mov [rip + {saved} + 16], rax",
        "mov [rip + {saved} + 24], rdi",
        "mov eax, [rdi + 4312]; xor edx, edx; xrstor64 [rdi]",
        "mov es, [rdi + 4264]; mov ds, [rdi + 4272]; mov fs, [rdi + 4280]; mov gs, [rdi + 4288]",
        "mov rax, [rdi + 4296]; wrfsbase rax",
        "mov rax, [rdi + 4304]; wrgsbase rax",
        // A signal arrives on a stack of its own, so RSP may point into the entry.
        "lea rsp, [rdi + 4096]",
        "pop rax; pop rcx; pop rdx; pop rbx; pop rbp; pop rbp; pop rsi; pop rdi",
        "pop r8; pop r9; pop r10; pop r11; pop r12; pop r13; pop r14; pop r15",
        "iretq",
        saved = sym SAVED,
    )
}

/// The signal handler, which returns from `enter`. The kernel has reset the x87 and SIMD state, CS and SS.
#[unsafe(naked)]
unsafe extern "sysv64" fn leave() {
    naked_asm!(
        "mov rsp, [rip + {saved}]",
        "push 0x202; popfq",
        "mov rdi, [rip + {saved} + 24]",
        "mov [rdi + 4264], es; mov [rdi + 4272], ds; mov [rdi + 4280], fs; mov [rdi + 4288], gs",
        "rdfsbase rax; mov [rdi + 4296], rax",
        "rdgsbase rax; mov [rdi + 4304], rax",
        "xor eax, eax; mov es, eax; mov ds, eax; mov fs, eax; mov gs, eax",
        "mov rax, [rip + {saved} + 8]; wrfsbase rax",
        "mov rax, [rip + {saved} + 16]; wrgsbase rax",
        "mov rax, rdx",
        "pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx",
        "ret",
        saved = sym SAVED,
    )
}

/// Keeps processors from mapping their tables below 2 GiB, where the random address of a case could hit them.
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

/// The host's processor, with the arena mapped. A process can have one, since the arena's address is fixed.
pub struct Host {
    entry: Box<Entry>,
    /// A second, writable mapping of the arena. It also keeps this on the thread whose signal stack is set.
    arena: *mut u8,
}

impl Host {
    /// `contents` is the arena's first contents, and `components` the bits of XCR0 that cases use.
    pub fn new(contents: &[u8], components: u64) -> Self {
        const STACK: usize = 1 << 16;
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        let stack = Vec::leak(vec![0u8; STACK]).as_mut_ptr().cast();
        assert_eq!(contents.len(), ARENA_SIZE);
        // SAFETY: the mapping replaces nothing, and the other calls stay within it or take pointers to live values.
        // No other test of this program raises these signals.
        let arena = unsafe {
            let arena = libc::mmap(
                ARENA as *mut _,
                ARENA_SIZE,
                libc::PROT_READ | libc::PROT_WRITE,
                flags,
                -1,
                0,
            );
            assert_eq!(arena as u64, ARENA, "cannot map the arena");
            ptr::copy_nonoverlapping(contents.as_ptr(), arena.cast(), ARENA_SIZE);
            let alias = libc::mremap(arena, 0, ARENA_SIZE, libc::MREMAP_MAYMOVE);
            assert_ne!(alias, libc::MAP_FAILED);
            assert_eq!(
                libc::mprotect(READ_ONLY as *mut _, PAGE, libc::PROT_READ),
                0
            );
            assert_eq!(
                libc::mprotect(CODE as *mut _, PAGE, libc::PROT_READ | libc::PROT_EXEC),
                0
            );
            assert_eq!(
                libc::sigaltstack(
                    &libc::stack_t {
                        ss_sp: stack,
                        ss_flags: 0,
                        ss_size: STACK
                    },
                    ptr::null_mut()
                ),
                0
            );
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = leave as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER;
            for signal in [
                libc::SIGTRAP,
                libc::SIGSEGV,
                libc::SIGBUS,
                libc::SIGILL,
                libc::SIGFPE,
            ] {
                assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
            }
            alias.cast()
        };
        Self {
            entry: Box::new(Entry {
                xsave: [0; 4096],
                gpr: [0; 16],
                iret: [0; 5],
                segments: [0; 6],
                components,
            }),
            arena,
        }
    }

    /// Makes an entry of the process's LDT, from the `flags` of Linux's `struct user_desc`. Returns its descriptor,
    /// unless the kernel offers no LDT.
    pub fn set_ldt_entry(index: u32, base: u32, limit: u32, flags: u32) -> Option<u64> {
        const WRITE: i32 = 0x11;
        let mut table = vec![0u64; index as usize + 1];
        // SAFETY: both buffers have the size that is passed. Nothing else in this process uses the LDT.
        let done = unsafe {
            libc::syscall(
                libc::SYS_modify_ldt,
                WRITE,
                [index, base, limit, flags].as_ptr(),
                16,
            ) == 0
                && libc::syscall(libc::SYS_modify_ldt, 0, table.as_mut_ptr(), 8 * table.len()) > 0
        };
        table.pop().filter(|_| done)
    }

    /// The code and the data.
    pub fn memory(&mut self) -> &mut [u8] {
        // SAFETY: it is mapped for good, and only `run`, which needs `self`, changes it otherwise.
        unsafe { std::slice::from_raw_parts_mut(self.arena, (READ_ONLY - ARENA) as usize) }
    }

    /// Runs from a state until the next exception.
    pub fn run(&mut self, from: &Registers) -> (Registers, Trap) {
        use libc::*;
        let [es, cs, ss, ds, fs, gs] = from.selectors.map(u64::from);
        self.entry.xsave = from.fpu.to_xsave(Cpuid::host());
        self.entry.gpr = from.gpr;
        self.entry.iret = [from.rip, cs, from.rflags, from.gpr[4], ss];
        self.entry.segments = [es, ds, fs, gs, from.bases[0], from.bases[1]];
        // SAFETY: cases make no system call, and hold no address of this process outside the arena, short of guessing
        // one of 47 bits. `leave` restores what the ABI preserves. The frame stays on the signal stack until the
        // next signal, and states the size of its XSAVE image at offset 480.
        let (saved, xsave) = unsafe {
            let context = &(*enter(&raw mut *self.entry)).uc_mcontext;
            let mut xsave = [0; 4096];
            let size = context.fpregs.cast::<u32>().add(120).read().min(4096);
            ptr::copy_nonoverlapping(context.fpregs.cast(), xsave.as_mut_ptr(), size as usize);
            (context.gregs, xsave)
        };
        let get = |index: i32| saved[index as usize].cast_unsigned();
        let [es, ds, fs, gs, fs_base, gs_base] = self.entry.segments;
        let registers = Registers {
            gpr: [
                REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8,
                REG_R9, REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
            ]
            .map(get),
            rip: get(REG_RIP),
            rflags: get(REG_EFL),
            selectors: [es, get(REG_CSGSFS), get(REG_CSGSFS) >> 48, ds, fs, gs]
                .map(|selector| selector as u16),
            bases: [fs_base, gs_base],
            fpu: FpuState::from_xsave(&xsave, Cpuid::host()),
        };
        (
            registers,
            Trap {
                vector: get(REG_TRAPNO) as u8,
                error_code: get(REG_ERR) as u32,
                cr2: get(REG_CR2),
            },
        )
    }
}
