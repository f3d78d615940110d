//! A child process that a test talks to. No wait is endless, and the child does not outlive the
//! test.

use std::fmt;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// How long a wait may take before the test counts as hung. It measures nothing, so it is generous.
pub const PATIENCE: Duration = Duration::from_secs(300);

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

/// Starts a thread that writes what it is sent, and closes the stream when its senders are gone.
fn feed(mut stream: impl Write + Send + 'static) -> Sender<Vec<u8>> {
    let (sender, receiver) = mpsc::channel::<Vec<u8>>();
    std::thread::spawn(move || {
        for bytes in receiver {
            let Ok(()) = stream.write_all(&bytes) else {
                break;
            };
        }
    });
    sender
}

/// Starts a thread that passes on what it reads, as it comes.
fn follow(mut stream: impl Read + Send + 'static) -> Receiver<Vec<u8>> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = stream.read(&mut buffer) {
            _ = sender.send(buffer[..count].to_vec());
        }
    });
    receiver
}

/// Starts a thread that returns the whole stream.
fn gather(mut stream: impl Read + Send + 'static) -> JoinHandle<Vec<u8>> {
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        _ = stream.read_to_end(&mut bytes);
        bytes
    })
}

/// What a wait for standard output has brought.
#[derive(PartialEq)]
enum Received {
    More,
    End,
}

impl Process {
    /// Starts `command`.
    pub fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::piped());
        command.stdout(Stdio::piped());
        command.stderr(Stdio::piped());
        let child = command.spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let input = feed(child.stdin.take().unwrap());
        let output = follow(child.stdout.take().unwrap());
        let errors = gather(child.stderr.take().unwrap());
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

    /// Sends `byte` once in each `period`, for as long as the process lives. Its standard input
    /// then never ends.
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

    fn receive(&mut self, deadline: Instant, awaited: &str) -> Received {
        let time_left = deadline.saturating_duration_since(Instant::now());
        match self.output.recv_timeout(time_left) {
            // A child that prints without end must run out of time too.
            Ok(bytes) if Instant::now() < deadline => {
                self.stdout.extend(bytes);
                Received::More
            }
            Err(RecvTimeoutError::Disconnected) => Received::End,
            _ => {
                _ = self.child.kill();
                let finished = self.collect();
                panic!("waited {:?} for {awaited:?}; {finished}", self.patience);
            }
        }
    }

    /// Waits for `marker` in standard output, and returns what came between the last marker and
    /// this one.
    pub fn expect(&mut self, marker: &str) -> String {
        let deadline = Instant::now() + self.patience;
        let mut from = self.seen;
        loop {
            let mut windows = self.stdout[from..].windows(marker.len());
            if let Some(offset) = windows.position(|window| window == marker.as_bytes()) {
                let found_at = from + offset;
                let between = text(&self.stdout[self.seen..found_at]);
                self.seen = found_at + marker.len();
                return between;
            }
            // The marker may have begun in the last bytes.
            from = self.stdout.len().saturating_sub(marker.len()).max(from);
            if self.receive(deadline, marker) == Received::End {
                panic!("{marker:?} never came; {}", self.collect());
            }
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
        while self.receive(deadline, "the end") == Received::More {}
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
        let tail_start = self.stdout.len().saturating_sub(TAIL);
        let stdout = &self.stdout[self.stdout.floor_char_boundary(tail_start)..];
        write!(
            f,
            "status {:?}, signal {:?}\n--- stdout\n{stdout}\n--- stderr\n{}",
            self.code, self.signal, self.stderr
        )
    }
}
