//! What the guest's HTTP requests mean.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;
use siphasher::sip128::SipHasher24;

use super::Store;
use crate::Fault;
use crate::http::{Message, Response};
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
    pub fn add_to(&self, totals: &mut crate::metrics::Totals) {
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
        getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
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
            Err(fault) => return Response::new(400, TEXT, fault.to_string()),
        };
        let pointer: String = message
            .path
            .split('/')
            .filter(|part| !part.is_empty())
            .flat_map(|part| ["/", part])
            .collect();
        match message.method {
            "GET" => self
                .check_token(&message, now)
                .unwrap_or_else(|| self.read(&message, &pointer)),
            "PUT" if pointer == TOKEN_PATH => self.issue_token(&message, now),
            "PUT" => not_found(&pointer),
            _ => Response {
                header: Some(("Allow".into(), "GET, PUT".into())),
                ..Response::new(405, TEXT, "Only GET and PUT are offered.")
            },
        }
    }

    /// The token that expires at this millisecond: the time, and its signature.
    fn token(&self, expiry: u128) -> String {
        format!(
            "{expiry:016x}{:032x}",
            self.signer.hash(&expiry.to_le_bytes()).as_u128()
        )
    }

    fn issue_token(&self, message: &Message<'_>, now: Duration) -> Response {
        if message.header("X-Forwarded-For").is_some() {
            return Response::new(400, TEXT, "A request with X-Forwarded-For gets no token.");
        }
        let header = LIFETIME_HEADERS
            .iter()
            .find_map(|name| message.header(name));
        match header.map(|(name, seconds)| (name, seconds.parse())) {
            Some((name, Ok(seconds @ 1..=LONGEST_LIFETIME_S))) => Response {
                header: Some((name.into(), seconds.to_string())),
                ..Response::new(
                    200,
                    TEXT,
                    self.token((now + Duration::from_secs(seconds)).as_millis()),
                )
            },
            _ => Response::new(
                400,
                TEXT,
                format!(
                    "Give {} a value from 1 to {LONGEST_LIFETIME_S}.",
                    LIFETIME_HEADERS[0]
                ),
            ),
        }
    }

    /// The refusal of a request that needs a valid token and has none.
    fn check_token(&self, message: &Message<'_>, now: Duration) -> Option<Response> {
        let is_valid = |token: &str| {
            let expiry = token
                .get(..16)
                .and_then(|digits| u128::from_str_radix(digits, 16).ok());
            // The comparison takes the same time wherever the difference is.
            let difference = |own: &str| {
                own.bytes()
                    .zip(token.bytes())
                    .fold(0, |bits, (a, b)| bits | a ^ b)
            };
            let own = expiry
                .filter(|&expiry| expiry > now.as_millis())
                .map(|expiry| self.token(expiry));
            own.is_some_and(|own| own.len() == token.len() && difference(&own) == 0)
        };
        let (counter, text) = match TOKEN_HEADERS.iter().find_map(|name| message.header(name)) {
            Some((_, token)) if is_valid(token) => return None,
            Some(_) => (
                &self.counters.rx_invalid_token,
                "The token is not valid, or has expired.",
            ),
            None => (
                &self.counters.rx_no_token,
                "Send X-metadata-token, with a token from PUT /latest/api/token.",
            ),
        };
        count(counter, 1);
        (self.config.version == MmdsVersion::V2).then(|| Response::new(401, TEXT, text))
    }

    fn read(&self, message: &Message<'_>, pointer: &str) -> Response {
        let wants_json = message
            .header("Accept")
            .is_some_and(|(_, accepted)| accepted.starts_with(JSON));
        match self
            .store
            .lock()
            .as_ref()
            .and_then(|document| document.pointer(pointer))
        {
            None => not_found(pointer),
            Some(value) if wants_json && !self.config.imds_compat => {
                Response::new(200, JSON, value.to_string())
            }
            Some(Value::String(text)) => Response::new(200, TEXT, text),
            Some(Value::Object(members)) => {
                let entry = |(name, value): (&String, &Value)| {
                    format!("{name}{}", if value.is_object() { "/" } else { "" })
                };
                Response::new(
                    200,
                    TEXT,
                    members.iter().map(entry).collect::<Vec<_>>().join("\n"),
                )
            }
            Some(_) => Response::new(
                501,
                TEXT,
                "Only strings and objects have a plain-text form.",
            ),
        }
    }
}

fn not_found(path: &str) -> Response {
    Response::new(404, TEXT, format!("There is nothing at {path}."))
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
        let (mut exchange, mut answer) = (Exchange::default(), None);
        exchange.receive(format!("{line} HTTP/1.1\r\n{header}\r\n\r\n").as_bytes());
        exchange.advance(0, |message| {
            let response = service.answer(message, Duration::from_secs(second));
            answer = Some((response.status, response.body.clone()));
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
        let [own, other] =
            [(); 2].map(|()| service(json!({ "network_interfaces": [], "version": "V2" })));
        let issue = |header| ask(&own, 5, "PUT /latest/api/token", header);
        let token = issue("x-aws-ec2-metadata-token-ttl-seconds: 10").1;
        let read = |service, second, token: &str| {
            ask(
                service,
                second,
                "GET /latest/id",
                &format!("X-metadata-token: {token}"),
            )
            .0
        };
        assert_eq!(
            [
                read(&own, 14, &token),
                read(&own, 15, &token),
                read(&other, 6, &token)
            ],
            [200, 401, 401]
        );
        assert_eq!(
            [
                read(&own, 6, &token[..47]),
                read(&own, 6, &token.replacen('0', "1", 1))
            ],
            [401, 401]
        );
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
