//! A child process that a test talks to. No wait is endless, and the child does not outlive the test.

use std::fmt;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// How long a wait may take before the test counts as hung. It measures nothing, so it is generous.
pub(crate) const PATIENCE: Duration = Duration::from_secs(300);

/// A running child, with its three streams piped.
pub struct Process {
    child: Child,
    input: Option<Sender<Vec<u8>>>,
    output: Receiver<Vec<u8>>,
    errors: Option<JoinHandle<Vec<u8>>>,
    stdout: Vec<u8>,
    /// How much of `stdout` earlier waits have passed.
    seen: usize,
    patience: Duration,
}

/// What a child left behind.
pub struct Finished {
    /// Its exit status, unless a signal ended it.
    pub code: Option<i32>,
    /// The signal that ended it.
    pub signal: Option<i32>,
    /// All its standard output, without carriage returns.
    pub stdout: String,
    /// All its standard error.
    pub stderr: String,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\r', "")
}

impl Process {
    /// Starts `command`.
    pub fn start(command: &mut Command) -> Self {
        let child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let (mut stdin, mut stdout, mut stderr) = (
            child.stdin.take().unwrap(),
            child.stdout.take().unwrap(),
            child.stderr.take().unwrap(),
        );
        let ((input, to_write), (was_read, output)) = (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        std::thread::spawn(move || {
            to_write
                .iter()
                .try_for_each(|bytes| stdin.write_all(&bytes))
        });
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = stdout.read(&mut buffer) {
                _ = was_read.send(buffer[..count].to_vec());
            }
        });
        let errors = std::thread::spawn(move || {
            let mut bytes = Vec::new();
            _ = stderr.read_to_end(&mut bytes);
            bytes
        });
        Self {
            child,
            input: Some(input),
            output,
            errors: Some(errors),
            stdout: Vec::new(),
            seen: 0,
            patience: PATIENCE,
        }
    }

    /// Runs `command` to its end, with this as its standard input.
    pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
        let process = Self::start(command);
        process.send(input);
        process.finish()
    }

    /// Changes how long each wait may take.
    #[must_use]
    pub fn with_patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// The process's ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Queues bytes for standard input.
    pub fn send(&self, bytes: impl AsRef<[u8]>) {
        _ = self.input.as_ref().unwrap().send(bytes.as_ref().to_vec());
    }

    /// Sends `byte` once in each `period`, for as long as the process lives. Its standard input then never ends.
    pub(crate) fn keep_sending(&self, byte: u8, period: Duration) {
        let input = self.input.clone().unwrap();
        std::thread::spawn(move || {
            while input.send(vec![byte]).is_ok() {
                std::thread::sleep(period);
            }
        });
    }

    /// Sends SIGTERM.
    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    /// Takes more output. Returns false at its end.
    fn receive(&mut self, deadline: Instant, awaited: &str) -> bool {
        match self
            .output
            .recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            Ok(bytes) if Instant::now() < deadline => self.stdout.extend(bytes),
            Err(RecvTimeoutError::Disconnected) => return false,
            _ => {
                _ = self.child.kill();
                panic!(
                    "waited {:?} for {awaited:?}; {}",
                    { self.patience },
                    self.collect()
                );
            }
        }
        true
    }

    /// Waits for `marker` in standard output, and returns what came between the last marker and this one.
    pub fn expect(&mut self, marker: &str) -> String {
        let deadline = Instant::now() + self.patience;
        let mut from = self.seen;
        loop {
            if let Some(offset) = self.stdout[from..]
                .windows(marker.len())
                .position(|window| window == marker.as_bytes())
            {
                let start = std::mem::replace(&mut self.seen, from + offset + marker.len());
                return text(&self.stdout[start..from + offset]);
            }
            from = self.stdout.len().saturating_sub(marker.len()).max(from);
            assert!(
                self.receive(deadline, marker),
                "{marker:?} never came; {}",
                self.collect()
            );
        }
    }

    /// Makes later waits pass over the output so far.
    pub fn skip_output(&mut self) {
        self.stdout.extend(self.output.try_iter().flatten());
        self.seen = self.stdout.len();
    }

    /// Has the built-in shell run `script`, and returns its output.
    pub fn ask(&mut self, script: &str) -> String {
        self.send(format!("{script}\necho '<'done'>'\n"));
        self.expect("<done>").trim().into()
    }

    /// Closes standard input, and waits for the process's end.
    pub fn finish(mut self) -> Finished {
        self.input = None;
        let deadline = Instant::now() + self.patience;
        while self.receive(deadline, "the end") {}
        self.collect()
    }

    /// Sends SIGKILL, and waits for the process's end.
    pub fn kill(mut self) -> Finished {
        self.child.kill().unwrap();
        self.finish()
    }

    fn collect(&mut self) -> Finished {
        let status = self.child.wait().unwrap();
        let stderr = text(&self.errors.take().unwrap().join().unwrap());
        Finished {
            code: status.code(),
            signal: status.signal(),
            stdout: text(&self.stdout),
            stderr,
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Finished {
    /// Checks the exit status.
    #[track_caller]
    pub fn expect_status(&self, code: i32) -> &Self {
        assert!(
            self.code == Some(code),
            "expected exit status {code}; {self}"
        );
        self
    }

    /// Checks that standard output has `text`.
    #[track_caller]
    pub fn expect_stdout(&self, text: &str) -> &Self {
        assert!(
            self.stdout.contains(text),
            "expected {text:?} on standard output; {self}"
        );
        self
    }

    /// Checks that standard error has `text`.
    #[track_caller]
    pub fn expect_stderr(&self, text: &str) -> &Self {
        assert!(
            self.stderr.contains(text),
            "expected {text:?} on standard error; {self}"
        );
        self
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const TAIL: usize = 8000;
        let stdout = &self.stdout[self
            .stdout
            .floor_char_boundary(self.stdout.len().saturating_sub(TAIL))..];
        write!(
            f,
            "status {:?}, signal {:?}\n--- stdout\n{stdout}\n--- stderr\n{}",
            self.code, self.signal, self.stderr
        )
    }
}
