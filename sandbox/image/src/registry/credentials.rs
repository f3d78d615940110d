//! Logins, from the files that `docker login` and `podman login` write (`containers-auth.json(5)`),
//! and from the helpers that those name.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use crate::document::{self, nullable};
use crate::error::{Part, Result};
use crate::reference::Reference;

const DOCKER_HUB: &str = "docker.io";
/// The key under which Docker keeps its login there.
const DOCKER_HUB_KEY: &str = "https://index.docker.io/v1/";
/// The name of the file of Docker's first versions, which holds only what is now in `auths`.
const OLD_FILE: &str = ".dockercfg";

pub(super) enum Secret {
    /// `user:password` in Base64.
    Password(String),
    /// What a token server takes in place of a password (OAuth 2's refresh token).
    IdentityToken(String),
    /// What the registry itself takes.
    RegistryToken(String),
}

impl Secret {
    fn password(user: &str, password: &str) -> Self {
        Self::Password(BASE64_STANDARD.encode(format!("{user}:{password}")))
    }
}

pub(super) struct Login {
    pub secret: Secret,
    /// The file that has it, or names its helper.
    pub file: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    /// `user:password` in Base64.
    #[serde(deserialize_with = "nullable")]
    auth: String,
    #[serde(deserialize_with = "nullable")]
    username: String,
    #[serde(deserialize_with = "nullable")]
    password: String,
    #[serde(deserialize_with = "nullable")]
    identitytoken: String,
    #[serde(deserialize_with = "nullable")]
    registrytoken: String,
}

impl Entry {
    /// An entry whose login a helper keeps has none.
    fn secret(&self) -> Option<Secret> {
        // `base64` breaks a long line.
        let auth: String = self.auth.split_whitespace().collect();
        if !self.registrytoken.is_empty() {
            Some(Secret::RegistryToken(self.registrytoken.clone()))
        } else if !self.identitytoken.is_empty() {
            Some(Secret::IdentityToken(self.identitytoken.clone()))
        } else if !auth.is_empty() {
            Some(Secret::Password(auth))
        } else if !self.username.is_empty() {
            Some(Secret::password(&self.username, &self.password))
        } else {
            None
        }
    }
}

/// Docker Hub goes by several names.
fn canonical(host: &str) -> &str {
    match host {
        "index.docker.io" | "registry-1.docker.io" => DOCKER_HUB,
        _ => host,
    }
}

/// How closely a key of the file fits an image. The greatest is best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// A URL with the registry's host, whose path says nothing of the image.
    Url,
    /// The host, and this many bytes of the image's name.
    Namespace(usize),
}

/// `None` if the key is for other images.
fn fit(key: &str, image: &Reference) -> Option<Fit> {
    let after_scheme = key.split_once("://").map(|(_, rest)| rest);
    let place = after_scheme.unwrap_or(key).trim_end_matches('/');
    let (host, namespace) = place.split_once('/').unwrap_or((place, ""));
    if !canonical(host).eq_ignore_ascii_case(canonical(&image.host)) {
        return None;
    }
    let holds_image = Path::new(&image.name).starts_with(namespace);
    match after_scheme {
        None if holds_image => Some(Fit::Namespace(namespace.len())),
        Some(_) if holds_image && !namespace.is_empty() => Some(Fit::Namespace(namespace.len())),
        Some(_) => Some(Fit::Url),
        None if matches!(namespace, "v1" | "v2") => Some(Fit::Url),
        None => None,
    }
}

