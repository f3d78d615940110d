//! An image's configuration (OCI Image Format Specification 1.1, "Image Configuration").

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use crate::document::{self, nullable};
use crate::error::{DocumentError, Result};

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

/// How well a platform suits us. The least is best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    /// The first level of x86-64, which every guest's processor can run.
    Baseline,
    /// A later level, such as `v3`.
    Level(String),
    ThirtyTwoBits,
}

impl Platform {
    /// `None` if we cannot run it.
    pub fn fit(&self) -> Option<Fit> {
        if !matches!(&*self.os, "" | "linux") {
            return None;
        }
        match (&*self.architecture, self.variant.as_deref()) {
            ("" | "amd64" | "x86_64", Some(level)) if level > "v1" => {
                Some(Fit::Level(level.into()))
            }
            ("" | "amd64" | "x86_64", _) => Some(Fit::Baseline),
            ("386" | "i386", _) => Some(Fit::ThirtyTwoBits),
            _ => None,
        }
    }
}

/// How an image's author wants it run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Settings {
    /// What comes before the command.
    #[serde(deserialize_with = "words")]
    pub entrypoint: Option<Vec<String>>,
    /// The command, unless the user gives one.
    #[serde(deserialize_with = "words")]
    pub cmd: Option<Vec<String>>,
    /// Variables, as `NAME=value`.
    pub env: Option<Vec<String>>,
    /// A user and perhaps a group, by name or number, as `USER[:GROUP]`.
    pub user: Option<String>,
    /// The working directory.
    pub working_dir: Option<String>,
    /// Directories that the program expects, whether or not a layer has them.
    #[serde(deserialize_with = "keys")]
    pub volumes: Vec<String>,
}

/// Docker takes a string for a list of one.
fn words<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<String>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(
        untagged,
        expecting = "a command is neither a string nor a list of strings"
    )]
    enum Words {
        One(String),
        Many(Vec<String>),
    }
    let words = Option::deserialize(deserializer)?;
    Ok(words.map(|words| match words {
        Words::One(word) => vec![word],
        Words::Many(words) => words,
    }))
}

/// Go writes a set as a map whose values are empty.
fn keys<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let set: BTreeMap<String, IgnoredAny> = nullable(deserializer)?;
    Ok(set.into_keys().collect())
}

#[derive(Deserialize)]
struct Document {
    #[serde(flatten)]
    platform: Platform,
    config: Option<Settings>,
    rootfs: Option<Filesystem>,
}

#[derive(Deserialize)]
struct Filesystem {
    r#type: String,
    #[serde(default, deserialize_with = "nullable")]
    diff_ids: Vec<String>,
}

/// The configuration of an image that we can run.
pub(crate) struct Configuration {
    /// The document that it was read from.
    pub text: Vec<u8>,
    pub settings: Settings,
    /// The digests of the layers, once they are decompressed.
    pub diff_ids: Vec<String>,
}

impl Configuration {
    pub fn parse(text: Vec<u8>) -> Result<Self> {
        let document: Document = document::parse(&text)?;
        if document.platform.fit().is_none() {
            let Platform {
                os, architecture, ..
            } = document.platform;
            return Err(DocumentError::OtherPlatform { os, architecture }.into());
        }
        let diff_ids = match document.rootfs {
            None => Vec::new(),
            Some(rootfs) if rootfs.r#type == "layers" => rootfs.diff_ids,
            Some(rootfs) => return Err(DocumentError::UnknownRootType(rootfs.r#type).into()),
        };
        Ok(Self {
            text,
            settings: document.config.unwrap_or_default(),
            diff_ids,
        })
    }
}
