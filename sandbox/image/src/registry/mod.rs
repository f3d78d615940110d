//! Pulls from a registry (OCI Distribution Specification 1.1), through the cache.

mod credentials;
mod proxy;
mod token;

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, TlsConfig};
use ureq::{Agent, Body};

use self::credentials::Secret;
use self::token::Challenge;
use crate::cache::Cache;
use crate::digest::{Digest, Key, Verifier};
use crate::document;
use crate::error::{Part, RegistryError, Result};
use crate::manifest::{Blob, Descriptor, MANIFEST_TYPES, Source};
use crate::options::Options;
use crate::reference::Reference;

const PATIENCE: Duration = Duration::from_secs(30);
/// The slowest download that is waited for, in bytes a second.
const LEAST_RATE: u64 = 16 << 10;
const ATTEMPTS: u32 = 4;
/// The digits of a digest that the progress shows.
const SHOWN_DIGITS: usize = 12;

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
fn with_retries(mut send: impl FnMut() -> Result<Response<Body>>) -> Result<Response<Body>> {
    for attempt in 1..ATTEMPTS {
        let response = send()?;
        let asked = response
            .headers()
            .get("Retry-After")
            .and_then(|value| value.to_str().ok()?.parse().ok());
        let wait = Duration::from_secs(asked.unwrap_or(attempt.into()));
        let may_pass = matches!(
            response.status(),
            StatusCode::TOO_MANY_REQUESTS
                | StatusCode::BAD_GATEWAY
                | StatusCode::SERVICE_UNAVAILABLE
                | StatusCode::GATEWAY_TIMEOUT
        );
        if !may_pass || wait > PATIENCE {
            return Ok(response);
        }
        std::thread::sleep(wait);
    }
    send()
}

fn is_refusal(response: &Response<Body>) -> bool {
    matches!(
        response.status(),
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
    )
}

fn blob_entry(digest: &Digest) -> String {
    format!("blob-{}", digest.hex())
}

impl<'a> Registry<'a> {
    pub fn new(reference: &str, cache: &'a Cache, refresh: bool) -> Result<Self> {
        Ok(Self {
            reference: Reference::parse(reference)?,
            cache,
            refresh,
            silence: PATIENCE,
            agent: None,
            authorization: None,
        })
    }

    /// The HTTP client. It is made on first use, which an image in the cache never comes to.
    fn agent(&mut self) -> Result<Agent> {
        if let Some(agent) = &self.agent {
            return Ok(agent.clone());
        }
        let is_local = self.reference.is_loopback();
        let proxy = if is_local {
            None
        } else {
            proxy::for_registry(&self.reference.host)?
        };
        let config = Agent::config_builder()
            .proxy(proxy)
            .http_status_as_error(false)
            .https_only(!is_local)
            .user_agent("vmm")
            .tls_config(tls())
            .timeout_per_read(Some(self.silence))
            .timeout_connect(Some(PATIENCE))
            .timeout_recv_body(Some(PATIENCE));
        let agent = Agent::from(config.build());
        self.agent = Some(agent.clone());
        Ok(agent)
    }

    /// Sends one request to the registry, whose whole answer may take as long as `patience`.
    fn send(&mut self, url: &str, patience: Duration) -> Result<Response<Body>> {
        let mut request = self
            .agent()?
            .get(url)
            .header("Accept", MANIFEST_TYPES.join(", "));
        if let Some(authorization) = &self.authorization {
            request = request.header("Authorization", authorization);
        }
        let request = request
            .config()
            .timeout_recv_body(Some(patience))
            .timeout_global(Some(patience))
            .build();
        let response = request.call().map_err(|error| RegistryError::Unreachable {
            host: self.reference.host.clone(),
            source: error.into_io(),
        })?;
        Ok(response)
    }

    /// Gets `path` below the repository, where `size` bytes are expected. A redirection carries no
    /// login.
    fn get(&mut self, path: &str, size: u64) -> Result<impl Read + use<>> {
        let scheme = if self.reference.is_loopback() {
            "http"
        } else {
            "https"
        };
        let host = self.reference.host.clone();
        let url = format!("{scheme}://{host}/v2/{}/{path}", self.reference.name);
        let patience = PATIENCE + Duration::from_secs(size / LEAST_RATE);
        let mut response = with_retries(|| self.send(&url, patience))?;
        if response.status() == StatusCode::UNAUTHORIZED {
            let challenge = Challenge::of(&response);
            response = self.log_in_and_send(challenge.as_ref(), &url, patience)?;
        }
        let error = match response.status() {
            StatusCode::OK => return Ok(response.into_body().into_reader()),
            StatusCode::NOT_FOUND => RegistryError::NotFound { host },
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => RegistryError::Denied { host },
            status => RegistryError::Status { host, status },
        };
        Err(error.into())
    }