/// The entries that fit an image, the most specific first.
fn fitting<'a, T>(entries: &'a BTreeMap<String, T>, image: &Reference) -> Vec<(&'a str, &'a T)> {
    let entries = entries.iter().map(|(key, value)| (key.as_str(), value));
    let mut entries: Vec<_> = entries
        .filter(|(key, _)| fit(key, image).is_some())
        .collect();
    entries.sort_by_key(|(key, _)| Reverse(fit(key, image)));
    entries
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Logins {
    #[serde(deserialize_with = "nullable")]
    auths: BTreeMap<String, Entry>,
    /// The helper for each registry.
    #[serde(deserialize_with = "nullable")]
    cred_helpers: BTreeMap<String, String>,
    /// The helper for all others.
    #[serde(deserialize_with = "nullable")]
    creds_store: String,
}

impl Logins {
    fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        if bytes.trim_ascii().is_empty() {
            return Ok(Self::default());
        }
        if path.ends_with(OLD_FILE) {
            // Docker no longer reads it, so nobody would have noticed that it is broken.
            return Ok(Self {
                auths: document::parse(bytes).unwrap_or_default(),
                ..Self::default()
            });
        }
        document::parse(bytes)
    }

    fn secret_for(&self, image: &Reference) -> Option<Secret> {
        let host_key = match canonical(&image.host) {
            DOCKER_HUB => DOCKER_HUB_KEY,
            host => host,
        };
        let mut store = self.creds_store.as_str();
        if let Some(&(key, helper)) = fitting(&self.cred_helpers, image).first() {
            // The registry's own helper stands in for the store, even if its name is empty.
            store = "";
            if let Some(secret) = ask(helper, key) {
                return Some(secret);
            }
        }
        let entries = fitting(&self.auths, image);
        for (key, entry) in &entries {
            if let Some(secret) = ask(store, key).or_else(|| entry.secret()) {
                return Some(secret);
            }
        }
        if entries.iter().any(|(key, _)| *key == host_key) {
            return None;
        }
        ask(store, host_key)
    }
}

/// What a helper has under a key. One that is missing or fails has nothing.
fn ask(helper: &str, key: &str) -> Option<Secret> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Answer {
        username: String,
        secret: String,
    }

    if helper.is_empty() {
        return None;
    }
    let mut child = Command::new(format!("docker-credential-{helper}"))
        .arg("get")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .ok()?;
    _ = child.stdin.take()?.write_all(key.as_bytes());
    let printed = document::read(child.stdout.take()?);
    _ = child.wait();
    let Answer { username, secret } = document::parse(&printed.ok()?).ok()?;
    match &*username {
        _ if secret.is_empty() => None,
        "<token>" => Some(Secret::IdentityToken(secret)),
        user => Some(Secret::password(user, &secret)),
    }
}

/// The files, in the order in which Podman reads them.
fn files() -> impl Iterator<Item = PathBuf> {
    let path_in = |variable| {
        let value = std::env::var_os(variable).filter(|value| !value.is_empty());
        value.map(PathBuf::from)
    };
    let below = |variable, rest| path_in(variable).map(|directory| directory.join(rest));
    let uid = rustix::process::getuid().as_raw();
    let of_session = path_in("REGISTRY_AUTH_FILE")
        .or_else(|| below("XDG_RUNTIME_DIR", "containers/auth.json"))
        .or_else(|| Some(format!("/run/containers/{uid}/auth.json").into()));
    let lasting = below("XDG_CONFIG_HOME", "containers/auth.json")
        .or_else(|| below("HOME", ".config/containers/auth.json"));
    let of_docker =
        below("DOCKER_CONFIG", "config.json").or_else(|| below("HOME", ".docker/config.json"));
    let files = [of_session, lasting, of_docker, below("HOME", OLD_FILE)];
    files.into_iter().flatten()
}

/// The user's login for an image, from the first file that has one.
pub(super) fn find(image: &Reference) -> Result<Option<Login>> {
    for file in files() {
        let Ok(opened) = std::fs::File::open(&file) else {
            continue;
        };
        let logins = match document::read(opened) {
            Ok(bytes) => Logins::parse(&file, &bytes),
            Err(crate::Error::Io(_)) => continue,
            Err(error) => Err(error),
        };
        let logins = logins.map_err(|error| error.within(Part::File(file.clone())))?;
        if let Some(secret) = logins.secret_for(image) {
            return Ok(Some(Login { secret, file }));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No test can have a registry under these names.
    #[test]
    fn docker_hub_is_one_registry_under_all_its_names() {
        let image = Reference::parse("python").unwrap();
        for (key, expected) in [
            (DOCKER_HUB_KEY, Some(Fit::Url)),
            ("docker.io", Some(Fit::Namespace(0))),
            ("registry-1.docker.io", Some(Fit::Namespace(0))),
            ("docker.io/library", Some(Fit::Namespace(7))),
            ("docker.io/team", None),
            ("docker.io.example", None),
        ] {
            assert!(fit(key, &image) == expected, "{key}");
        }
    }
}
