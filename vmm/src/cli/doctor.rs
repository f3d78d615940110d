//! `vmm doctor`: what this host supports, and how to mend what it lacks.

use std::fmt::{Display, Write};
use std::fs::{self, File};

use vmm_machine::spec::CpuModel;
use vmm_machine::{KvmSurvey, Survey};

use crate::surroundings;

const HUGE_PAGE_MODES: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
const TUN: &str = "/dev/net/tun";

/// One line for each finding.
#[derive(Default)]
struct Report(String);

impl Report {
    fn has(&mut self, topic: &str, what: impl Display) {
        _ = writeln!(self.0, "ok  {topic:<16}{what}");
    }

    fn lacks(&mut self, topic: &str, way_out: impl Display) {
        _ = writeln!(self.0, "no  {topic:<16}{way_out}");
    }
}

pub fn report() -> String {
    let survey = Survey::of_host();
    let mut report = Report::default();
    check_engines(&mut report, &survey);
    check_guest_files(&mut report);
    check_host_features(&mut report);
    let engine = match survey.kvm_fitness {
        Ok(()) => "KVM",
        Err(_) => "the software engine",
    };
    format!("{}--accel auto uses {engine}.\n", report.0)
}

fn names(models: &[CpuModel]) -> String {
    let names: Vec<_> = models.iter().map(|model| model.name()).collect();
    names.join(", ")
}

fn check_engines(report: &mut Report, survey: &Survey) {
    match survey.hardware_virtualization {
        Some(extension) => report.has("virtualization", extension),
        None => report.lacks(
            "virtualization",
            "neither VT-x nor AMD-V; turn it on in the firmware, or nested virtualization in the \
             outer hypervisor",
        ),
    }
    match &survey.kvm_fitness {
        Ok(()) => report.has("KVM", "runs ordinary guests"),
        Err(why) => report.lacks("KVM", why),
    }
    if let Some(kvm) = &survey.kvm {
        check_kvm(report, kvm);
    }
    let models = names(&survey.soft_models);
    report.has("software engine", format_args!("--cpu {models}"));
}

fn check_kvm(report: &mut Report, kvm: &KvmSurvey) {
    if !kvm.models.is_empty() {
        report.has("KVM's --cpu", names(&kvm.models));
    }
    if kvm.reports_emulation_failures {
        report.has("rescue", "instructions that KVM gives up on are emulated");
    } else {
        let way_out = "KVM reports failures in ring 0 only; use Linux 5.14 or later";
        report.lacks("rescue", way_out);
    }
    if kvm.can_scale_tsc {
        let what = "snapshots from hosts with another TSC rate load";
        report.has("TSC scaling", what);
    } else {
        let way_out = "snapshots from hosts with a slower TSC need --accel soft";
        report.lacks("TSC scaling", way_out);
    }
}

fn check_guest_files(report: &mut Report) {
    match vmm_boot::busybox(&surroundings::shell_settings()) {
        Some(path) => report.has("busybox", path.display()),
        None => report.lacks(
            "busybox",
            "the guest's shell is the host's /bin/sh, without line editing; install busybox",
        ),
    }
    match vmm_sandbox::default_kernel() {
        Ok(path) => report.has("run's kernel", path.display()),
        Err(error) => report.lacks("run's kernel", error),
    }
}

fn check_host_features(report: &mut Report) {
    match File::options().read(true).write(true).open(TUN) {
        Ok(_) => report.has("TAP devices", TUN),
        Err(error) => report.lacks(
            "TAP devices",
            format_args!("{TUN}: {error}; --net tap=NAME needs the tun module and access to it"),
        ),
    }
    let modes = fs::read_to_string(HUGE_PAGE_MODES);
    if modes.is_ok_and(|modes| !modes.contains("[never]")) {
        report.has("huge pages", "transparent");
    } else {
        let way_out = format_args!("guests run slower; write madvise to {HUGE_PAGE_MODES}");
        report.lacks("huge pages", way_out);
    }
}
