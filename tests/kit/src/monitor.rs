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
pub fn snapshot_files(name: &str, more: Value) -> Value {
    let mut body = json!({"snapshot_path": format!("{name}.state"), "mem_file_path": format!("{name}.memory")});
    body.as_object_mut().unwrap().extend(
        more.as_object()
            .into_iter()
            .flatten()
            .map(|(key, value)| (key.clone(), value.clone())),
    );
    body
}

impl Monitor {
    /// Starts `command` in `directory`, with an API socket added.
    pub fn start(command: &mut Command, directory: &Path) -> Self {
        let socket_directory = tempdir().unwrap();
        let socket = socket_directory.path().join("api");
        let process = Process::start(
            command
                .arg("--api-sock")
                .arg(&socket)
                .current_dir(directory),
        );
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
        self.api.call("PUT", "/boot-source", source);
        self.api.call("PUT", "/machine-config", machine);
        self.api
            .call("PUT", "/actions", &json!({"action_type": "InstanceStart"}));
    }

    /// Pauses the guest.
    pub fn pause(&mut self) {
        self.api.call("PATCH", "/vm", &json!({"state": "Paused"}));
    }

    /// Lets the guest go on.
    pub fn resume(&mut self) {
        self.api.call("PATCH", "/vm", &json!({"state": "Resumed"}));
    }

    /// Pauses the guest and saves it as [`snapshot_files`]. `kind` is `Full` or `Diff`.
    pub fn save(&mut self, name: &str, kind: &str) {
        self.pause();
        self.api.call(
            "PUT",
            "/snapshot/create",
            &snapshot_files(name, json!({"snapshot_type": kind})),
        );
    }

    /// Restores [`snapshot_files`], and lets the guest go on, with its written pages tracked or not.
    pub fn load(&mut self, name: &str, track: bool) {
        self.api.call(
            "PUT",
            "/snapshot/load",
            &snapshot_files(name, json!({"resume_vm": true, "track_dirty_pages": track})),
        );
    }
}
