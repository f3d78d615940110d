//! The socket that gdb connects to.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

/// The host refused the address.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen for gdb at {address}: {source}; give a free PORT, HOST:PORT or ./PATH")]
pub struct BindError {
    address: String,
    source: io::Error,
}

/// Where gdb connects.
pub struct Listener(Socket);

enum Socket {
    Tcp(TcpListener),
    Unix { socket: UnixListener, path: PathBuf },
}

impl Socket {
    fn bind(address: &str) -> io::Result<Self> {
        let port = address.strip_prefix(':').unwrap_or(address);
        if let Ok(port) = port.parse::<u16>() {
            return TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map(Self::Tcp);
        }
        if address.contains('/') {
            return Ok(Self::Unix {
                socket: UnixListener::bind(address)?,
                path: address.into(),
            });
        }
        TcpListener::bind(address).map(Self::Tcp)
    }
}

impl Listener {
    /// `address` is `HOST:PORT`, a port on the loopback address, or a Unix socket's path, which has
    /// a slash.
    pub fn bind(address: &str) -> Result<Self, BindError> {
        let socket = Socket::bind(address).map_err(|source| BindError {
            address: address.into(),
            source,
        })?;
        Ok(Self(socket))
    }

    /// The address as gdb's `target remote` takes it.
    pub fn address(&self) -> String {
        match &self.0 {
            Socket::Tcp(socket) => match socket.local_addr() {
                Ok(address) => address.to_string(),
                Err(error) => error.to_string(),
            },
            Socket::Unix { path, .. } => path.display().to_string(),
        }
    }

    pub(crate) fn accept(&self) -> io::Result<OwnedFd> {
        match &self.0 {
            Socket::Tcp(socket) => {
                let (stream, _) = socket.accept()?;
                stream.set_nodelay(true)?;
                Ok(stream.into())
            }
            Socket::Unix { socket, .. } => {
                let (stream, _) = socket.accept()?;
                Ok(stream.into())
            }
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        match &self.0 {
            Socket::Tcp(socket) => socket.as_raw_fd(),
            Socket::Unix { socket, .. } => socket.as_raw_fd(),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Socket::Unix { path, .. } = &self.0 {
            _ = std::fs::remove_file(path);
        }
    }
}
