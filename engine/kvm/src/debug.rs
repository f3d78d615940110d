//! A debugger's breakpoints and single steps, on KVM's guest debugging.

use kvm_bindings::{
    KVM_CAP_SET_GUEST_DEBUG2, KVM_GUESTDBG_BLOCKIRQ, KVM_GUESTDBG_ENABLE, KVM_GUESTDBG_INJECT_BP,
    KVM_GUESTDBG_INJECT_DB, KVM_GUESTDBG_SINGLESTEP, KVM_GUESTDBG_USE_HW_BP,
    KVM_GUESTDBG_USE_SW_BP, kvm_debug_exit_arch, kvm_guest_debug,
};
use kvm_ioctls::{VcpuFd, VmFd};
use vmm_engine::{DebugControl, Error, Exit};
use vmm_x86::exception;
use vmm_x86::registers::{dr6, dr7};

use crate::refused;

/// DR0 to DR3.
const ADDRESS_REGISTERS: usize = 4;
const DR7: usize = 7;
/// DR7's G0. Each further breakpoint's is two bits higher.
const GLOBAL_ENABLE: u64 = 1 << 1;

/// What a debugger has asked of one vCPU.
#[derive(Default)]
pub struct Debugging {
    request: kvm_guest_debug,
    /// Linear addresses where the debugger has written INT3.
    pub planted: Vec<u64>,
}

impl Debugging {
    pub fn set(&mut self, vm: &VmFd, fd: &VcpuFd, control: &DebugControl) -> Result<(), Error> {
        if control.breakpoints.len() > ADDRESS_REGISTERS {
            return Err(Error::TooManyBreakpoints {
                limit: ADDRESS_REGISTERS,
            });
        }
        let mut request = kvm_guest_debug::default();
        request.arch.debugreg[DR7] = dr7::FIXED;
        for (index, &address) in control.breakpoints.iter().enumerate() {
            request.control |= KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_USE_HW_BP;
            request.arch.debugreg[index] = address;
            request.arch.debugreg[DR7] |= GLOBAL_ENABLE << (2 * index);
        }
        self.planted.clone_from(&control.planted);
        if !self.planted.is_empty() {
            request.control |= KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_USE_SW_BP;
        }
        if control.single_step {
            let offered = vm.check_extension_raw(KVM_CAP_SET_GUEST_DEBUG2.into());
            request.control |= KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_SINGLESTEP;
            request.control |= offered.cast_unsigned() & KVM_GUESTDBG_BLOCKIRQ;
        }
        self.request = request;
        fd.set_guest_debug(&request)
            .map_err(refused("set up debugging"))
    }

    pub fn is_stepping(&self) -> bool {
        self.request.control & KVM_GUESTDBG_SINGLESTEP != 0
    }

    /// While a debugger is at work every #DB and #BP exits. The guest's own go back to the guest.
    pub fn serve_exit(
        &self,
        fd: &VcpuFd,
        details: kvm_debug_exit_arch,
    ) -> Result<Option<Exit>, Error> {
        if details.exception == u32::from(exception::BP) {
            if self.planted.contains(&details.pc) {
                return Ok(Some(Exit::Breakpoint));
            }
            self.inject(fd, KVM_GUESTDBG_INJECT_BP)
                .map_err(refused("pass a breakpoint to the guest"))?;
            return Ok(None);
        }
        if self.is_stepping() && details.dr6 & dr6::BS != 0 {
            return Ok(Some(Exit::Stepped));
        }
        if details.dr6 & dr6::HITS != 0 {
            return Ok(Some(Exit::Breakpoint));
        }
        self.inject_debug_exception(fd, details.dr6)
            .map_err(refused("pass a debug exception to the guest"))?;
        Ok(None)
    }

    fn inject_debug_exception(&self, fd: &VcpuFd, dr6: u64) -> Result<(), kvm_ioctls::Error> {
        let mut registers = fd.get_debug_regs()?;
        registers.dr6 = dr6;
        fd.set_debug_regs(&registers)?;
        self.inject(fd, KVM_GUESTDBG_INJECT_DB)
    }

    fn inject(&self, fd: &VcpuFd, flag: u32) -> Result<(), kvm_ioctls::Error> {
        let mut request = self.request;
        request.control |= flag;
        fd.set_guest_debug(&request)
    }
}
