//! Runs the command, and carries its streams and the host's events until it has ended.

use crate::command::{self, Child};
use crate::relay::{Relay, Sink};
use crate::sys::{self, Fd, Poll, SIGCHLD, SIGKILL, WindowSize};
use crate::terminal::Terminal;
use crate::wire::{Event, Settings, WaitStatus};

/// SIGHUP, SIGINT and SIGQUIT come from a terminal, which sends them to a whole process group.
const LAST_SIGNAL_FOR_GROUP: u8 = 3;
/// The size of `struct signalfd_siginfo`.
const SIGNAL_INFORMATION_SIZE: usize = 128;

/// The host's connections.
pub struct Connections {
    pub control: Fd,
    pub stdin: Fd,
    pub stdout: Fd,
    pub stderr: Fd,
}

/// Returns once the command has ended and all its output is sent.
pub fn supervise(request: Settings, host: &Connections) -> sys::Result<WaitStatus> {
    let child_ended = sys::signal_bit(SIGCHLD);
    sys::set_blocked_signals(&child_ended)?;
    let signals = sys::signal_fd(&child_ended)?;
    let child = command::start(request)?;

    let stdin_kind = match child.streams.terminal {
        Some(_) => Sink::Terminal,
        None => Sink::Stream,
    };
    let mut stdin = Relay::new(Some(host.stdin), child.streams.stdin, stdin_kind)?;
    let mut stdout = Relay::new(Some(child.streams.stdout), host.stdout, Sink::Stream)?;
    let mut stderr = Relay::new(child.streams.stderr, host.stderr, Sink::Stream)?;
    let mut terminal = child.streams.terminal.map(Terminal::new);
    let mut control = Some(host.control);
    let mut status = None;
    loop {
        if let Some(status) = status
            && stdout.is_done()
            && stderr.is_done()
        {
            return Ok(status);
        }
        let mut polls = [
            stdin.interest(),
            stdout.interest(),
            stderr.interest(),
            terminal.as_ref().map_or(Poll::NOTHING, Terminal::interest),
            control.map_or(Poll::NOTHING, Poll::readable),
            Poll::readable(signals),
        ];
        _ = sys::poll(&mut polls);
        let [.., terminal_poll, control_poll, signals_poll] = polls;

        for (relay, poll) in [&mut stdin, &mut stdout, &mut stderr]
            .into_iter()
            .zip(polls)
        {
            if poll.has_happened() {
                relay.advance();
            }
        }
        if stdout.is_cut_off()
            && let Some(terminal) = terminal.take()
        {
            stdin.cut_off();
            terminal.hang_up();
        }
        if let Some(terminal) = &mut terminal {
            if stdin.is_done() {
                terminal.end_input()?;
            }
            if terminal_poll.has_happened() {
                terminal.advance();
            }
        }
        if control_poll.has_happened() {
            match read_event(host.control) {
                Ok(event) => _ = deliver(event, &child, terminal.as_ref()),
                Err(_) => control = None,
            }
        }
        if signals_poll.has_happened() {
            sys::read(signals, &mut [0; SIGNAL_INFORMATION_SIZE])?;
            let reaped = reap(&child);
            status = status.or(reaped);
            if status.is_some() {
                // What the command leaves running would hold its streams open.
                _ = sys::signal_all(SIGKILL);
            }
        }
    }
}

/// Reaps every process that has ended, and returns the command's status if it is among them.
fn reap(child: &Child) -> Option<WaitStatus> {
    let mut status = None;
    let mut word = 0;
    while let Ok(pid @ 1..) = sys::reap(&mut word) {
        if pid == child.pid {
            let [signal, code, ..] = word.to_le_bytes();
            status = Some(WaitStatus::from_bytes([signal, code]));
        }
    }
    status
}

fn read_event(control: Fd) -> sys::Result<Event> {
    let mut bytes = [0; Event::SIZE];
    sys::read_exact(control, &mut bytes)?;
    Ok(Event::from_bytes(bytes))
}

fn deliver(event: Event, child: &Child, terminal: Option<&Terminal>) -> sys::Result<usize> {
    match event {
        Event::Signal(number @ ..=LAST_SIGNAL_FOR_GROUP) => {
            let group = child.pid.wrapping_neg();
            // The command may not have its own group yet.
            sys::kill(group, number.into()).or_else(|_| sys::kill(child.pid, number.into()))
        }
        Event::Signal(number) => sys::kill(child.pid, number.into()),
        Event::Resize { rows, columns } => match terminal {
            Some(terminal) => terminal.resize(&WindowSize::new(rows, columns)),
            None => Ok(0),
        },
    }
}
