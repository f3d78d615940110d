//! The API's socket. It needs no thread: its owner calls [`Server::serve`] whenever its descriptor is readable, or its
//! [timeout](Server::timeout) has passed.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use crate::http::{Exchange, Message, Response};
use crate::{Fault, Operation, Request, types};

/// A client beyond this many displaces the one that has been silent for longest.
const MAX_CLIENTS: usize = 64;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const LISTENER: u64 = 0;
const JSON: &str = "application/json";

/// What a client sent.
pub struct Call {
    /// The operation, if the method and the path name one.
    pub operation: Option<&'static Operation>,
    /// The request, or why it cannot be read.
    pub request: Result<Request, Fault>,
}

/// The answer to a request that succeeded.
pub struct Reply(Option<String>);

impl Reply {
    /// 204 No Content.
    pub const DONE: Self = Self(None);

    /// 200 OK, with this body.
    pub fn json(body: &impl serde::Serialize) -> Result<Self, Fault> {
        serde_json::to_string(body)
            .map(|text| Self(Some(text)))
            .map_err(Fault::new)
    }
}

struct Client {
    stream: UnixStream,
    exchange: Exchange,
    last_active: Instant,
}

/// An HTTP server on a Unix socket, which it removes when dropped.
pub struct Server {
    path: PathBuf,
    listener: UnixListener,
    epoll: Epoll,
    clients: BTreeMap<u64, Client>,
    last_token: u64,
    max_body: usize,
    /// A client may be waiting for a descriptor. Nothing tells us when one is free again.
    starved: bool,
}

impl Server {
    /// Creates the socket. Bodies of more than `max_body` bytes will be refused.
    pub fn bind(path: &Path, max_body: usize) -> io::Result<Self> {
        let (epoll, listener) = (Epoll::new()?, UnixListener::bind(path)?);
        let server = Self {
            path: path.into(),
            listener,
            epoll,
            clients: BTreeMap::new(),
            last_token: LISTENER,
            max_body,
            starved: false,
        };
        server.listener.set_nonblocking(true)?;
        // By edge, so that a client who cannot be accepted for lack of descriptors does not make us spin.
        let event = EpollEvent::new(EventSet::IN | EventSet::EDGE_TRIGGERED, LISTENER);
        server
            .epoll
            .ctl(ControlOperation::Add, server.listener.as_raw_fd(), event)?;
        Ok(server)
    }

    /// Serves the clients that are ready, a bounded amount each, and never waits.
    pub fn serve(&mut self, mut handle: impl FnMut(Call) -> Result<Reply, Fault>) {
        let mut events = [EpollEvent::default(); MAX_CLIENTS + 1];
        let count = self.epoll.wait(0, &mut events).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            let Some(client) = self.clients.get_mut(&token) else {
                continue;
            };
            let watch = |interest| EpollEvent::new(interest, token);
            let served = client
                .serve(self.max_body, &mut handle)
                .and_then(|interest| {
                    self.epoll.ctl(
                        ControlOperation::Modify,
                        client.stream.as_raw_fd(),
                        watch(interest),
                    )
                });
            if served.is_err() {
                self.clients.remove(&token);
            }
        }
        self.accept();
    }

    /// The longest that the owner may wait for the descriptor.
    pub fn timeout(&self) -> Option<Duration> {
        self.starved.then_some(ACCEPT_RETRY)
    }

    fn accept(&mut self) {
        for _ in 0..MAX_CLIENTS / 2 {
            let accepted = self.listener.accept();
            self.starved = accepted
                .as_ref()
                .is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
            let Ok((stream, _)) = accepted else { return };
            if self.clients.len() == MAX_CLIENTS {
                let idlest = self
                    .clients
                    .iter()
                    .min_by_key(|(_, client)| client.last_active)
                    .map(|(token, _)| *token);
                self.clients.retain(|token, _| Some(*token) != idlest);
            }
            self.last_token += 1;
            let event = EpollEvent::new(EventSet::IN, self.last_token);
            if stream
                .set_nonblocking(true)
                .and(
                    self.epoll
                        .ctl(ControlOperation::Add, stream.as_raw_fd(), event),
                )
                .is_ok()
            {
                let client = Client {
                    stream,
                    exchange: Exchange::default(),
                    last_active: Instant::now(),
                };
                self.clients.insert(self.last_token, client);
            }
        }
        // More may be waiting. Arming the listener again brings us back once these have had their turn.
        let event = EpollEvent::new(EventSet::IN | EventSet::EDGE_TRIGGERED, LISTENER);
        _ = self
            .epoll
            .ctl(ControlOperation::Modify, self.listener.as_raw_fd(), event);
    }
}

impl Client {
    /// Reads once, and answers what has arrived. Returns what to wait for, or an error once the connection is over.
    fn serve(
        &mut self,
        max_body: usize,
        handle: &mut impl FnMut(Call) -> Result<Reply, Fault>,
    ) -> io::Result<EventSet> {
        self.last_active = Instant::now();
        if self.exchange.output.is_empty() {
            let mut buffer = [0; 16 * 1024];
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(size) => self.exchange.receive(&buffer[..size]),
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error),
            }
        }
        while self
            .exchange
            .advance(max_body, |message| respond(handle(read_call(message))))
        {
            match self.stream.write(&self.exchange.output) {
                Ok(size) => drop(self.exchange.output.drain(..size)),
                Err(error) if is_transient(&error) => return Ok(EventSet::OUT),
                Err(error) => return Err(error),
            }
        }
        if self.exchange.closing {
            Err(ErrorKind::ConnectionAborted.into())
        } else {
            Ok(EventSet::IN)
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn read_call(message: Result<Message<'_>, Fault>) -> Call {
    match message
        .and_then(|message| Ok((Operation::find(message.method, message.path)?, message.body)))
    {
        Ok(((operation, id), body)) => Call {
            operation: Some(operation),
            request: operation.request(id, body),
        },
        Err(fault) => Call {
            operation: None,
            request: Err(fault),
        },
    }
}

fn respond(outcome: Result<Reply, Fault>) -> Response {
    match outcome {
        Ok(Reply(None)) => Response::new(204, JSON, ""),
        Ok(Reply(Some(body))) => Response::new(200, JSON, body),
        Err(fault) => {
            let body = serde_json::to_string(&types::Error {
                fault_message: fault.to_string(),
            });
            Response::new(fault.status, JSON, body.unwrap_or_default())
        }
    }
}

impl AsRawFd for Server {
    fn as_raw_fd(&self) -> RawFd {
        self.epoll.as_raw_fd()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.path);
    }
}
