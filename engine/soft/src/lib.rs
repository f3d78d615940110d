//! The software engine: each vCPU is an emulated processor on a host thread of its own.

mod executor;
mod host_tsc;
mod kvmclock;
mod msrs;
mod platform;
mod vcpu;
mod waker;

use std::sync::Arc;

use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::{Clock, Tsc};
use vmm_chipset::interrupts::LocalApics;
use vmm_chipset::lapic::ApicBus;
use vmm_emulator::Cpu;
use vmm_memory::Memory;
use vmm_x86::cpuid::Cpuid;

use self::executor::Executor;
use self::kvmclock::KvmClock;
use self::platform::Pc;
use self::vcpu::SoftVcpu;
use self::waker::Waker;
use super::{Error, Vcpu};

/// What the vCPUs of one machine share.
pub struct SoftEngine {
    wakers: Arc<[Arc<Waker>]>,
    apics: Arc<ApicBus>,
    kvmclock: Arc<KvmClock>,
    tsc: Tsc,
    /// The rate of the TSCs.
    pub tsc_khz: u32,
}

impl SoftEngine {
    /// An engine for `cpus` processors, whose TSCs count on `clock`, at the host's rate unless another is given.
    pub fn new(
        memory: &Memory,
        clock: &Arc<Clock>,
        cpus: u8,
        tsc_khz: Option<u32>,
    ) -> Result<Self, Error> {
        let tsc_khz = tsc_khz.unwrap_or_else(host_tsc::khz);
        let wakers = (0..cpus)
            .map(|_| Waker::new())
            .collect::<Result<Arc<[_]>, _>>();
        let wakers = wakers.map_err(|source| Error::Host {
            action: "map a vCPU's memory",
            source,
        })?;
        for (index, waker) in wakers.iter().cloned().enumerate() {
            memory.mailbox(index).set_waker(move || waker.wake());
        }
        let (tsc, all) = (Tsc::new(tsc_khz), wakers.clone());
        let apics = ApicBus::new(cpus, clock, tsc, move |index| all[index].wake());
        Ok(Self {
            wakers,
            apics,
            kvmclock: Arc::new(KvmClock::new(tsc_khz)),
            tsc,
            tsc_khz,
        })
    }

    /// Where the chipset sends interrupts.
    pub fn local_apics(&self) -> Arc<dyn LocalApics> {
        self.apics.clone()
    }

    /// The processor with this index, which is below the count.
    pub fn vcpu(
        &self,
        index: u8,
        cpuid: Cpuid,
        chipset: Arc<Chipset>,
    ) -> Result<Box<dyn Vcpu>, Error> {
        let waker = self.wakers[usize::from(index)].clone();
        let platform = Pc::new(self, index, &cpuid, chipset.clone());
        let cpu = Cpu::new(cpuid, Box::new(platform), waker.attention.clone());
        let cpu = cpu.map_err(|source| Error::Host {
            action: "map a vCPU's memory",
            source,
        })?;
        let executor = Executor::new(&cpu).map_err(|reason| Error::Host {
            action: "set up the translator",
            source: std::io::Error::other(reason),
        })?;
        Ok(Box::new(SoftVcpu::new(
            cpu,
            executor,
            index,
            self.apics.apic(index),
            chipset.memory.clone(),
            waker,
        )))
    }
}
