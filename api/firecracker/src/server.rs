//! The API's socket. It needs no thread: its owner calls [`Server::serve`] whenever its descriptor
//! is readable, or its [timeout](Server::timeout) has passed.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use crate::http::{Exchange, Message, Response};
use crate::status::Status;
use crate::{Fault, Operation, Request, types};

/// A client beyond this many displaces the one that has been silent for longest.
const MAX_CLIENTS: usize = 64;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const READ_SIZE: usize = 16 << 10;
/// The token of the listener. Those of clients count up from it.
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
        let epoll = Epoll::new()?;
        let listener = UnixListener::bind(path)?;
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
        server.watch_listener(ControlOperation::Add)?;
        Ok(server)
    }

    fn watch_listener(&self, operation: ControlOperation) -> io::Result<()> {
        // By edge, so that a client who cannot be accepted for lack of descriptors does not make us
        // spin.
        let event = EpollEvent::new(EventSet::IN | EventSet::EDGE_TRIGGERED, LISTENER);
        self.epoll.ctl(operation, self.listener.as_raw_fd(), event)
    }

    /// Serves the clients that are ready, a bounded amount each, and never waits.
    pub fn serve(&mut self, mut handle: impl FnMut(Call) -> Result<Reply, Fault>) {
        let mut events = [EpollEvent::default(); MAX_CLIENTS + 1];
        let count = self.epoll.wait(0, &mut events).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            let Some(client) = self.clients.get_mut(&token) else {
                continue;
            };
            let Ok(interest) = client.serve(self.max_body, &mut handle) else {
                self.clients.remove(&token);
                continue;
            };
            let event = EpollEvent::new(interest, token);
            let watched =
                self.epoll
                    .ctl(ControlOperation::Modify, client.stream.as_raw_fd(), event);
            if watched.is_err() {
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
                self.drop_idlest();
            }
            // A client that cannot be watched is hung up on.
            _ = self.admit(stream);
        }
        // More may be waiting. Arming the listener again brings us back once these have had their
        // turn.
        _ = self.watch_listener(ControlOperation::Modify);
    }

    fn drop_idlest(&mut self) {
        let idlest = self
            .clients
            .iter()
            .min_by_key(|(_, client)| client.last_active);
        if let Some((&token, _)) = idlest {
            self.clients.remove(&token);
        }
    }

    fn admit(&mut self, stream: UnixStream) -> io::Result<()> {
        self.last_token += 1;
        stream.set_nonblocking(true)?;
        let event = EpollEvent::new(EventSet::IN, self.last_token);
        self.epoll
            .ctl(ControlOperation::Add, stream.as_raw_fd(), event)?;
        let client = Client {
            stream,
            exchange: Exchange::default(),
            last_active: Instant::now(),
        };
        self.clients.insert(self.last_token, client);
        Ok(())
    }
}

impl Client {
    /// Reads once, and answers what has arrived. Returns what to wait for, or an error once the
    /// connection is over.
    fn serve(
        &mut self,
        max_body: usize,
        handle: &mut impl FnMut(Call) -> Result<Reply, Fault>,
    ) -> io::Result<EventSet> {
        self.last_active = Instant::now();
        if !self.exchange.has_output() {
            let mut buffer = [0; READ_SIZE];
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(size) => self.exchange.receive(&buffer[..size]),
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error),
            }
        }
        loop {
            self.exchange
                .advance(max_body, |message| respond(handle(read_call(message))));
            if !self.exchange.has_output() {
                break;
            }
            match self.stream.write(&self.exchange.output) {
                Ok(size) => {
                    self.exchange.output.drain(..size);
                }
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
    message.and_then(route).unwrap_or_else(|fault| Call {
        operation: None,
        request: Err(fault),
    })
}

fn route(message: Message<'_>) -> Result<Call, Fault> {
    let (operation, id) = Operation::find(message.method, message.path)?;
    Ok(Call {
        operation: Some(operation),
        request: operation.request(id, message.body),
    })
}

fn respond(outcome: Result<Reply, Fault>) -> Response {
    match outcome {
        Ok(Reply(None)) => Response::new(Status::NoContent, JSON, ""),
        Ok(Reply(Some(body))) => Response::new(Status::Ok, JSON, body),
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
