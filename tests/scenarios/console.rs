//! The console on a terminal, and with a reader that stalls or goes away.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use vmm_testkit::usage::await_rest;
use vmm_testkit::{Engine, PATIENCE, TempDir, assets, output, shell, tempdir, until};

use crate::{program, vmm};

/// A tmux server of its own, with one shell.
struct Terminal(TempDir);

impl Terminal {
    fn new() -> Self {
        let terminal = Self(tempdir().unwrap());
        let mut arguments: Vec<_> = "-f /dev/null new-session -d -x 100 -y 50"
            .split(' ')
            .collect();
        arguments.push("PS1='host> ' exec sh");
        terminal.tmux(&arguments);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = Command::new("tmux");
        command.arg("-S").arg(self.0.path().join("socket"));
        output(command.args(arguments))
    }

    /// Types keys, by tmux's names for them, and waits until a line of the screen ends with
    /// `expected`.
    #[track_caller]
    fn press(&self, keys: &[&str], expected: &str) {
        self.tmux(&[&["send-keys"], keys].concat());
        let start = Instant::now();
        loop {
            let screen = self.tmux(&["capture-pane", "-p"]);
            let mut lines = screen.lines();
            if lines.any(|line| line.trim_end().ends_with(expected)) {
                return;
            }
            assert!(start.elapsed() < PATIENCE, "no {expected:?} in:\n{screen}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn a_terminal_edits_lines_interrupts_and_is_restored() {
    let terminal = Terminal::new();
    let pid_file = terminal.0.path().join("pid");
    let start = format!(
        "clear; old=$(stty -g); sh -c 'echo $$ >{}; exec {} --accel soft --kernel {}'; status=$?; \
         [ $old = $(stty -g) ] && echo restored with $status",
        pid_file.display(),
        program().get_program().display(),
        assets::cloud_kernel().display()
    );
    terminal.press(&[&start, "Enter"], "#");
    terminal.press(
        &[
            "cho $((6*8))x",
            "BSpace",
            "Left",
            "Left",
            "BSpace",
            "7",
            "C-a",
            "e",
            "Enter",
        ],
        "42",
    );
    terminal.press(&["stty size; sleep 1000", "Enter"], "50 100");
    terminal.press(&["C-c"], "^C");
    terminal.press(&["echo $((7*9))", "Enter"], "63");
    terminal.press(&["C-]", "q"], "restored with 0");

    for (signal, status) in [("TERM", 143), ("USR1", 138)] {
        terminal.press(&["clear; echo $((8*9))", "Enter"], "72");
        terminal.press(&[&start, "Enter"], "quit");
        let device = terminal.tmux(&["display", "-p", "#{pane_tty}"]);
        let mut kill_once_raw = shell(
            r#"until stty -F "$1" | grep -q -- -icanon; do sleep 0.1; done
            kill -$2 $(cat "$3")"#,
        );
        output(kill_once_raw.args([device.trim(), signal]).arg(&pid_file));
        terminal.press(&[], &format!("restored with {status}"));
    }
}

#[test]
fn a_console_that_goes_to_a_file_leaves_the_terminal_alone_and_takes_its_lines() {
    let terminal = Terminal::new();
    let log = terminal.0.path().join("log");
    let start = format!(
        "clear; {} --accel soft --kernel {} >{}",
        program().get_program().display(),
        assets::any_kernel().display(),
        log.display(),
    );
    let device = terminal.tmux(&["display", "-p", "#{pane_tty}"]);
    let mode = || output(shell(r#"stty -gF "$1""#).arg(device.trim()));
    let is_logged = |text| fs::read_to_string(&log).is_ok_and(|log| log.contains(text));
    terminal.press(&[], "host>");
    let before = mode();
    terminal.tmux(&["send-keys", &start, "Enter"]);
    until("the guest's prompt", || is_logged("# "));
    assert_eq!(mode(), before);
    terminal.tmux(&["send-keys", "echo [$((6 * 7))]", "Enter"]);
    until("the guest's answer", || is_logged("[42]"));
    terminal.press(&["C-c"], "host>");
    terminal.press(&["echo status $?", "Enter"], "status 130");
}

#[test]
fn output_that_cannot_be_written_fails_a_boot() {
    let mut command = vmm(Engine::Soft, &assets::guest("multiboot", &[]));
    command.stdin(Stdio::null());
    command.stdout(fs::File::create("/dev/full").unwrap());
    let finished = command.output().unwrap();
    let message = String::from_utf8_lossy(&finished.stderr);
    assert!(message.contains("No space left"), "{message}");
    assert_eq!(finished.status.code(), Some(1));
}

struct Guest(Child);

impl Drop for Guest {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Has the guest run a script that counts, and returns its lines after the first.
fn start(script: &str) -> (Guest, impl Iterator<Item = String> + use<>) {
    let mut command = vmm(Engine::Soft, &assets::cloud_kernel());
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(script.as_bytes()).unwrap();
    drop(stdin);
    let stdout = BufReader::new(child.stdout.take().unwrap());
    let mut lines = stdout.lines().map(|line| line.unwrap().trim().to_owned());
    assert!(lines.any(|line| line == "1"));
    (Guest(child), lines)
}

#[test]
fn a_stalled_reader_loses_nothing_and_does_not_keep_sigterm_out() {
    let (mut guest, mut lines) = start("seq 1000000000\n");
    await_rest(guest.0.id());
    for number in 2..40_002 {
        assert_eq!(lines.next(), Some(number.to_string()));
    }
    await_rest(guest.0.id());
    output(shell("kill $1").arg(guest.0.id().to_string()));
    assert_eq!(guest.0.wait().unwrap().signal(), Some(libc::SIGTERM));
}

#[test]
fn the_guest_runs_to_its_end_when_the_reader_goes_away() {
    let (mut guest, lines) = start("seq 1000000000 & sleep 20; kill $!\n");
    drop(lines);
    await_rest(guest.0.id());
    assert!(
        guest.0.try_wait().unwrap().is_none(),
        "the monitor rested only once the guest had stopped writing"
    );
    assert_eq!(guest.0.wait().unwrap().code(), Some(0));
}
