//! What the guest's HTTP requests mean.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde_json::{Map, Value};
use siphasher::sip128::SipHasher24;

use super::Store;
use crate::Fault;
use crate::http::{Message, Response};
use crate::metrics::Totals;
use crate::status::Status;
use crate::types::{MmdsConfig, MmdsVersion};

const TEXT: &str = "text/plain";
const JSON: &str = "application/json";
const TOKEN_PATH: &str = "/latest/api/token";
const TOKEN_HEADERS: [&str; 2] = ["X-metadata-token", "X-aws-ec2-metadata-token"];
const LIFETIME_HEADERS: [&str; 2] = [
    "X-metadata-token-ttl-seconds",
    "X-aws-ec2-metadata-token-ttl-seconds",
];
const LONGEST_LIFETIME_S: u64 = 6 * 60 * 60;
/// A token starts with its expiry, in this many hexadecimal digits.
const EXPIRY_DIGITS: usize = 16;

/// What the service has done so far.
#[derive(Default, serde::Serialize)]
pub struct Counters {
    pub(super) rx_accepted: AtomicU64,
    pub(super) rx_count: AtomicU64,
    pub(super) rx_no_token: AtomicU64,
    pub(super) rx_invalid_token: AtomicU64,
    pub(super) tx_frames: AtomicU64,
    pub(super) tx_bytes: AtomicU64,
    pub(super) connections_created: AtomicU64,
    pub(super) connections_destroyed: AtomicU64,
}

impl Counters {
    /// Adds them to the metrics' group `mmds`.
    pub fn add_to(&self, totals: &mut Totals) {
        for (name, value) in serde_json::json!(self).as_object().into_iter().flatten() {
            totals.add("mmds", name, value.as_u64().unwrap_or(0));
        }
    }
}

pub(super) fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Ordering::Relaxed);
}

/// The service of one machine, shared by its [`Endpoint`](super::Endpoint)s.
pub struct Service {
    store: Arc<Store>,
    /// How it was set up.
    pub config: MmdsConfig,
    /// Signs tokens, so that none needs storing and a guest can ask for any number.
    signer: SipHasher24,
    start: Instant,
    pub(super) counters: Counters,
}

impl Service {
    /// A service with a new key for its tokens.
    pub fn new(store: Arc<Store>, config: MmdsConfig) -> io::Result<Self> {
        let mut key = [0; 16];
        getrandom::fill(&mut key).map_err(io::Error::other)?;
        Ok(Self {
            store,
            config,
            signer: SipHasher24::new_with_key(&key),
            start: Instant::now(),
            counters: Counters::default(),
        })
    }

    /// The counters, which never go back.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The time since the service began.
    pub(super) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn answer(&self, message: Result<Message<'_>, Fault>, now: Duration) -> Response {
        count(&self.counters.rx_count, 1);
        let message = match message {
            Ok(message) => message,
            Err(fault) => return Response::new(Status::BadRequest, TEXT, fault.to_string()),
        };
        let pointer: String = message
            .path
            .split('/')
            .filter(|part| !part.is_empty())
            .flat_map(|part| ["/", part])
            .collect();
        match message.method {
            "GET" => match self.check_token(&message, now) {
                Ok(()) => self.read(&message, &pointer),
                Err(refusal) => refusal,
            },
            "PUT" if pointer == TOKEN_PATH => self.issue_token(&message, now),
            "PUT" => not_found(&pointer),
            _ => Response {
                header: Some(("Allow".into(), "GET, PUT".into())),
                ..Response::new(
                    Status::MethodNotAllowed,
                    TEXT,
                    "Only GET and PUT are offered.",
                )
            },
        }
    }

    /// The token that expires at this millisecond: the time, and its signature.
    fn token(&self, expiry: u128) -> String {
        let signature = self.signer.hash(&expiry.to_le_bytes()).as_u128();
        format!("{expiry:0EXPIRY_DIGITS$x}{signature:032x}")
    }

    fn issue_token(&self, message: &Message<'_>, now: Duration) -> Response {
        if message.header("X-Forwarded-For").is_some() {
            return Response::new(
                Status::BadRequest,
                TEXT,
                "A request with X-Forwarded-For gets no token.",
            );
        }
        let Some((header, seconds)) = lifetime(message) else {
            let header = LIFETIME_HEADERS[0];
            let text = format!("Give {header} a value from 1 to {LONGEST_LIFETIME_S}.");
            return Response::new(Status::BadRequest, TEXT, text);
        };
        let expiry = now + Duration::from_secs(seconds);
        Response {
            header: Some((header.into(), seconds.to_string())),
            ..Response::new(Status::Ok, TEXT, self.token(expiry.as_millis()))
        }
    }

    fn is_valid(&self, token: &str, now: Duration) -> bool {
        let Some(digits) = token.get(..EXPIRY_DIGITS) else {
            return false;
        };
        let Ok(expiry) = u128::from_str_radix(digits, 16) else {
            return false;
        };
        expiry > now.as_millis() && equal_in_constant_time(&self.token(expiry), token)
    }

