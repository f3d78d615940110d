//! Pulls from a registry (OCI Distribution Specification 1.1), through the cache.

use std::io::{self, Read};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, TlsConfig};
use ureq::{Agent, Body};

use crate::digest::Digest;
use crate::manifest::{self, Descriptor, MANIFEST_TYPES};
use crate::{Cache, Key, Options, Source, about, credentials, invalid};

const PATIENCE: Duration = Duration::from_secs(30);
/// The slowest download that is waited for, in bytes a second.
const LEAST_RATE: u64 = 16 << 10;
const ATTEMPTS: u32 = 4;

/// `[HOST/]NAME[:TAG][@DIGEST]`, with Docker's defaults.
#[derive(Debug, PartialEq, Eq)]
struct Reference {
    host: String,
    name: String,
    /// A tag or a digest.
    version: String,
}

impl Reference {
    fn parse(text: &str) -> io::Result<Self> {
        let (rest, digest) = text
            .split_once('@')
            .map_or((text, None), |(rest, digest)| (rest, Some(digest)));
        let (host, rest) = match rest.split_once('/') {
            Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => (host, rest),
            _ => ("docker.io", rest),
        };
        let (name, tag) = rest.split_once(':').unwrap_or((rest, "latest"));
        let is_word = |word: &str, extra: &str| {
            word.starts_with(|first: char| first.is_ascii_alphanumeric() || extra.contains(first))
                && word.chars().all(|it| {
                    it.is_ascii_alphanumeric() || "._-".contains(it) || extra.contains(it)
                })
        };
        let is_name =
            name.split('/').all(|part| is_word(part, "")) && !name.contains(char::is_uppercase);
        if !(is_name && is_word(tag, "_") && is_word(host, ":[]")) {
            return Err(invalid(
                "it is neither a path nor a name like python:3.12-slim",
            ));
        }
        let version = digest.map_or(Ok(tag.into()), |it| {
            Digest::try_from(it.to_owned()).map(|it| it.to_string())
        })?;
        Ok(match host {
            "docker.io" | "index.docker.io" => {
                let name = if name.contains('/') {
                    name.into()
                } else {
                    format!("library/{name}")
                };
                Self {
                    host: "registry-1.docker.io".into(),
                    name,
                    version,
                }
            }
            _ => Self {
                host: host.into(),
                name: name.into(),
                version,
            },
        })
    }

    /// Only a registry on this machine is spoken to without TLS.
    fn is_loopback(&self) -> bool {
        let host = self
            .host
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok())
            .map_or(&*self.host, |it| it.0);
        host == "localhost"
            || host
                .trim_matches(['[', ']'])
                .parse()
                .is_ok_and(|address: IpAddr| address.is_loopback())
    }
}

pub(crate) struct Registry<'a> {
    reference: Reference,
    cache: &'a Cache,
    refresh: bool,
    /// How long a server may send nothing. The limit on a whole download may be hours.
    silence: Duration,
    agent: Option<Agent>,
    authorization: Option<String>,
}

/// Trusts the host's certificate authorities, or those of `SSL_CERT_FILE`.
fn tls() -> TlsConfig {
    let roots = rustls_native_certs::load_native_certs().certs;
    let roots = roots
        .iter()
        .map(|root| Certificate::from_der(root).to_owned());
    #[allow(
        deprecated,
        reason = "the provider with post-quantum key exchange takes minutes to compile"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    TlsConfig::builder()
        .root_certs(roots.into())
        .unversioned_rustls_crypto_provider(provider)
        .build()
}

/// Repeats a request while the server says that it is busy or briefly away (RFC 9110, 10.2.3).
pub(crate) fn with_retries(
    mut send: impl FnMut() -> io::Result<Response<Body>>,
) -> io::Result<Response<Body>> {
    for attempt in 1..ATTEMPTS {
        let response = send()?;
        let asked = response
            .headers()
            .get("Retry-After")
            .and_then(|value| value.to_str().ok()?.parse().ok());
        let wait = Duration::from_secs(asked.unwrap_or(attempt.into()));
        if !matches!(response.status().as_u16(), 429 | 502..=504) || wait > PATIENCE {
            return Ok(response);
        }
        std::thread::sleep(wait);
    }
    send()
}

fn blob_entry(digest: &Digest) -> String {
    format!("blob-{}", digest.hex())
}

