//! How long a server is waited for, and how often it is asked again.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use ureq::Body;
use ureq::http::Response;

const ATTEMPTS: u32 = 4;
/// A server that asks for a longer wait is not asked again.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const CHUNK: usize = 64 << 10;

/// Repeats a request while the server says that it is busy or briefly away (RFC 9110, 10.2.3).
pub(crate) fn with_retries(mut send: impl FnMut() -> io::Result<Response<Body>>) -> io::Result<Response<Body>> {
    for attempt in 1..ATTEMPTS {
        let response = send()?;
        let asked = response.headers().get("Retry-After").and_then(|value| value.to_str().ok()?.parse().ok());
        let wait = Duration::from_secs(asked.unwrap_or(attempt.into()));
        if !matches!(response.status().as_u16(), 429 | 502..=504) || wait > LONGEST_WAIT {
            return Ok(response);
        }
        std::thread::sleep(wait);
    }
    send()
}

/// A download that fails once it has stalled. The HTTP client can limit only its whole time, which may be hours.
pub(crate) struct Watched {
    chunks: Receiver<io::Result<Vec<u8>>>,
    rest: Cursor<Vec<u8>>,
    patience: Duration,
}

impl Watched {
    pub fn new(mut source: impl Read + Send + 'static, patience: Duration) -> io::Result<Self> {
        let (sender, chunks) = mpsc::sync_channel(4);
        std::thread::Builder::new().name("download".into()).spawn(move || {
            let mut buffer = vec![0; CHUNK];
            loop {
                let chunk = match source.read(&mut buffer) {
                    Ok(0) => return,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    outcome => outcome.map(|size| buffer[..size].to_vec()),
                };
                let failed = chunk.is_err();
                if sender.send(chunk).is_err() || failed {
                    return;
                }
            }
        })?;
        Ok(Self { chunks, rest: Cursor::default(), patience })
    }
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.rest.position() == self.rest.get_ref().len() as u64 {
            self.rest = Cursor::new(match self.chunks.recv_timeout(self.patience) {
                Ok(chunk) => chunk?,
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
                Err(RecvTimeoutError::Timeout) => {
                    let reason = format!("the server has sent nothing for {:?}; try again", self.patience);
                    return Err(io::Error::new(io::ErrorKind::TimedOut, reason));
                }
            });
        }
        self.rest.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_download_arrives_whole_or_fails_when_it_stalls() {
        let (sent, mut received): (Vec<u8>, _) = ((0..=250).cycle().take(10 * CHUNK + 1).collect(), Vec::new());
        Watched::new(Cursor::new(sent.clone()), Duration::MAX).unwrap().read_to_end(&mut received).unwrap();
        assert!(received == sent);
        let (silent, _writer) = io::pipe().unwrap();
        let error = Watched::new(silent, Duration::from_millis(1)).unwrap().read(&mut [0]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    }
}