    /// Repeats a request with the user's login. If there is none, or it is refused, it goes as
    /// anyone's: the image may be public, and the login stale.
    fn log_in_and_send(
        &mut self,
        challenge: Option<&Challenge>,
        url: &str,
        patience: Duration,
    ) -> Result<Response<Body>> {
        let login = credentials::find(&self.reference)?;
        if let Some(login) = &login {
            self.authorization = self.authorize(challenge, Some(&login.secret))?;
            let response = with_retries(|| self.send(url, patience))?;
            if !is_refusal(&response) {
                return Ok(response);
            }
        }
        self.authorization = self.authorize(challenge, None)?;
        let response = with_retries(|| self.send(url, patience))?;
        match login {
            Some(login) if is_refusal(&response) => {
                let host = self.reference.host.clone();
                let file = login.file;
                Err(RegistryError::LoginRefused { host, file }.into())
            }
            _ => Ok(response),
        }
    }

    /// The value of an `Authorization` header that may overcome a refusal.
    fn authorize(
        &mut self,
        challenge: Option<&Challenge>,
        secret: Option<&Secret>,
    ) -> Result<Option<String>> {
        let token = match (challenge, secret) {
            (_, Some(Secret::RegistryToken(token))) => Some(token.clone()),
            (Some(challenge), _) => {
                let agent = self.agent()?;
                let name = &self.reference.name;
                token::granted(with_retries(|| {
                    challenge.ask(&agent, name, secret, PATIENCE)
                })?)?
            }
            (None, Some(Secret::Password(login))) => return Ok(Some(format!("Basic {login}"))),
            (None, _) => None,
        };
        Ok(token.map(|token| format!("Bearer {token}")))
    }

    /// What a tag stood for when it was last asked about.
    fn remembered(&self, entry: &str) -> Option<Digest> {
        let text = String::from_utf8(self.cache.read(entry)?).ok()?;
        Digest::try_from(text).ok()
    }

    fn download(
        &mut self,
        blob: &Descriptor,
        mut file: &File,
        options: &mut Options<'_>,
    ) -> Result<()> {
        let action = format!("downloading {}", &blob.digest.hex()[..SHOWN_DIGITS]);
        let body = self.get(&format!("blobs/{}", blob.digest), blob.size)?;
        let body = options.watch(body, &action, blob.size);
        let mut body = Verifier::new(body, blob.digest.clone(), blob.size);
        io::copy(&mut body, &mut file)?;
        body.finish()
    }

    fn fetch_manifest(&mut self, version: &str) -> Result<Vec<u8>> {
        let bytes = document::read(self.get(&format!("manifests/{version}"), 0)?)?;
        self.cache.write(&blob_entry(&Digest::of(&bytes)), &bytes)?;
        Ok(bytes)
    }
}

impl Source for Registry<'_> {
    fn root(&mut self) -> Result<Digest> {
        let version = self.reference.version.clone();
        if let Ok(digest) = Digest::try_from(version.clone()) {
            return Ok(digest);
        }
        let mut key = Key::new("tag");
        key.add(format!(
            "{}/{}:{version}",
            self.reference.host, self.reference.name
        ));
        let entry = key.name();
        if !self.refresh
            && let Some(digest) = self.remembered(&entry)
        {
            return Ok(digest);
        }
        let digest = Digest::of(&self.fetch_manifest(&version)?);
        self.cache.write(&entry, digest.to_string().as_bytes())?;
        Ok(digest)
    }

    fn manifest(&mut self, digest: &Digest) -> Result<Vec<u8>> {
        match self.cache.read(&blob_entry(digest)) {
            Some(bytes) if Digest::of(&bytes) == *digest => Ok(bytes),
            _ => self.fetch_manifest(&digest.to_string()),
        }
    }

    fn blob(&mut self, blob: &Descriptor, options: &mut Options<'_>) -> Result<Blob> {
        let cache = self.cache;
        let file = cache
            .get_or_make(&blob_entry(&blob.digest), |file| {
                self.download(blob, file, options)
            })
            .map_err(|error| error.within(Part::Blob(blob.digest.to_string())))?;
        Ok(file.take(u64::MAX))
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
            let reference = format!("{}/a", listener.local_addr().unwrap());
            let mut registry = Registry::new(&reference, &cache, false).unwrap();
            registry.silence = Duration::from_millis(20);
            let server = std::thread::spawn(move || {
                let (mut stream, _) = listener.accept().unwrap();
                _ = write!(stream, "{start}");
                // The connection stays open until the thread is joined.
                stream
            });
            let error = registry
                .get("blobs/a", 0)
                .and_then(document::read)
                .unwrap_err();
            assert!(error.to_string().contains("per read"), "{error}");
            server.join().unwrap();
        }
    }
}
