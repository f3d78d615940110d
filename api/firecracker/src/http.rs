//! One side of an HTTP/1.1 connection, apart from any transport. The API and the metadata service share it.

use std::io::Write;

use crate::Fault;

/// The most that a request line and its headers may take.
const MAX_HEAD: usize = 8192;
const MAX_HEADERS: usize = 64;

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
        Some((
            header.name,
            str::from_utf8(header.value).unwrap_or("?").trim(),
        ))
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
    pub status: u16,
    pub content_type: &'static str,
    pub header: Option<(String, String)>,
    pub body: String,
}

impl Response {
    pub fn new(status: u16, content_type: &'static str, body: impl Into<String>) -> Self {
        Self {
            status,
            content_type,
            header: None,
            body: body.into(),
        }
    }

    fn write(&self, output: &mut Vec<u8>, keep_alive: bool) -> std::io::Result<()> {
        let phrase = match self.status {
            200 => "OK",
            204 => "No Content",
            401 => "Unauthorized",
            404 => "Not Found",
            405 => "Method Not Allowed",
            413 => "Payload Too Large",
            500 => "Internal Server Error",
            501 => "Not Implemented",
            _ => "Bad Request",
        };
        let connection = if keep_alive { "keep-alive" } else { "close" };
        write!(
            output,
            "HTTP/1.1 {} {phrase}\r\nServer: vmm\r\nConnection: {connection}\r\n",
            self.status
        )?;
        if let Some((name, value)) = &self.header {
            write!(output, "{name}: {value}\r\n")?;
        }
        if self.status != 204 {
            write!(
                output,
                "Content-Type: {}\r\nContent-Length: {}\r\n",
                self.content_type,
                self.body.len()
            )?;
        }
        write!(output, "\r\n{}", self.body)
    }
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
        self.closing |= self.ends_after_discard && self.discard == 0;
        self.input.extend_from_slice(&bytes[skipped..]);
    }

    /// Answers the next request, or refuses it, if enough of it has arrived. Returns whether there is output.
    pub fn advance(
        &mut self,
        max_body: usize,
        answer: impl FnOnce(Result<Message<'_>, Fault>) -> Response,
    ) -> bool {
        if !self.output.is_empty() || self.closing {
            return !self.output.is_empty();
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let head = match request.parse(&self.input[..self.input.len().min(MAX_HEAD)]) {
            Ok(httparse::Status::Complete(size)) => Ok(size),
            Ok(httparse::Status::Partial) if self.input.len() < MAX_HEAD => return false,
            Ok(httparse::Status::Partial) => Err(Fault::new(format!(
                "the headers are over {MAX_HEAD} bytes long"
            ))),
            Err(error) => Err(Fault::new(format!("this is no HTTP/1.1 request: {error}"))),
        };
        let target = request.path.unwrap_or_default();
        let path = target
            .strip_prefix("http://")
            .map_or(target, |rest| &rest[rest.find('/').unwrap_or(rest.len())..]);
        let message = Message {
            method: request.method.unwrap_or_default(),
            path,
            headers: request.headers,
            body: &[],
        };
        let expects = message.header_is("Expect", "100-continue");
        let mut keep_alive = match request.version {
            Some(0) => message.header_is("Connection", "keep-alive"),
            _ => !message.header_is("Connection", "close"),
        };

        let (response, end) = match head.and_then(|head| Ok((head, message.body_size()?))) {
            Err(fault) => {
                keep_alive = false;
                (answer(Err(fault)), self.input.len())
            }
            Ok((head, size)) if size > max_body => {
                // A client that is still sending would miss the answer if we hung up, so its body is skipped.
                keep_alive &= !expects;
                let reason = format!("the body has {size} bytes, and the limit is {max_body}");
                (
                    answer(Err(Fault::field("Content-Length", reason))),
                    head.saturating_add(size),
                )
            }
            Ok((head, size)) => match self.input[head..].get(..size) {
                Some(body) => (answer(Ok(Message { body, ..message })), head + size),
                None if expects && !self.continued => {
                    self.continued = true;
                    self.output
                        .extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
                    return true;
                }
                None => return false,
            },
        };
        self.discard = end.saturating_sub(self.input.len());
        self.input.drain(..end - self.discard);
        self.ends_after_discard = !keep_alive && !expects && self.discard != 0;
        (self.continued, self.closing) = (false, !keep_alive && !self.ends_after_discard);
        response.write(&mut self.output, keep_alive).is_ok()
    }
}
