//! The end of a process that has driven a machine.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use vmm_debugger::Debugger;
use vmm_host::say;
use vmm_machine::{Machine, Outcome, Statistics};

use super::signals::{Signal, Signals};

/// How long the console or the network may take before we look for a signal again.
const PATIENCE: Duration = Duration::from_millis(100);

/// Why the process ends.
pub enum Ending {
    Machine(Outcome),
    Signal(Signal),
}

impl Ending {
    /// Whether the user has asked for the end, and so does not want to wait.
    fn is_urgent(&self) -> bool {
        matches!(self, Self::Signal(_) | Self::Machine(Outcome::Quit))
    }

    /// Reports the ending, and returns the exit status. A signal ends the process instead.
    pub fn exit(self) -> ExitCode {
        let outcome = match self {
            Self::Machine(outcome) => outcome,
            Self::Signal(signal) => signal.die(),
        };
        if let Outcome::Failed(report) = &outcome {
            say(report);
        }
        crate::machine::Outcome::of(outcome).status().into()
    }
}

/// What output that the console has lost does to the exit status. It is reported in either case.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LostOutput {
    /// The output is the result, so success turns into failure.
    Fails,
    /// The output is a log, as in Firecracker.
    IsTolerated,
}

/// Asks `is_done`, which takes a while, until it is or the user will not wait.
fn wait_until(ending: &mut Ending, signals: &Signals, is_done: impl Fn() -> bool) {
    while !is_done() && !ending.is_urgent() {
        if let Some(signal) = signals.take() {
            *ending = Ending::Signal(signal);
        }
    }
}

/// Writes out the console and what the network holds, restores the terminal and reports how the
/// machine ended.
pub fn finish(
    mut machine: Machine,
    debugger: Option<Debugger>,
    mut ending: Ending,
    signals: &Signals,
    lost_output: LostOutput,
) -> ExitCode {
    _ = machine.pause();
    wait_until(&mut ending, signals, || machine.drain_console(PATIENCE));
    let network = machine.network_drain();
    let statistics = machine.statistics().clone();
    let console_failure = machine.take_console_failure();
    drop(machine);
    if let Some(network) = network {
        let has_ended = || network.wait(Some(Instant::now() + PATIENCE));
        wait_until(&mut ending, signals, has_ended);
    }
    if let Some(debugger) = debugger {
        debugger.join();
    }
    report_rescues(&statistics);
    let Some(failure) = console_failure else {
        return ending.exit();
    };
    say(failure);
    let status = ending.exit();
    if status == ExitCode::SUCCESS && lost_output == LostOutput::Fails {
        return ExitCode::FAILURE;
    }
    status
}

fn report_rescues(statistics: &Statistics) {
    let counts: Vec<String> = statistics
        .rescues()
        .iter()
        .map(|(mnemonic, count)| format!("{mnemonic} {count}"))
        .collect();
    if !counts.is_empty() {
        let counts = counts.join(", ");
        say(format_args!("emulated what KVM gave up on: {counts}"));
    }
}
