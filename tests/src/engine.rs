//! Lets a test be written once and run on each engine.

use std::process::Command;
use std::time::Duration;

use crate::{rig, skipped};

/// What a test's guests run on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// The software engine.
    Soft,
    /// KVM on VT-x or AMD-V: the host's if it has either, and otherwise the nested rig's.
    Kvm,
    /// Whatever is behind the host's `/dev/kvm`, which may be unable to run an operating system.
    HostKvm,
}

/// Whether this process can open `/dev/kvm`.
pub fn has_kvm() -> bool {
    std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/kvm")
        .is_ok()
}

/// Whether this process can use KVM on VT-x or AMD-V.
pub fn has_hardware_kvm() -> bool {
    let information = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    has_kvm()
        && information
            .split_whitespace()
            .any(|flag| flag == "vmx" || flag == "svm")
}

impl Engine {
    /// The value for `--accel`.
    pub fn accel(self) -> &'static str {
        if self == Self::Soft { "soft" } else { "kvm" }
    }

    /// Runs `body` where this engine is. In the rig, that means running the whole test again there, so the test must
    /// have asked for its [`assets`](crate::assets) before this call.
    pub fn host(self, body: impl FnOnce()) {
        self.host_on(rig::WITHOUT_XSAVE, body);
    }

    /// Like [`host`](Self::host), with XSAVE and AVX in the rig. A guest there must have KVM emulate its XSETBV.
    pub fn host_with_xsave(self, body: impl FnOnce()) {
        self.host_on("max", body);
    }

    fn host_on(self, cpu: &str, body: impl FnOnce()) {
        const RIG_TIMEOUT: Duration = Duration::from_secs(1800);
        match self {
            Self::HostKvm if !has_kvm() => skipped("/dev/kvm cannot be opened"),
            Self::Kvm if !has_hardware_kvm() => {
                assert!(!rig::is_inside(), "the rig has no KVM");
                let mut test = Command::new(std::env::current_exe().unwrap());
                test.args([
                    "--exact",
                    std::thread::current().name().unwrap(),
                    "--nocapture",
                    "--color=never",
                ]);
                let finished = rig::run_on(cpu, &test, RIG_TIMEOUT);
                assert!(
                    finished.code == Some(0) && finished.stdout.contains(" 1 passed"),
                    "in the rig: {finished}"
                );
                print!("{}", finished.stdout);
            }
            _ => body(),
        }
    }
}

/// Makes tests `<name>::soft` and `<name>::kvm` of each function `fn name(engine: Engine)`.
#[macro_export]
macro_rules! on_both_engines {
    ($($name:ident),* $(,)?) => { $($crate::on_engines!($name: soft = Soft, kvm = Kvm);)* };
}

/// Like [`on_both_engines`], with `<name>::host_kvm` too. It is for small guests, which any KVM can run.
#[macro_export]
macro_rules! on_every_engine {
    ($($name:ident),* $(,)?) => { $($crate::on_engines!($name: soft = Soft, kvm = Kvm, host_kvm = HostKvm);)* };
}

/// Makes a test of `fn name(engine: Engine)` for each engine listed.
#[macro_export]
macro_rules! on_engines {
    ($name:ident: $($test:ident = $engine:ident),*) => {
        mod $name {
            $(#[test]
            fn $test() {
                super::$name($crate::Engine::$engine);
            })*
        }
    };
}
