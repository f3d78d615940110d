//! The archives and directories that tools write images to. Podman and Buildah write theirs with
//! skopeo's library.

use std::fs;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::EntryType::{Link, Regular, Symlink};

use crate::kit::{Folder, gzip, layer};

/// Makes `layout:1`, whose first and last layer are the same, and defines `copy`.
const LAYOUT: &str = r#"
    printf 1 >a; tar -cf same.tar a; printf 2 >a; printf 2 >b; tar -cf other.tar a b
    umoci init --layout layout; umoci new --image layout:1
    for layer in same other same; do umoci raw add-layer --image layout:1 $layer.tar; done
    umoci config --image layout:1 --config.user ann
    copy() { skopeo --insecure-policy --tmpdir . copy -q oci:layout:1 "$@"; }
"#;

#[test]
fn all_that_skopeo_writes_is_read() {
    let folder = Folder::new();
    folder.run(&format!(
        "{LAYOUT}
        copy docker-archive:docker.tar:box:1
        copy docker-archive:nameless.tar
        copy oci-archive:oci.tar:localhost/box:1
        copy oci:zstd:1 --dest-compress-format zstd
        copy oci:chunked:1 --dest-compress-format zstd:chunked
        copy dir:copy
        copy dir:plain --format v2s2 --dest-decompress
        tar -cf copy.tar -C copy .
        tar -cf layout.tar --format=pax -C layout .
        for tool in gzip bzip2 xz zstd; do
            $tool <docker.tar >docker.$tool; $tool <oci.tar >oci.$tool
        done"
    ));
    let names = "docker.tar docker.tar:1 docker.tar:box:1 docker.tar:docker.io/library/box:1 \
        nameless.tar oci.tar oci.tar:1 oci.tar:box:1 zstd chunked copy plain copy.tar layout.tar:1 \
        docker.gzip docker.bzip2 docker.xz docker.zstd oci.gzip oci.bzip2 oci.xz oci.zstd";
    for name in names.split(' ') {
        _ = fs::remove_dir_all(folder.path("cache"));
        assert_eq!(folder.read(name), ["a: 1", "b: 2"], "{name}");
        let from_cache = folder.open(name).unwrap();
        assert_eq!(from_cache.settings.user.unwrap(), "ann", "{name}");
    }
}

#[test]
fn an_archive_of_a_root_is_an_image_without_settings() {
    let folder = Folder::new();
    folder.run(
        "mkdir -p root/etc; cd root; printf 1 >etc/a; printf 2 >manifest.json; printf 3 >tool
        tar -cf ../export.tar *; tar -czf ../export.tar.gz .; tar -cf ../scratch.tar tool",
    );
    let expected = ["etc/a: 1", "manifest.json: 2", "tool: 3"];
    assert_eq!(folder.read("export.tar"), expected);
    assert_eq!(folder.read("export.tar.gz"), expected);
    assert_eq!(folder.read("scratch.tar"), ["tool: 3"]);
    assert_eq!(folder.open("export.tar").unwrap().settings.cmd, None);
    folder.expect_refusal("export.tar:1", "no tag");
}

#[test]
fn what_is_no_whole_image_is_refused_with_the_reason() {
    let folder = Folder::new();
    folder.run(&format!(
        r#"{LAYOUT}
        copy docker-archive:docker.tar
        copy dir:first-schema --format v2s1
        head -c 4000 docker.tar >short.tar
        gzip <docker.tar | head -c 500 >short.tgz
        head -c 9M /dev/zero | gzip >bomb.tgz
        seq 1000 >text.tar; : >empty.tar
        tar -cf nested.tar layout
        echo '{{}}' >repositories; tar -cf ancient.tar repositories
        mkdir parts; tar -xf docker.tar -C parts; cd parts; chmod u+w *.tar
        for layer in *.tar; do cp ../other.tar $layer; done; tar -cf ../swapped.tar .
        rm *.tar; tar -cf ../hollow.tar ."#
    ));
    for (name, message) in [
        ("first-schema", "first schema"),
        ("short.tar", "ends early"),
        ("short.tgz", "deflate"),
        ("bomb.tgz", "larger than the limit"),
        ("text.tar", "no tar archive"),
        ("empty.tar", "empty"),
        ("nested.tar", "\"index.json\" at its top"),
        ("ancient.tar", "before 1.10"),
        ("swapped.tar", "is damaged: its digest"),
        ("hollow.tar", "has no file"),
        ("docker.tar:other", "no tag \"other\""),
    ] {
        folder.expect_refusal(name, message);
    }
}

/// An archive in Docker's format that is put together by hand.
#[derive(Default)]
struct Saved {
    files: Vec<(String, Vec<u8>)>,
    manifest: Vec<Value>,
}