/// A parameter of a challenge such as `Bearer realm="…",service="…"`. Its quotes are optional (RFC 9110, 11.2).
fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let mut quoted = false;
    let words = challenge.split(|letter| {
        quoted ^= letter == '"';
        !quoted && matches!(letter, ',' | ' ')
    });
    let found = words
        .filter_map(|word| word.split_once('='))
        .find(|(own, _)| own.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value.trim_matches('"'))
}

impl<'a> Registry<'a> {
    pub fn new(reference: &str, cache: &'a Cache, refresh: bool) -> io::Result<Self> {
        Ok(Self {
            reference: Reference::parse(reference)?,
            cache,
            refresh,
            silence: PATIENCE,
            agent: None,
            authorization: None,
        })
    }

    fn agent(&mut self) -> &Agent {
        self.agent.get_or_insert_with(|| {
            let local = self.reference.is_loopback();
            let config = Agent::config_builder()
                .http_status_as_error(false)
                .https_only(!local)
                .user_agent("vmm");
            let config = config
                .tls_config(tls())
                .timeout_per_read(Some(self.silence));
            let config = config
                .timeout_connect(Some(PATIENCE))
                .timeout_recv_body(Some(PATIENCE));
            if local { config.proxy(None) } else { config }
                .build()
                .into()
        })
    }

    /// Gets `path` below the repository, where `size` bytes are expected. A redirection carries no login.
    fn get(&mut self, path: &str, size: u64) -> io::Result<impl Read + use<>> {
        let Reference { host, name, .. } = &self.reference;
        let url = format!(
            "{}://{host}/v2/{name}/{path}",
            if self.reference.is_loopback() {
                "http"
            } else {
                "https"
            }
        );
        let patience = Some(PATIENCE + Duration::from_secs(size / LEAST_RATE));
        let send = |this: &mut Self| {
            let request = this
                .agent()
                .get(&url)
                .header("Accept", MANIFEST_TYPES.join(", "));
            let request = this.authorization.iter().fold(request, |request, value| {
                request.header("Authorization", value)
            });
            let response = request
                .config()
                .timeout_recv_body(patience)
                .timeout_global(patience)
                .build()
                .call();
            response
                .map_err(ureq::Error::into_io)
                .map_err(about(format_args!("cannot reach {}", this.reference.host)))
        };
        let mut response = with_retries(|| send(self))?;
        if response.status() == StatusCode::UNAUTHORIZED {
            self.authorization = self.log_in(&response)?;
            response = with_retries(|| send(self))?;
        }
        let host = &self.reference.host;
        match response.status() {
            StatusCode::OK => Ok(response.into_body().into_reader()),
            StatusCode::NOT_FOUND => Err(invalid(format!(
                "{host} does not have it; check the name and the tag"
            ))),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(invalid(format!(
                "{host} refuses access; check the name, or log in with `docker login`"
            ))),
            status => Err(invalid(format!("{host} answers {status}"))),
        }
    }

    fn log_in(&mut self, refusal: &Response<Body>) -> io::Result<Option<String>> {
        #[derive(serde::Deserialize)]
        struct Grant {
            token: Option<String>,
            access_token: Option<String>,
        }
        let login = credentials::find(&self.reference.host)?;
        let mut challenges = refusal
            .headers()
            .get_all("WWW-Authenticate")
            .iter()
            .filter_map(|it| it.to_str().ok());
        let is_bearer = |challenge: &&str| {
            challenge
                .get(..6)
                .is_some_and(|it| it.eq_ignore_ascii_case("bearer"))
        };
        let challenge = challenges.find(is_bearer).unwrap_or("");
        let Some(realm) = parameter(challenge, "realm") else {
            return Ok(login);
        };
        let scope = format!("repository:{}:pull", self.reference.name);
        let response = with_retries(|| {
            let request = self.agent().get(realm).query("scope", &scope);
            let request = parameter(challenge, "service")
                .iter()
                .fold(request, |it, service| it.query("service", service));
            let request = login.iter().fold(request, |request, value| {
                request.header("Authorization", value)
            });
            let response = request
                .config()
                .timeout_global(Some(PATIENCE))
                .build()
                .call();
            response
                .map_err(ureq::Error::into_io)
                .map_err(about("cannot get a token"))
        })?;
        match response.status() {
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                return Err(invalid(format!(
                    "cannot get a token: its server answers {status}"
                )));
            }
            status if !status.is_success() => return Ok(None),
            _ => {}
        }
        let grant: Grant = manifest::parse(&manifest::read_document(
            response.into_body().into_reader(),
        )?)?;
        Ok(grant
            .token
            .filter(|token| !token.is_empty())
            .or(grant.access_token)
            .map(|token| format!("Bearer {token}")))
    }

    fn fetch_manifest(&mut self, version: &str) -> io::Result<Vec<u8>> {
        let bytes = manifest::read_document(self.get(&format!("manifests/{version}"), 0)?)?;
        self.cache.write(&blob_entry(&Digest::of(&bytes)), &bytes)?;
        Ok(bytes)
    }
}

