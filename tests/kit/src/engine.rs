//! Lets a test be written once and run on each engine.

use std::fs::File;

use crate::namespace::isolated;
use crate::{again, rig, skip};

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

const KVM_DEVICE: &str = "/dev/kvm";

fn open_kvm() -> std::io::Result<File> {
    File::options().read(true).write(true).open(KVM_DEVICE)
}

/// Whether this process can open `/dev/kvm`.
pub fn has_kvm() -> bool {
    open_kvm().is_ok()
}

/// Whether `/proc/cpuinfo` lists a flag, such as `avx`. In the rig, that is of QEMU's processor.
pub fn processor_has(flag: &str) -> bool {
    let information = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    information.split_whitespace().any(|word| word == flag)
}

fn processor_virtualizes() -> bool {
    processor_has("vmx") || processor_has("svm")
}

/// Whether this process can use KVM on VT-x or AMD-V.
pub fn has_hardware_kvm() -> bool {
    has_kvm() && processor_virtualizes()
}

/// Whether a test that needs the host's `/dev/kvm` is to be skipped, which this then notes.
pub fn skips_host_kvm() -> bool {
    let Err(error) = open_kvm() else {
        return false;
    };
    if processor_virtualizes() {
        skip::missing(format!("access to {KVM_DEVICE} ({error})"));
    } else {
        skip::processor_lacks(format!("no VT-x or AMD-V, and no {KVM_DEVICE} ({error})"));
    }
    true
}

impl Engine {
    /// The value for `--accel`.
    pub fn accel(self) -> &'static str {
        if self == Self::Soft { "soft" } else { "kvm" }
    }

    /// Runs `body` where this engine is. In the rig, that means running the whole test again there,
    /// so the test must have asked for its [`assets`](crate::assets) before this call.
    pub fn host(self, body: impl FnOnce()) {
        self.host_on(rig::WITHOUT_XSAVE, body);
    }

    /// Like [`host`](Self::host), in [`isolated`] namespaces.
    pub fn host_isolated(self, body: impl FnOnce()) {
        self.host(|| isolated(body));
    }

    /// Like [`host`](Self::host), with XSAVE and AVX in the rig. A guest there must have KVM
    /// emulate its XSETBV.
    pub fn host_with_xsave(self, body: impl FnOnce()) {
        self.host_on("max", body);
    }

    fn host_on(self, cpu: &str, body: impl FnOnce()) {
        match self {
            Self::Soft => body(),
            Self::Kvm if has_hardware_kvm() => body(),
            Self::Kvm => {
                assert!(!rig::is_inside(), "the rig has no KVM");
                let finished = rig::run_on(cpu, &again::this_test(), again::PATIENCE);
                again::adopt("the rig", &finished);
                print!("{}", finished.stdout);
            }
            Self::HostKvm => {
                if !skips_host_kvm() {
                    body();
                }
            }
        }
    }
}

/// Makes tests `<name>::soft` and `<name>::kvm` of each function `fn name(engine: Engine)`.
#[macro_export]
macro_rules! on_both_engines {
    ($($name:ident),* $(,)?) => { $($crate::on_engines!($name: soft = Soft, kvm = Kvm);)* };
}

/// Like [`on_both_engines`], with `<name>::host_kvm` too. It is for small guests, which any KVM
/// can run.
#[macro_export]
macro_rules! on_every_engine {
    ($($name:ident),* $(,)?) => {
        $($crate::on_engines!($name: soft = Soft, kvm = Kvm, host_kvm = HostKvm);)*
    };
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
