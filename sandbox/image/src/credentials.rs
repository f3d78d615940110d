//! Logins, from the files that `docker login` and `podman login` write.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use base64::Engine;
use serde::Deserialize;

use crate::{about, manifest};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Logins {
    auths: HashMap<String, Login>,
    cred_helpers: HashMap<String, String>,
    creds_store: Option<String>,
}

#[derive(Deserialize)]
struct Login {
    /// `user:password` in Base64.
    auth: Option<String>,
}

fn files() -> impl Iterator<Item = PathBuf> {
    let below = |variable, rest| {
        std::env::var_os(variable).map(|directory| PathBuf::from(directory).join(rest))
    };
    let docker =
        below("DOCKER_CONFIG", "config.json").or_else(|| below("HOME", ".docker/config.json"));
    let podman = std::env::var_os("REGISTRY_AUTH_FILE").map(PathBuf::from);
    [
        podman.or_else(|| below("XDG_RUNTIME_DIR", "containers/auth.json")),
        docker,
    ]
    .into_iter()
    .flatten()
}

/// The host that a key of the file stands for. Docker Hub goes by several names.
fn host_of(key: &str) -> &str {
    let host = key
        .split_once("://")
        .map_or(key, |(_, rest)| rest)
        .split('/')
        .next()
        .unwrap_or(key);
    host.strip_prefix("index.")
        .or(host.strip_prefix("registry-1."))
        .filter(|&rest| rest == "docker.io")
        .unwrap_or(host)
}

/// The value of an `Authorization` header with the user's login at `host`.
pub(crate) fn find(host: &str) -> io::Result<Option<String>> {
    for path in files() {
        let Ok(bytes) = std::fs::read(&path) else {
            continue;
        };
        let logins: Logins = manifest::parse(&bytes).map_err(about(path.display()))?;
        let is_ours = |key: &String| host_of(key) == host_of(host);
        let own = logins.auths.iter().find(|(key, _)| is_ours(key));
        let helper = logins.cred_helpers.iter().find(|(key, _)| is_ours(key));
        let helper = helper.or(own.map(|(key, _)| key).zip(logins.creds_store.as_ref()));
        let stored = || {
            own.and_then(|(_, login)| login.auth.clone())
                .filter(|auth| !auth.is_empty())
        };
        if let Some(login) = helper
            .and_then(|(key, helper)| ask(helper, key))
            .or_else(stored)
        {
            return Ok(Some(format!("Basic {login}")));
        }
    }
    Ok(None)
}

/// Asks a credential helper.
fn ask(helper: &str, key: &str) -> Option<String> {
    let mut command = Command::new(format!("docker-credential-{helper}"));
    let mut child = command
        .arg("get")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .ok()?;
    _ = child.stdin.take()?.write_all(key.as_bytes());
    let answer: HashMap<String, String> =
        manifest::parse(&child.wait_with_output().ok()?.stdout).ok()?;
    Some(base64::prelude::BASE64_STANDARD.encode(format!(
        "{}:{}",
        answer.get("Username")?,
        answer.get("Secret")?
    )))
}
