//! Tells from the way in which a machine has stopped what that means.

use std::fmt::Display;

use vm_memory::{Bytes, GuestAddress};
use vmm_chipset::chipset::PowerEvent;
use vmm_x86::layout;
use vmm_x86::state::CpuState;

use super::Machine;
use crate::dump::Dump;
use crate::outcome::Outcome;
use crate::processors::End;

/// The value in the BIOS's reset flag that asks for a warm reset.
const WARM_RESET: u16 = 0x1234;

impl Machine {
    /// The vCPUs have stopped.
    pub(super) fn judge(&self, end: End) -> Outcome {
        match end {
            End::Quit => Outcome::Quit,
            End::Power(PowerEvent::Off) => Outcome::PoweredOff,
            End::Power(PowerEvent::DebugExit(value)) => Outcome::DebugExit(value),
            End::Power(PowerEvent::Reset) => self.judge_reset(),
            End::TripleFault { vcpu } => self.judge_triple_fault(vcpu),
            End::Fault { vcpu, error } => self.failure(vcpu, &error),
        }
    }

    fn judge_reset(&self) -> Outcome {
        let memory = self.chipset.memory.mmap();
        let flag = memory.read_obj::<u16>(GuestAddress(layout::RESET_FLAG));
        if self.reset_rules.warm_means_panic && flag.is_ok_and(|flag| flag == WARM_RESET) {
            let report = "the guest's kernel panicked; its message is on the console";
            return Outcome::Failed(report.into());
        }
        Outcome::Reset
    }

    fn judge_triple_fault(&self, vcpu: usize) -> Outcome {
        if self.reset_rules.triple_fault_resets {
            return self.judge_reset();
        }
        if self.engine.may_reset_on_shutdown() && self.is_at_reset_vector(vcpu) {
            return Outcome::Failed(format!(
                "vCPU {vcpu} stopped: triple fault; the processor kept no registers, as AMD-V \
                 does not; --accel soft shows them"
            ));
        }
        self.failure(vcpu, &"triple fault")
    }

    fn is_at_reset_vector(&self, vcpu: usize) -> bool {
        let reset_vector = CpuState::reset(0).linear_rip();
        let state = self.processors.vcpu(vcpu).state();
        state.is_ok_and(|state| state.linear_rip() == reset_vector)
    }

    /// A report with the vCPU's registers.
    fn failure(&self, vcpu: usize, reason: &dyn Display) -> Outcome {
        let state = self.processors.vcpu(vcpu).state();
        let memory = &self.chipset.memory;
        let dump = match &state {
            Ok(state) => Dump { state, memory }.to_string(),
            Err(error) => error.to_string(),
        };
        Outcome::Failed(format!("vCPU {vcpu} stopped: {reason}\n{dump}"))
    }
}
