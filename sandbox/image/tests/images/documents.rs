//! Indexes, manifests and configurations.

use std::fs;

use serde_json::{Value, json};
use tar::EntryType::Regular;

use crate::kit::{Folder, layer};

fn with(mut descriptor: Value, key: &str, value: impl Into<Value>) -> Value {
    descriptor[key] = value.into();
    descriptor
}

#[test]
fn an_index_may_hold_what_we_cannot_use() {
    let folder = Folder::with_layout(&[]);
    let image = |user: &str| {
        let config = folder.store(json!({"config": {"User": user}}).to_string());
        folder.store(json!({"config": config, "layers": null}).to_string())
    };
    let level = |variant| json!({"os": "linux", "architecture": "amd64", "variant": variant});
    let entries = [
        with(image("unknown"), "mediaType", "application/xml"),
        with(image("artifact"), "artifactType", "application/spdx+json"),
        with(
            image("sha512"),
            "digest",
            format!("sha512:{}", "0".repeat(128)),
        ),
        with(image("v3"), "platform", level("v3")),
        with(
            with(image("v1"), "platform", level("v1")),
            "annotations",
            Value::Null,
        ),
        image("later"),
    ];
    let user = |entries| {
        folder
            .open_index(entries)
            .map(|image| image.settings.user.unwrap())
    };
    assert_eq!(user(&entries).unwrap(), "v1");
    assert_eq!(user(&entries[..4]).unwrap(), "v3");
    assert!(
        user(&entries[..3])
            .unwrap_err()
            .to_string()
            .contains("no variant for linux/amd64")
    );
}

#[test]
fn documents_that_describe_no_image_or_pass_a_limit_are_refused() {
    let folder = Folder::with_layout(&[]);
    let image = |config| folder.store(json!({"config": config}).to_string());
    let index = |inner, _| folder.store(json!({"manifests": [inner]}).to_string());
    for (entry, message) in [
        (
            image(with(
                folder.store("{}"),
                "mediaType",
                "application/vnd.cncf.helm.config.v1+json",
            )),
            "no container image",
        ),
        (
            image(folder.store(r#"{"rootfs": {"type": "squashed"}}"#)),
            "unknown type \"squashed\"",
        ),
        (
            image(with(folder.store("{}"), "size", 5 << 20)),
            "at most 4 MiB",
        ),
        (folder.store(" ".repeat((4 << 20) + 1)), "larger than 4 MiB"),
        (
            (0..4).fold(image(folder.store("{}")), index),
            "nested too deeply",
        ),
    ] {
        let error = folder.open_index(&[entry]).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_change_to_any_blob_is_refused() {
    let folder = Folder::with_layout(&[layer(&[(Regular, "a", "contents")])]);
    for blob in fs::read_dir(folder.path("layout/blobs/sha256"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let original = fs::read(&blob).unwrap();
        let mut changed = original.clone();
        *changed.last_mut().unwrap() ^= 1;
        for damaged in [&changed[..], &original[..original.len() - 1]] {
            fs::write(&blob, damaged).unwrap();
            let error = folder.open("layout").err().unwrap().to_string();
            assert!(error.contains("is damaged"), "{error}");
        }
        fs::write(&blob, original).unwrap();
    }
    assert_eq!(
        folder.contents(folder.open("layout").unwrap()),
        ["a: contents"]
    );
}

#[test]
fn an_image_for_32_bits_is_the_last_choice() {
    let folder = Folder::with_layout(&[]);
    let image = |architecture: &str| {
        let config = json!({"architecture": architecture, "config": {"User": architecture}});
        let manifest = json!({"config": folder.store(config.to_string())});
        let platform = json!({"os": "linux", "architecture": architecture});
        with(folder.store(manifest.to_string()), "platform", platform)
    };
    let entries = ["arm64", "386", "x86_64"].map(image);
    let chosen = |entries| folder.open_index(entries).unwrap().settings.user.unwrap();
    assert_eq!(chosen(&entries), "x86_64");
    assert_eq!(chosen(&entries[..2]), "386");
}

#[test]
fn a_command_may_be_a_string() {
    let folder = Folder::with_layout(&[]);
    let config = json!({"config": {"Entrypoint": "a b", "Cmd": null, "Volumes": null}});
    let manifest = json!({"config": folder.store(config.to_string())});
    let image = folder.open_index(&[folder.store(manifest.to_string())]);
    assert_eq!(image.unwrap().settings.entrypoint.unwrap(), ["a b"]);
}