impl Source for Registry<'_> {
    fn root(&mut self) -> io::Result<Digest> {
        let version = self.reference.version.clone();
        let mut key = Key::new("tag");
        key.add(format!(
            "{}/{}:{version}",
            self.reference.host, self.reference.name
        ));
        let entry = key.name();
        let remembered =
            || String::from_utf8(self.cache.read(&entry).filter(|_| !self.refresh)?).ok();
        if let Some(digest) = Digest::try_from(version.clone())
            .ok()
            .or_else(|| remembered()?.try_into().ok())
        {
            return Ok(digest);
        }
        let digest = Digest::of(&self.fetch_manifest(&version)?);
        self.cache
            .write(&entry, digest.to_string().as_bytes())
            .map(|()| digest)
    }

    fn manifest(&mut self, digest: &Digest) -> io::Result<Vec<u8>> {
        let cached = self
            .cache
            .read(&blob_entry(digest))
            .filter(|bytes| Digest::of(bytes) == *digest);
        cached.map_or_else(|| self.fetch_manifest(&digest.to_string()), Ok)
    }

    fn blob(
        &mut self,
        blob: &Descriptor,
        options: &mut Options<'_>,
    ) -> io::Result<Box<dyn Read + '_>> {
        let cache = self.cache;
        let file = cache.get_or_make(&blob_entry(&blob.digest), |mut file| {
            let action = format!("downloading {}", &blob.digest.hex()[..12]);
            let body = self.get(&format!("blobs/{}", blob.digest), blob.size)?;
            let mut body = blob.verifier(body, |done| (options.progress)(&action, done, blob.size));
            io::copy(&mut body, &mut file).and_then(|_| body.finish())
        });
        Ok(Box::new(
            file.map_err(about(format_args!("blob {}", blob.digest)))?,
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_server_that_falls_silent_is_not_waited_for() {
        let directory = tempfile::tempdir().unwrap();
        let cache = Cache::open(directory.path(), 0).unwrap();
        for start in ["", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"] {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            let mut registry = Registry::new(
                &format!("{}/a", listener.local_addr().unwrap()),
                &cache,
                false,
            )
            .unwrap();
            registry.silence = Duration::from_millis(20);
            let server = std::thread::spawn(move || {
                listener
                    .accept()
                    .inspect(|(stream, _)| _ = write!(&*stream, "{start}"))
            });
            let error = registry
                .get("blobs/a", 0)
                .and_then(manifest::read_document)
                .unwrap_err();
            assert!(error.to_string().contains("per read"), "{error}");
            server.join().unwrap().unwrap();
        }
    }

    #[test]
    fn references_get_dockers_defaults() {
        let digest = format!("sha256:{}", "0".repeat(64));
        for (text, host, name, version, loopback) in [
            (
                "python:3.12-slim",
                "registry-1.docker.io",
                "library/python",
                "3.12-slim",
                false,
            ),
            (
                "team/tool",
                "registry-1.docker.io",
                "team/tool",
                "latest",
                false,
            ),
            ("localhost/a/b:1", "localhost", "a/b", "1", true),
            ("[::1]:5000/a", "[::1]:5000", "a", "latest", true),
            (
                "127.0.0.1.example:5000/a",
                "127.0.0.1.example:5000",
                "a",
                "latest",
                false,
            ),
            (
                &format!("example.org/a:1@{digest}"),
                "example.org",
                "a",
                &digest,
                false,
            ),
        ] {
            let reference = Reference::parse(text).unwrap();
            assert_eq!(
                reference,
                Reference {
                    host: host.into(),
                    name: name.into(),
                    version: version.into()
                }
            );
            assert_eq!(reference.is_loopback(), loopback, "{text}");
        }
        for text in [
            "",
            "Python",
            "a/../b",
            "a:b?c",
            "a@sha256:0",
            "example.org/",
            "a b",
        ] {
            assert!(Reference::parse(text).is_err(), "{text}");
        }
    }
}
