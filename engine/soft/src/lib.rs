//! The software engine: each vCPU is an emulated processor on a host thread of its own.

mod banks;
mod executor;
mod host_tsc;
mod kvmclock;
mod msrs;
mod platform;
mod vcpu;
mod waker;

use std::io;
use std::sync::{Arc, Once};

use vmm_chipset::bus::Doorbells;
use vmm_chipset::chipset::Chipset;
use vmm_chipset::clock::Tsc;
use vmm_chipset::interrupts::LocalApics;
use vmm_chipset::lapic::ApicBus;
use vmm_emulator::{BusLock, Cpu};
use vmm_engine::{DirtyLog, Engine, Error, Provider, Setup, Statistics, Vcpu};
use vmm_x86::cpuid::{Cpuid, Vendor};

use self::executor::{Executor, Settings};
use self::kvmclock::KvmClock;
use self::platform::Pc;
use self::vcpu::SoftVcpu;
use self::waker::Waker;

/// The software engine, which every host can run.
pub struct Soft;

impl Provider for Soft {
    fn supported_cpuid(&self, vendor: Vendor) -> Result<Cpuid, Error> {
        Ok(Cpuid::emulated(vendor))
    }

    fn is_hardware(&self) -> bool {
        false
    }

    fn has_capability(&self, _: u32) -> bool {
        false
    }

    fn start(&self, setup: Setup) -> Result<Box<dyn Engine>, Error> {
        Ok(Box::new(SoftEngine::new(setup)?))
    }
}

/// What the vCPUs of one machine share.
struct SoftEngine {
    wakers: Arc<[Arc<Waker>]>,
    apics: Arc<ApicBus>,
    kvmclock: Arc<KvmClock>,
    bus_lock: BusLock,
    tsc: Tsc,
    tsc_khz: u32,
    statistics: Arc<Statistics>,
    /// The user is told once, not for each vCPU, that the translator cannot run.
    slowness_notice: Once,
}

impl SoftEngine {
    fn new(setup: Setup) -> Result<Self, Error> {
        let tsc_khz = setup.tsc_khz.unwrap_or_else(host_tsc::khz);
        let tsc = Tsc::new(tsc_khz);
        let wakers: Arc<[_]> = (0..setup.cpus)
            .map(|_| Waker::new())
            .collect::<Result<_, _>>()
            .map_err(cannot_map)?;
        for (index, waker) in wakers.iter().cloned().enumerate() {
            setup.memory.mailbox(index).set_waker(move || waker.wake());
        }
        let targets = wakers.clone();
        let wake = move |index: usize| targets[index].wake();
        Ok(Self {
            wakers,
            apics: ApicBus::new(setup.cpus, &setup.clock, tsc, wake),
            kvmclock: Arc::new(KvmClock::new(tsc_khz)),
            bus_lock: BusLock::default(),
            tsc,
            tsc_khz,
            statistics: setup.statistics,
            slowness_notice: Once::new(),
        })
    }
}

fn cannot_map(source: io::Error) -> Error {
    Error::Host {
        action: "map a vCPU's memory",
        source,
    }
}

impl Engine for SoftEngine {
    fn local_apics(&self) -> Arc<dyn LocalApics> {
        self.apics.clone()
    }

    fn doorbells(&self) -> Option<Arc<dyn Doorbells>> {
        None
    }

    fn tsc_khz(&self) -> u32 {
        self.tsc_khz
    }

    fn paused_time(&self) -> u64 {
        0
    }

    fn collect_dirty_pages(&self) -> Result<DirtyLog, Error> {
        // A vCPU marks a page in the memory's own record before it first writes there.
        Ok(DirtyLog::Complete)
    }

    fn may_reset_on_shutdown(&self) -> bool {
        false
    }

    fn vcpu(&self, index: u8, cpuid: Cpuid, chipset: Arc<Chipset>) -> Result<Box<dyn Vcpu>, Error> {
        let waker = self.wakers[usize::from(index)].clone();
        let platform = Pc::new(self, index, &cpuid, chipset.clone());
        let cpu =
            Cpu::new(cpuid, Box::new(platform), waker.attention.clone()).map_err(cannot_map)?;
        let settings = Settings::from_environment().map_err(|error| Error::Host {
            action: "set up the translator",
            source: io::Error::other(error),
        })?;
        let executor = Executor::new(&cpu, &settings, &self.slowness_notice);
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
