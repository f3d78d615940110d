//! The part of `cargo metadata` that the commands need.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use vmm_testkit::output;

use crate::error::{Error, Result};
use crate::host::cargo;

#[derive(Deserialize)]
pub struct Metadata {
    pub packages: Vec<Package>,
    pub workspace_root: PathBuf,
}

#[derive(Deserialize)]
pub struct Package {
    pub name: String,
    pub version: String,
    pub license: Option<String>,
    /// The registry that it comes from. The workspace's own packages have none.
    pub source: Option<String>,
    manifest_path: PathBuf,
    pub dependencies: Vec<Dependency>,
    pub targets: Vec<Target>,
}

#[derive(Deserialize)]
pub struct Dependency {
    pub name: String,
    /// `dev`, `build`, or nothing for a normal dependency.
    kind: Option<String>,
    /// Its directory, unless it comes from a registry.
    pub path: Option<PathBuf>,
}

#[derive(Deserialize)]
pub struct Target {
    kind: Vec<String>,
    pub src_path: PathBuf,
}

impl Metadata {
    pub fn read(flags: &str) -> Result<Self> {
        let command = format!("metadata --locked --format-version=1 {flags}");
        serde_json::from_str(&output(&mut cargo(&command))).map_err(Error::Metadata)
    }
}

impl Package {
    pub fn directory(&self) -> &Path {
        self.manifest_path.parent().unwrap_or(Path::new(""))
    }
}

impl Dependency {
    pub fn is_for_tests(&self) -> bool {
        self.kind.as_deref() == Some("dev")
    }
}

impl Target {
    /// Whether it is a library or a program, and not a test, an example or a build script.
    pub fn is_product(&self) -> bool {
        self.kind.iter().any(|kind| kind == "lib" || kind == "bin")
    }
}
