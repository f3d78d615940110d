//! `vmm doctor`: what this host supports, and how to mend what it lacks.

use std::fmt::Write;
use std::fs::File;

use vmm_engine::Provider;
use vmm_engine_kvm::{self as kvm, Kvm};
use vmm_x86::cpuid::{CpuModel, Cpuid, Vendor};

use crate::{initramfs, sandbox};

fn levels(supported: &Cpuid) -> String {
    let models = CpuModel::ALL
        .into_iter()
        .filter(|&model| supported.for_vcpu(model, 0, 1).is_ok());
    models.map(CpuModel::name).collect::<Vec<_>>().join(", ")
}

/// One line for each finding.
pub fn report() -> String {
    let mut text = String::new();
    let mut line = |topic: &str, finding: Result<&str, &str>| {
        let (verdict, finding) =
            finding.map_or_else(|lack| ("no", lack), |finding| ("ok", finding));
        _ = writeln!(text, "{verdict}  {topic:<16}{finding}");
    };
    let extension = kvm::hardware_virtualization();
    line(
        "virtualization",
        extension.ok_or(
            "neither VT-x nor AMD-V; turn it on in the firmware, or nested virtualization in the outer hypervisor",
        ),
    );
    let opened = Kvm::open();
    let fitness = opened
        .as_ref()
        .map_err(ToString::to_string)
        .and_then(|kvm| kvm.check_fitness().map_err(|why| why.to_string()));
    line(
        "KVM",
        fitness
            .as_ref()
            .map(|()| "runs ordinary guests")
            .map_err(String::as_str),
    );
    if let Ok(kvm) = &opened {
        if let Ok(supported) = kvm.supported_cpuid(Vendor::host()) {
            line("KVM's --cpu", Ok(&levels(&supported)));
        }
        let rescue = kvm
            .reports_emulation_failures()
            .then_some("instructions that KVM gives up on are emulated");
        line(
            "rescue",
            rescue.ok_or("KVM reports failures in ring 0 only; use Linux 5.14 or later"),
        );
        let scaling = kvm
            .can_scale_tsc()
            .then_some("snapshots from hosts with another TSC rate load");
        line(
            "TSC scaling",
            scaling.ok_or("snapshots from hosts with a slower TSC need --accel soft"),
        );
    }
    line(
        "software engine",
        Ok(&format!(
            "--cpu {}",
            levels(&Cpuid::emulated(Vendor::host()))
        )),
    );
    let busybox = initramfs::busybox().map(|path| path.display().to_string());
    line(
        "busybox",
        busybox.as_deref().ok_or(
            "the guest's shell is the host's /bin/sh, without line editing; install busybox",
        ),
    );
    let kernel = sandbox::kernel::default()
        .map(|path| path.display().to_string())
        .map_err(|error| error.to_string());
    line("run's kernel", kernel.as_deref().map_err(String::as_str));
    let tun = File::options().read(true).write(true).open("/dev/net/tun");
    let tun = tun.map_err(|error| {
        format!("/dev/net/tun: {error}; --net tap=NAME needs the tun module and access to it")
    });
    line(
        "TAP devices",
        tun.as_ref().map(|_| "/dev/net/tun").map_err(String::as_str),
    );
    let huge = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|modes| !modes.contains("[never]"));
    line(
        "huge pages",
        huge.then_some("transparent").ok_or(
            "guests run slower; write madvise to /sys/kernel/mm/transparent_hugepage/enabled",
        ),
    );
    text + if fitness.is_ok() {
        "--accel auto uses KVM.\n"
    } else {
        "--accel auto uses the software engine.\n"
    }
}