    /// Counts a request without a valid token, and refuses it if the version needs one.
    fn check_token(&self, message: &Message<'_>, now: Duration) -> Result<(), Response> {
        let text = match TOKEN_HEADERS.iter().find_map(|name| message.header(name)) {
            Some((_, token)) if self.is_valid(token, now) => return Ok(()),
            Some(_) => {
                count(&self.counters.rx_invalid_token, 1);
                "The token is not valid, or has expired."
            }
            None => {
                count(&self.counters.rx_no_token, 1);
                "Send X-metadata-token, with a token from PUT /latest/api/token."
            }
        };
        match self.config.version {
            MmdsVersion::V1 => Ok(()),
            MmdsVersion::V2 => Err(Response::new(Status::Unauthorized, TEXT, text)),
        }
    }

    fn read(&self, message: &Message<'_>, pointer: &str) -> Response {
        let wants_json = message
            .header("Accept")
            .is_some_and(|(_, accepted)| accepted.starts_with(JSON));
        let document = self.store.lock();
        let Some(value) = document.as_ref().and_then(|root| root.pointer(pointer)) else {
            return not_found(pointer);
        };
        if wants_json && !self.config.imds_compat {
            return Response::new(Status::Ok, JSON, value.to_string());
        }
        match value {
            Value::String(text) => Response::new(Status::Ok, TEXT, text),
            Value::Object(members) => Response::new(Status::Ok, TEXT, listing(members)),
            _ => Response::new(
                Status::NotImplemented,
                TEXT,
                "Only strings and objects have a plain-text form.",
            ),
        }
    }
}

/// The header that asks for a token's lifetime, as the client wrote its name, and the seconds.
fn lifetime<'a>(message: &'a Message<'_>) -> Option<(&'a str, u64)> {
    let (name, value) = LIFETIME_HEADERS
        .iter()
        .find_map(|name| message.header(name))?;
    let seconds = value.parse().ok()?;
    (1..=LONGEST_LIFETIME_S)
        .contains(&seconds)
        .then_some((name, seconds))
}

/// Takes the same time wherever the difference is.
fn equal_in_constant_time(ours: &str, theirs: &str) -> bool {
    let pairs = ours.bytes().zip(theirs.bytes());
    let difference = pairs.fold(0, |bits, (a, b)| bits | (a ^ b));
    ours.len() == theirs.len() && difference == 0
}

/// An object's names, one a line, with a slash after each that is an object itself.
fn listing(members: &Map<String, Value>) -> String {
    let mut lines = Vec::new();
    for (name, value) in members {
        let suffix = if value.is_object() { "/" } else { "" };
        lines.push(format!("{name}{suffix}"));
    }
    lines.join("\n")
}

fn not_found(path: &str) -> Response {
    Response::new(
        Status::NotFound,
        TEXT,
        format!("There is nothing at {path}."),
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::http::Exchange;

    fn service(config: Value) -> Service {
        let store = Store::new(1000);
        store
            .put(json!({ "latest": { "id": "i-1", "tags": { "a": "1" }, "size": 2 } }))
            .unwrap();
        Service::new(store.into(), serde_json::from_value(config).unwrap()).unwrap()
    }

    fn ask(service: &Service, second: u64, line: &str, header: &str) -> (u16, String) {
        let mut exchange = Exchange::default();
        let mut answer = None;
        exchange.receive(format!("{line} HTTP/1.1\r\n{header}\r\n\r\n").as_bytes());
        exchange.advance(0, |message| {
            let response = service.answer(message, Duration::from_secs(second));
            answer = Some((response.status.code(), response.body.clone()));
            response
        });
        answer.unwrap()
    }

    #[test]
    fn version_1_answers_in_text_or_json() {
        let plain = service(json!({ "network_interfaces": [] }));
        assert_eq!(
            ask(&plain, 0, "GET //latest/", ""),
            (200, "id\nsize\ntags/".into())
        );
        assert_eq!(
            ask(&plain, 0, "GET /latest/id", "Accept: application/json"),
            (200, "\"i-1\"".into())
        );
        let statuses = ["GET /latest/size", "GET /none", "PUT /latest", "POST /"]
            .map(|line| ask(&plain, 0, line, "").0);
        assert_eq!(statuses, [501, 404, 404, 405]);
        let like_ec2 = service(json!({ "network_interfaces": [], "imds_compat": true }));
        assert_eq!(
            ask(&like_ec2, 0, "GET /latest/id", "Accept: application/json"),
            (200, "i-1".into())
        );
    }

    #[test]
    fn version_2_needs_its_own_unexpired_token() {
        let config = json!({ "network_interfaces": [], "version": "V2" });
        let own = service(config.clone());
        let other = service(config);
        let issue = |header| ask(&own, 5, "PUT /latest/api/token", header);
        let token = issue("x-aws-ec2-metadata-token-ttl-seconds: 10").1;
        let read = |service, second, token: &str| {
            let header = format!("X-metadata-token: {token}");
            ask(service, second, "GET /latest/id", &header).0
        };
        assert_eq!(read(&own, 14, &token), 200);
        assert_eq!(read(&own, 15, &token), 401);
        assert_eq!(read(&other, 6, &token), 401);
        assert_eq!(read(&own, 6, &token[..47]), 401);
        assert_eq!(read(&own, 6, &token.replacen('0', "1", 1)), 401);
        assert_eq!(ask(&own, 6, "GET /latest/id", "").0, 401);
        for header in [
            "",
            "X-metadata-token-ttl-seconds: 21601",
            "X-metadata-token-ttl-seconds: 1\r\nX-Forwarded-For: a",
        ] {
            assert_eq!(issue(header).0, 400, "{header}");
        }
    }
}
