//! Which of the host's sockets are to be served, and in what order.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::Hash;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

/// The most news that is fetched at once.
const BATCH: usize = 256;

/// A queue of sockets, each known by a `K`. One joins it when its state changes, so whoever serves
/// it must do all that can be done, or [`schedule`](Self::schedule) it again.
pub struct Agenda<K> {
    epoll: OwnedFd,
    /// By descriptor. The entry of a closed one stays until its number is used again.
    watched: HashMap<u64, K>,
    queue: VecDeque<K>,
    queued: HashSet<K>,
}

impl<K: Copy + Eq + Hash> Agenda<K> {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            watched: HashMap::new(),
            queue: VecDeque::new(),
            queued: HashSet::new(),
        })
    }

    /// Watches a socket until it is closed, for these events and for errors.
    pub fn watch(&mut self, socket: &impl AsFd, key: K, events: EventFlags) -> io::Result<()> {
        let number = u64::from(socket.as_fd().as_raw_fd().cast_unsigned());
        let data = EventData::new_u64(number);
        epoll::add(&self.epoll, socket, data, events | EventFlags::ET)?;
        self.watched.insert(number, key);
        Ok(())
    }

    /// Puts a socket at the end of the queue, unless it is in it.
    pub fn schedule(&mut self, key: K) {
        if self.queued.insert(key) {
            self.queue.push_back(key);
        }
    }

    /// Takes a socket that is about to be closed off the queue.
    pub fn cancel(&mut self, key: K) {
        if self.queued.remove(&key) {
            self.queue.retain(|&other| other != key);
        }
    }

    /// Schedules the sockets that have news.
    pub fn fetch_news(&mut self) {
        let mut events = [MaybeUninit::uninit(); BATCH];
        let at_once = Timespec::default();
        let Ok((events, _)) = epoll::wait(&self.epoll, &mut events, Some(&at_once)) else {
            return;
        };
        for event in events {
            let data = event.data;
            if let Some(&key) = self.watched.get(&data.u64()) {
                self.schedule(key);
            }
        }
    }

    /// How many wait to be served.
    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    pub fn pop(&mut self) -> Option<K> {
        let key = self.queue.pop_front()?;
        self.queued.remove(&key);
        Some(key)
    }
}

/// It is readable while there is news to fetch.
impl<K> AsFd for Agenda<K> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
