//! One side of an HTTP/1.1 connection, apart from any transport. The API and the metadata service
//! share it.

use std::io::Write;

use crate::Fault;
use crate::status::Status;

/// The most that a request line and its headers may take.
const MAX_HEAD: usize = 8192;
const MAX_HEADERS: usize = 64;
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// A whole request.
pub(crate) struct Message<'a> {
    pub method: &'a str,
    /// Without scheme and host.
    pub path: &'a str,
    headers: &'a [httparse::Header<'a>],
    pub body: &'a [u8],
}

impl Message<'_> {
    /// A header's name as the client wrote it, and its value.
    pub fn header(&self, name: &str) -> Option<(&str, &str)> {
        let header = self
            .headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case(name))?;
        let value = str::from_utf8(header.value).unwrap_or("?");
        Some((header.name, value.trim()))
    }

    fn header_is(&self, name: &str, value: &str) -> bool {
        self.header(name)
            .is_some_and(|(_, own)| own.eq_ignore_ascii_case(value))
    }

    fn body_size(&self) -> Result<usize, Fault> {
        if self.header("Transfer-Encoding").is_some()
            && !self.header_is("Transfer-Encoding", "identity")
        {
            return Err(Fault::field(
                "Transfer-Encoding",
                "it is not offered; send Content-Length",
            ));
        }
        let mut sizes = self
            .headers
            .iter()
            .filter(|header| header.name.eq_ignore_ascii_case("Content-Length"));
        let Some(first) = sizes.next() else {
            return Ok(0);
        };
        // Where a body ends must be beyond doubt (RFC 9112, 6.3).
        Fault::unless(
            sizes.all(|other| other.value == first.value),
            "Content-Length",
            "it has two values",
        )?;
        let digits = str::from_utf8(first.value)
            .ok()
            .filter(|digits| !digits.starts_with('+'));
        let size = digits.and_then(|digits| digits.trim().parse().ok());
        size.ok_or_else(|| Fault::field("Content-Length", "it is no number of bytes"))
    }
}

/// An answer.
pub(crate) struct Response {
    pub status: Status,
    pub content_type: &'static str,
    pub header: Option<(String, String)>,
    pub body: String,
}

impl Response {
    pub fn new(status: Status, content_type: &'static str, body: impl Into<String>) -> Self {
        Self {
            status,
            content_type,
            header: None,
            body: body.into(),
        }
    }

    fn write(&self, output: &mut Vec<u8>, keep_alive: bool) -> std::io::Result<()> {
        let connection = if keep_alive { "keep-alive" } else { "close" };
        write!(
            output,
            "HTTP/1.1 {} {}\r\n",
            self.status.code(),
            self.status.phrase()
        )?;
        write!(output, "Server: vmm\r\nConnection: {connection}\r\n")?;
        if let Some((name, value)) = &self.header {
            write!(output, "{name}: {value}\r\n")?;
        }
        if self.status != Status::NoContent {
            write!(output, "Content-Type: {}\r\n", self.content_type)?;
            write!(output, "Content-Length: {}\r\n", self.body.len())?;
        }
        write!(output, "\r\n{}", self.body)
    }
}

/// A request's target without its scheme and host.
fn path_of(target: &str) -> &str {
    match target.strip_prefix("http://") {
        Some(rest) => rest.find('/').map_or("", |slash| &rest[slash..]),
        None => target,
    }
}

/// The bytes that a request's two parts take.
struct Sizes {
    head: usize,
    body: usize,
}

/// The bytes of a connection in both directions.
///
/// It takes input only while it has no output, and so holds at most one request and one answer.
#[derive(Default)]
pub(crate) struct Exchange {
    input: Vec<u8>,
    /// What is yet to be sent.
    pub output: Vec<u8>,
    /// What is left of a refused body.
    discard: usize,
    /// Whether the connection ends after that body.
    ends_after_discard: bool,
    /// Whether the current request has had its `100 Continue`.
    continued: bool,
    /// Whether the connection ends once the output is sent.
    pub closing: bool,
}

impl Exchange {
    pub fn receive(&mut self, bytes: &[u8]) {
        let skipped = self.discard.min(bytes.len());
        self.discard -= skipped;
        if self.ends_after_discard && self.discard == 0 {
            self.closing = true;
        }
        self.input.extend_from_slice(&bytes[skipped..]);
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    /// Answers the next request, or refuses it, if enough of it has arrived and the last answer is
    /// sent.
    pub fn advance(
        &mut self,
        max_body: usize,
        answer: impl FnOnce(Result<Message<'_>, Fault>) -> Response,
    ) {
        if self.has_output() || self.closing {
            return;
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let start = &self.input[..self.input.len().min(MAX_HEAD)];
        let head_size = match request.parse(start) {
            Ok(httparse::Status::Complete(size)) => Ok(size),
            Ok(httparse::Status::Partial) if self.input.len() < MAX_HEAD => return,
            Ok(httparse::Status::Partial) => Err(Fault::new(format!(
                "the headers are over {MAX_HEAD} bytes long"
            ))),
            Err(error) => Err(Fault::new(format!("this is no HTTP/1.1 request: {error}"))),
        };
        let message = Message {
            method: request.method.unwrap_or_default(),
            path: path_of(request.path.unwrap_or_default()),
            headers: request.headers,
            body: &[],
        };
        let expects_continue = message.header_is("Expect", "100-continue");
        let mut keep_alive = match request.version {
            // HTTP/1.0
            Some(0) => message.header_is("Connection", "keep-alive"),
            _ => !message.header_is("Connection", "close"),
        };

        let sizes = head_size.and_then(|head| {
            let body = message.body_size()?;
            Ok(Sizes { head, body })
        });
        // `end` is where the next request starts.
        let (received, end) = match sizes {
            Err(fault) => {
                keep_alive = false;
                (Err(fault), self.input.len())
            }
            Ok(Sizes { head, body }) if body > max_body => {
                // A client that is still sending would miss the answer if we hung up, so its body
                // is skipped.
                keep_alive &= !expects_continue;
                let reason = format!("the body has {body} bytes, and the limit is {max_body}");
                let fault = Fault::field("Content-Length", reason);
                (Err(fault), head.saturating_add(body))
            }
            Ok(sizes) => {
                let Some(body) = self.input[sizes.head..].get(..sizes.body) else {
                    if expects_continue && !self.continued {
                        self.continued = true;
                        self.output.extend_from_slice(CONTINUE);
                    }
                    return;
                };
                (Ok(Message { body, ..message }), sizes.head + sizes.body)
            }
        };
        let response = answer(received);

        self.discard = end.saturating_sub(self.input.len());
        self.input.drain(..end - self.discard);
        self.ends_after_discard = !keep_alive && !expects_continue && self.discard != 0;
        self.closing = !keep_alive && !self.ends_after_discard;
        self.continued = false;
        // Writing to memory cannot fail.
        _ = response.write(&mut self.output, keep_alive);
    }
}
