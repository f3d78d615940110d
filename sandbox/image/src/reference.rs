//! The name of an image in a registry.

use std::net::IpAddr;

use crate::digest::Digest;
use crate::error::{RegistryError, Result};

/// `[HOST/]NAME[:TAG][@DIGEST]`, with Docker's defaults.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Reference {
    pub host: String,
    pub name: String,
    /// A tag or a digest.
    pub version: String,
}

/// Whether `word` is letters, digits and those of `extra`, with `.`, `_` or `-` after the first.
fn is_word(word: &str, extra: &str) -> bool {
    let can_start = |letter: char| letter.is_ascii_alphanumeric() || extra.contains(letter);
    let can_follow = |letter: char| can_start(letter) || "._-".contains(letter);
    word.starts_with(can_start) && word.chars().all(can_follow)
}

impl Reference {
    pub fn parse(text: &str) -> Result<Self> {
        let (rest, digest) = match text.split_once('@') {
            Some((rest, digest)) => (rest, Some(digest)),
            None => (text, None),
        };
        let (host, rest) = match rest.split_once('/') {
            Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => (host, rest),
            _ => ("docker.io", rest),
        };
        let (name, tag) = rest.split_once(':').unwrap_or((rest, "latest"));
        let is_name =
            name.split('/').all(|part| is_word(part, "")) && !name.contains(char::is_uppercase);
        if !(is_name && is_word(tag, "_") && is_word(host, ":[]")) {
            return Err(RegistryError::BadReference.into());
        }
        let version = match digest {
            Some(digest) => Digest::try_from(digest.to_owned())?.to_string(),
            None => tag.into(),
        };
        let mut reference = Self {
            host: host.into(),
            name: name.into(),
            version,
        };
        if matches!(host, "docker.io" | "index.docker.io") {
            reference.host = "registry-1.docker.io".into();
            if !name.contains('/') {
                reference.name = format!("library/{name}");
            }
        }
        Ok(reference)
    }

    /// Only a registry on this machine is spoken to without TLS.
    pub fn is_loopback(&self) -> bool {
        let host = match self.host.rsplit_once(':') {
            Some((host, port)) if port.parse::<u16>().is_ok() => host,
            _ => &self.host,
        };
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host == "localhost" || address.is_ok_and(|address| address.is_loopback())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
