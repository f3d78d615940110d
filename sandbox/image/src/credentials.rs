//! Logins, from the files that `docker login` and `podman login` write.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use base64::Engine;
use serde::Deserialize;

use crate::error::{Part, Result};
use crate::manifest;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Logins {
    auths: HashMap<String, Login>,
    cred_helpers: HashMap<String, String>,
    creds_store: Option<String>,
}

impl Logins {
    /// `user:password` at `host` in Base64, from a credential helper or else from the file.
    fn at(&self, host: &str) -> Option<String> {
        let is_ours = |key: &String| host_of(key) == host_of(host);
        let own = self.auths.iter().find(|(key, _)| is_ours(key));
        let helper_of_host = self.cred_helpers.iter().find(|(key, _)| is_ours(key));
        let default_helper = own.map(|(key, _)| key).zip(self.creds_store.as_ref());
        if let Some((key, helper)) = helper_of_host.or(default_helper) {
            let answer = ask(helper, key);
            if answer.is_some() {
                return answer;
            }
        }
        let (_, login) = own?;
        login.auth.clone().filter(|auth| !auth.is_empty())
    }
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
    let podman = podman.or_else(|| below("XDG_RUNTIME_DIR", "containers/auth.json"));
    [podman, docker].into_iter().flatten()
}

/// The host that a key of the file stands for. Docker Hub goes by several names.
fn host_of(key: &str) -> &str {
    let without_scheme = key.split_once("://").map_or(key, |(_, rest)| rest);
    match without_scheme.split('/').next().unwrap_or(key) {
        "index.docker.io" | "registry-1.docker.io" => "docker.io",
        host => host,
    }
}

/// The value of an `Authorization` header with the user's login at `host`.
pub(crate) fn find(host: &str) -> Result<Option<String>> {
    for path in files() {
        let Ok(bytes) = std::fs::read(&path) else {
            continue;
        };
        let logins: Logins =
            manifest::parse(&bytes).map_err(|error| error.within(Part::File(path)))?;
        if let Some(login) = logins.at(host) {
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
    let output = child.wait_with_output().ok()?;
    let answer: HashMap<String, String> = manifest::parse(&output.stdout).ok()?;
    let login = format!("{}:{}", answer.get("Username")?, answer.get("Secret")?);
    Some(base64::prelude::BASE64_STANDARD.encode(login))
}
