//! The network's thread: its loop, and its end.

use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::drain::Guest;
use crate::link::VIRTIO_HEADER_LEN;
use crate::neighbours::{self, ADVERTISEMENT_PERIOD};
use crate::router::Router;

/// The most frames that are read from the guest before the host's sockets have their turn.
const BATCH: usize = 64;
/// More frames than the link's socket can hold.
const LINK_CAPACITY: usize = 8192;
/// More than any frame or datagram.
const BUFFER_SIZE: usize = 128 << 10;

/// How long the end waits for the guest's last bytes, while none of them moves.
const DELIVERY_PATIENCE: Duration = Duration::from_secs(30);
/// How long it waits for the guest to answer a call.
const CALL_PATIENCE: Duration = Duration::from_secs(2);
/// The first answer comes after all that the guest had sent. That may include its question for the
/// router's address, and the second answer comes after the datagrams that had waited for ours.
const CALLS: u8 = 2;
/// How often the end looks whether it has come.
const ENDING_PERIOD: Duration = Duration::from_millis(20);

/// A call that the guest has yet to answer.
struct Call {
    /// The count of the guest's answers before it.
    earlier_answers: u64,
    deadline: Instant,
    /// How many are to follow.
    further: u8,
}

/// The time in which the network only delivers what the guest has left behind.
struct Ending {
    began: Instant,
    call: Option<Call>,
}

/// Which of the thread's descriptors have something for it.
struct Ready {
    owner: bool,
    guest: bool,
    tcp: bool,
    datagrams: bool,
}

pub struct Thread<'a> {
    router: Router,
    /// The owner's requests come on this.
    lifeline: &'a UnixStream,
    buffer: Vec<u8>,
    next_advertisement: Instant,
    ending: Option<Ending>,
}

impl<'a> Thread<'a> {
    pub fn new(router: Router, lifeline: &'a UnixStream) -> Self {
        Self {
            router,
            lifeline,
            buffer: vec![0; BUFFER_SIZE],
            next_advertisement: Instant::now() + ADVERTISEMENT_PERIOD,
            ending: None,
        }
    }

    /// Runs until the owner has asked for the end or has gone, and all is delivered that can be.
    /// Any connection that the guest has not ended is then reset.
    pub fn run(mut self) {
        loop {
            let ready = self.wait();
            if ready.guest {
                self.serve_guest(BATCH);
            }
            if ready.tcp {
                self.router.tcp.agenda.fetch_news();
            }
            if ready.datagrams {
                self.router.datagrams.agenda.fetch_news();
            }
            if ready.owner {
                self.serve_owner();
            }
            if self.ending.is_some() {
                self.router.tcp.retry_undelivered();
            }
            self.router.serve_host(&mut self.buffer);
            if self.has_ended() {
                return;
            }
            if Instant::now() >= self.next_advertisement {
                neighbours::advertise(&mut self.router.link);
                self.next_advertisement = Instant::now() + ADVERTISEMENT_PERIOD;
            }
        }
    }

    fn timeout(&self) -> Duration {
        if self.router.has_work() {
            return Duration::ZERO;
        }
        let mut due = self.next_advertisement;
        if let Some(timer) = self.router.tcp.due() {
            due = due.min(timer);
        }
        let timeout = due.saturating_duration_since(Instant::now());
        match self.ending {
            Some(_) => timeout.min(ENDING_PERIOD),
            None => timeout,
        }
    }

    fn wait(&self) -> Ready {
        let router = &self.router;
        let mut guest_flags = PollFlags::IN;
        guest_flags.set(PollFlags::OUT, router.link.has_queued());
        let mut descriptors = vec![
            PollFd::new(&router.tcp.agenda, PollFlags::IN),
            PollFd::new(&router.datagrams.agenda, PollFlags::IN),
        ];
        // Once the guest has gone, the owner has nothing more to say.
        if !router.link.is_unplugged() {
            descriptors.push(PollFd::new(&router.link.socket, guest_flags));
            descriptors.push(PollFd::new(self.lifeline, PollFlags::IN));
        }
        let timeout = Timespec::try_from(self.timeout()).ok();
        _ = rustix::event::poll(&mut descriptors, timeout.as_ref());

        let mut descriptors = descriptors.iter();
        let mut is_next_ready = || {
            descriptors
                .next()
                .is_some_and(|fd| !fd.revents().is_empty())
        };
        Ready {
            tcp: is_next_ready(),
            datagrams: is_next_ready(),
            guest: is_next_ready(),
            owner: is_next_ready(),
        }
    }

    fn serve_guest(&mut self, most_frames: usize) {
        for _ in 0..most_frames {
            let Ok(size) = self.router.link.socket.recv(&mut self.buffer) else {
                break;
            };
            // A malformed frame is dropped.
            if let Some(frame) = self.buffer[..size].get(VIRTIO_HEADER_LEN..) {
                _ = self.router.take_frame(frame);
            }
        }
        self.router.link.flush();
    }

    fn serve_owner(&mut self) {
        let mut request = [0];
        let guest = match self.lifeline.read(&mut request) {
            Ok(1) if request == [Guest::Running as u8] => Guest::Running,
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            _ => Guest::Gone,
        };
        self.router.tcp.stop_listening();
        let call = match guest {
            Guest::Running if self.ending.is_some() => return,
            Guest::Running => Some(self.call_guest(CALLS - 1)),
            Guest::Gone => {
                self.lose_guest();
                None
            }
        };
        let began = Instant::now();
        self.ending = Some(Ending { began, call });
    }

    fn call_guest(&mut self, further: u8) -> Call {
        neighbours::call_guest(&mut self.router.link);
        Call {
            earlier_answers: self.router.answered_calls,
            deadline: Instant::now() + CALL_PATIENCE,
            further,
        }
    }

    fn lose_guest(&mut self) {
        self.router.link.unplug();
        self.serve_guest(LINK_CAPACITY);
        self.router.tcp.lose_guest();
        self.router.datagrams.close();
    }

    /// The call that is open now, after `call` was.
    fn follow_up(&mut self, call: Call) -> Option<Call> {
        if self.router.answered_calls == call.earlier_answers {
            return (Instant::now() < call.deadline).then_some(call);
        }
        let further = call.further.checked_sub(1)?;
        Some(self.call_guest(further))
    }

    fn has_ended(&mut self) -> bool {
        let Some(Ending { began, call }) = self.ending.take() else {
            return false;
        };
        let call = call.and_then(|call| self.follow_up(call));
        let is_delivering = match self.router.tcp.undelivered_since() {
            Some(since) => since.max(began).elapsed() < DELIVERY_PATIENCE,
            None => false,
        };
        let has_ended = call.is_none() && !is_delivering;
        self.ending = Some(Ending { began, call });
        has_ended
    }
}
