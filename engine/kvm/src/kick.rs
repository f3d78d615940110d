//! Gets a vCPU out of `KVM_RUN`: a signal ends a run under way, and `immediate_exit` one that is
//! about to begin.

use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU8};

use kvm_bindings::kvm_run;
use kvm_ioctls::{KvmRunWrapper, VcpuFd};
use vmm_engine::{Error, Kick};
use vmm_sys_util::signal::unblock_signal;

use crate::refused;

/// Not a real-time signal, which cannot be sent once the user's processes have used up their quota
/// of pending ones.
const SIGNAL: i32 = libc::SIGURG;

thread_local! {
    static THREAD_ID: i32 = rustix::thread::gettid().as_raw_nonzero().get();
}

/// Makes the signal interrupt a system call and do nothing else, throughout the process.
fn install_handler() {
    static INSTALLED: Once = Once::new();
    extern "C" fn ignore(_: i32) {}
    INSTALLED.call_once(|| {
        // SAFETY: the handler does nothing.
        unsafe { libc::signal(SIGNAL, ignore as *const () as usize) };
    });
}

pub struct Waker {
    /// A mapping of our own, which stays when the vCPU goes.
    _mapping: KvmRunWrapper,
    run: *mut kvm_run,
    /// The thread that runs the vCPU, or zero.
    thread: AtomicI32,
    kicked: AtomicBool,
}

// SAFETY: the pointer is into a mapping that the `Waker` owns. Other threads than the vCPU's touch
// one byte, atomically.
unsafe impl Send for Waker {}
// SAFETY: as above.
unsafe impl Sync for Waker {}

impl Waker {
    pub fn new(vcpu: &VcpuFd) -> Result<Self, Error> {
        install_handler();
        let mut mapping = KvmRunWrapper::mmap_from_fd(vcpu, size_of::<kvm_run>())
            .map_err(refused("map a vCPU"))?;
        Ok(Self {
            run: mapping.as_mut_ref(),
            _mapping: mapping,
            thread: 0.into(),
            kicked: false.into(),
        })
    }

    fn immediate_exit(&self) -> &AtomicU8 {
        // SAFETY: the byte lives as long as `self`, and we reach it in no other way.
        unsafe { AtomicU8::from_ptr(&raw mut (*self.run).immediate_exit) }
    }

    /// The size of each access of the last exit, if that was a port's.
    pub fn port_access_size(&self) -> usize {
        // SAFETY: the mapping lives as long as `self`, and any byte is a valid `u8`.
        let size = unsafe { (&raw const (*self.run).__bindgen_anon_1.io.size).read_volatile() };
        usize::from(size).max(1)
    }

    /// Calls `run`, during which wake-ups go to this thread.
    pub fn on_this_thread<T>(&self, run: impl FnOnce() -> T) -> T {
        // The mask is inherited from whatever started this process.
        _ = unblock_signal(SIGNAL);
        self.thread.store(THREAD_ID.with(|id| *id), SeqCst);
        let result = run();
        self.thread.store(0, SeqCst);
        result
    }

    /// Prepares the next `KVM_RUN`. If the vCPU is `leaving` or has been kicked, which the result
    /// tells, that run only completes the current instruction.
    pub fn arm(&self, leaving: bool) -> bool {
        self.immediate_exit().store(0, SeqCst);
        let kicked = self.kicked.swap(false, SeqCst);
        let leaving = leaving || kicked;
        if leaving {
            self.immediate_exit().store(1, SeqCst);
        }
        leaving
    }

    /// Makes the vCPU's thread go round its loop.
    pub fn wake(&self) {
        self.immediate_exit().store(1, SeqCst);
        let thread = self.thread.load(SeqCst);
        if thread != 0 && thread != THREAD_ID.with(|id| *id) {
            // SAFETY: no pointer is passed, and the signal does nothing in whichever of our threads
            // gets it.
            unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), thread, SIGNAL) };
        }
    }
}

impl Kick for Waker {
    fn kick(&self) {
        self.kicked.store(true, SeqCst);
        self.wake();
    }
}