impl Saved {
    /// Adds an image whose one layer, at `layer_path`, has a file with this word.
    fn add_image(&mut self, word: &str, layer_path: &str, names: &[&str]) {
        let diff_id = format!("sha256:{:x}", Sha256::digest(word_layer(word)));
        let config = json!({"rootfs": {"type": "layers", "diff_ids": [diff_id]}});
        let config_path = format!("sha256:{word}");
        let entry = json!({"Config": config_path, "RepoTags": names, "Layers": [layer_path]});
        self.manifest.push(entry);
        self.files.push((config_path, config.to_string().into()));
    }

    /// `rest` is an archive with more members.
    fn write(mut self, folder: &Folder, rest: &[u8]) {
        let manifest = json!(self.manifest).to_string();
        self.files.push(("manifest.json".into(), manifest.into()));
        let mut archive = tar::Builder::new(Vec::new());
        for (path, bytes) in self.files {
            let mut header = tar::Header::new_gnu();
            header.set_size(bytes.len() as u64);
            archive.append_data(&mut header, path, &bytes[..]).unwrap();
        }
        fs::write(folder.path("saved.tar"), [archive.get_ref(), rest].concat()).unwrap();
    }
}

fn word_layer(word: &str) -> Vec<u8> {
    layer(&[(Regular, "word", word)])
}

/// Docker links to a layer that it has saved already, and crane and kaniko compress theirs. Docker 25
/// leaves the index empty for an image without a name.
#[test]
fn a_saved_layer_may_be_linked_to_or_compressed() {
    let long_path = format!("{}/layer.tar.gz", "0".repeat(100));
    let mut saved = Saved::default();
    saved.files.push(("one/layer.tar".into(), word_layer("a")));
    saved
        .files
        .push((long_path.clone(), gzip(&word_layer("b"))));
    saved.add_image("a", "two/layer.tar", &["box:soft"]);
    saved.add_image("a", "three/layer.tar", &["box:hard"]);
    saved.add_image("b", &long_path, &["box:compressed"]);
    saved.add_image("a", "loop", &["box:loop"]);
    let folder = Folder::new();
    let rest = [
        (Symlink, "two/layer.tar", "../one/layer.tar"),
        (Link, "three/layer.tar", "one/layer.tar"),
        (Symlink, "loop", "loop"),
        (Regular, "index.json", r#"{"manifests": null}"#),
    ];
    saved.write(&folder, &layer(&rest));
    for (tag, word) in [
        ("soft", "word: a"),
        ("hard", "word: a"),
        ("compressed", "word: b"),
    ] {
        _ = fs::remove_dir_all(folder.path("cache"));
        assert_eq!(folder.read(&format!("saved.tar:{tag}")), [word]);
    }
    folder.expect_refusal("saved.tar:loop", "has no file");
}

#[test]
fn a_name_picks_one_of_several_images_and_never_by_chance() {
    let mut saved = Saved::default();
    for (word, names) in [
        ("a", &["web:latest", "web:1"][..]),
        ("b", &["localhost/base:latest"]),
        ("c", &["example.org/team/web:2"]),
    ] {
        saved.files.push((word.into(), word_layer(word)));
        saved.add_image(word, word, names);
    }
    let folder = Folder::new();
    saved.write(&folder, &[]);
    for (name, word) in [("web", "a"), ("1", "a"), ("base", "b"), ("2", "c")] {
        let contents = folder.read(&format!("saved.tar:{name}"));
        assert_eq!(contents, [format!("word: {word}")], "{name}");
    }
    folder.expect_refusal("saved.tar", "several of its images fit \"latest\"");
    folder.expect_refusal("saved.tar:web:2", "no tag");
}

/// Since Docker 25, the tag's annotation no longer tells images apart.
#[test]
fn a_layouts_images_are_also_known_by_containerds_names() {
    let folder = Folder::with_layout(&[]);
    let entries = ["web", "base"].map(|name| {
        let config = folder.store(json!({"config": {"User": name}}).to_string());
        let mut entry = folder.store(json!({"config": config}).to_string());
        entry["annotations"] = json!({
            "io.containerd.image.name": format!("docker.io/library/{name}:latest"),
            "org.opencontainers.image.ref.name": "latest",
        });
        entry
    });
    let user = |name| folder.open(name).unwrap().settings.user.unwrap();
    folder.open_index(&entries[..1]).unwrap();
    assert_eq!(user("layout:latest"), "web");
    assert!(folder.open_index(&entries).is_err());
    assert_eq!(user("layout:base"), "base");
    folder.expect_refusal("layout:latest", "several of its images");
}
