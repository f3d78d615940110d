//! What a machine sees of KVM.

use std::sync::{Arc, OnceLock};

use kvm_bindings::{
    KVM_CAP_EXIT_ON_EMULATION_FAILURE, KVM_CAP_SPLIT_IRQCHIP, KVM_MEM_LOG_DIRTY_PAGES,
};
use vmm_chipset::bus::Doorbells;
use vmm_chipset::chipset::Chipset;
use vmm_chipset::interrupts::{LINES, LocalApics};
use vmm_engine::{DirtyLog, Engine, Error, Setup, Statistics, Vcpu};
use vmm_memory::to_usize;
use vmm_x86::cpuid::Cpuid;

use crate::vcpu::KvmVcpu;
use crate::vm::Vm;
use crate::{Kvm, refused};

/// KVM as the engine of one machine.
pub struct KvmEngine {
    vm: Arc<Vm>,
    logs_dirty_pages: bool,
    statistics: Arc<Statistics>,
}

impl KvmEngine {
    pub fn new(kvm: &Kvm, setup: Setup) -> Result<Self, Error> {
        let slot_flags = if setup.log_dirty_pages {
            KVM_MEM_LOG_DIRTY_PAGES
        } else {
            0
        };
        let mut vm = Vm::new(kvm, setup.memory, slot_flags)?;
        vm.enable(KVM_CAP_SPLIT_IRQCHIP, LINES.into())
            .map_err(refused("create KVM's local APICs"))?;
        // Before Linux 5.14, only failures at CPL 0 reach us.
        _ = vm.enable(KVM_CAP_EXIT_ON_EMULATION_FAILURE, 1);
        if let Some(rate) = setup.tsc_khz {
            vm.tsc_khz = OnceLock::from(rate);
        }
        Ok(Self {
            vm: Arc::new(vm),
            logs_dirty_pages: setup.log_dirty_pages,
            statistics: setup.statistics,
        })
    }
}

impl Engine for KvmEngine {
    fn local_apics(&self) -> Arc<dyn LocalApics> {
        self.vm.clone()
    }

    fn doorbells(&self) -> Option<Arc<dyn Doorbells>> {
        Some(self.vm.clone())
    }

    fn tsc_khz(&self) -> u32 {
        self.vm.tsc_khz.get().copied().unwrap_or(0)
    }

    fn paused_time(&self) -> u64 {
        self.vm.time.lock().kvmclock
    }

    fn collect_dirty_pages(&self) -> Result<DirtyLog, Error> {
        if !self.logs_dirty_pages {
            return Ok(DirtyLog::WithoutVcpuWrites);
        }
        for (slot, region) in (0..).zip(self.vm.memory.regions()) {
            let size = to_usize(region.spec().size);
            let log = self
                .vm
                .fd
                .get_dirty_log(slot, size)
                .map_err(refused("read KVM's log of written pages"))?;
            region.merge_dirty(&log);
        }
        Ok(DirtyLog::Complete)
    }

    fn may_reset_on_shutdown(&self) -> bool {
        true
    }

    fn vcpu(&self, index: u8, cpuid: Cpuid, chipset: Arc<Chipset>) -> Result<Box<dyn Vcpu>, Error> {
        let vcpu = KvmVcpu::new(
            self.vm.clone(),
            index,
            cpuid,
            chipset,
            self.statistics.clone(),
        )?;
        Ok(Box::new(vcpu))
    }
}
