//! A monitor process that is driven through its API: ours, or Firecracker.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::api::{Client, Value, json};
use crate::{Process, TempDir, tempdir};

/// The process, and a connection to it.
pub struct Monitor {
    /// Its streams are the guest's console.
    pub process: Process,
    /// The connection.
    pub api: Client,
    socket_directory: TempDir,
}

/// The body of a request to save to, or load from, the files `<name>.state` and `<name>.memory`.
/// `more` adds fields, or replaces those.
pub fn snapshot_files(name: &str, more: Value) -> Value {
    let mut body = json!({
        "snapshot_path": format!("{name}.state"),
        "mem_file_path": format!("{name}.memory"),
    });
    for (key, value) in more.as_object().expect("`more` is an object") {
        body[key] = value.clone();
    }
    body
}

impl Monitor {
    /// Starts `command` in `directory`, with an API socket added.
    pub fn start(command: &mut Command, directory: &Path) -> Self {
        let socket_directory = tempdir().unwrap();
        let socket = socket_directory.path().join("api");
        command.arg("--api-sock").arg(&socket);
        let process = Process::start(command.current_dir(directory));
        Self {
            process,
            api: Client::connect(&socket),
            socket_directory,
        }
    }

    /// Where more clients can connect.
    pub fn socket(&self) -> PathBuf {
        self.socket_directory.path().join("api")
    }

    /// Sets the boot source and the machine configuration, and starts the guest.
    pub fn boot(&mut self, source: &Value, machine: &Value) {
        self.api.put("/boot-source", source);
        self.api.put("/machine-config", machine);
        self.api.act("InstanceStart");
    }

    /// Pauses the guest.
    pub fn pause(&mut self) {
        self.api.patch("/vm", &json!({"state": "Paused"}));
    }

    /// Lets the guest go on.
    pub fn resume(&mut self) {
        self.api.patch("/vm", &json!({"state": "Resumed"}));
    }

    /// Pauses the guest and saves it as [`snapshot_files`]. `kind` is `Full` or `Diff`.
    pub fn save(&mut self, name: &str, kind: &str) {
        self.pause();
        let body = snapshot_files(name, json!({"snapshot_type": kind}));
        self.api.put("/snapshot/create", &body);
    }

    /// Restores [`snapshot_files`], and lets the guest go on, with its written pages tracked or
    /// not.
    pub fn load(&mut self, name: &str, track: bool) {
        self.load_with(name, json!({"resume_vm": true, "track_dirty_pages": track}));
    }

    /// Restores [`snapshot_files`], with these fields in the request.
    pub fn load_with(&mut self, name: &str, fields: Value) {
        let body = snapshot_files(name, fields);
        self.api.put("/snapshot/load", &body);
    }
}
