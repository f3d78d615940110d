//! How layers are put together. A scenario compares that with overlayfs, on random layers.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tar::EntryType::{Char, Directory, GNULongName, Link, Regular, Symlink, XHeader};
use tempfile::TempDir;

use crate::kit::{Folder, gzip, layer};

#[test]
fn whiteouts_hide_only_what_earlier_layers_have() {
    let files = [
        "./a/old",
        "a/sub/old",
        "b/kept",
        "b/gone",
        "c/x/y",
        "d/inside",
    ]
    .map(|name| (Regular, name, "1"));
    let first = layer(
        &[
            &files[..],
            &[(Link, "b/twin", "b/gone"), (Symlink, "lib", "b")],
        ]
        .concat(),
    );
    let second = layer(&[
        (Regular, "a/sub/new", "2"),
        (Regular, "a/.wh..wh..opq", ""),
        (Directory, "b/", ""),
        (Regular, "b/.wh.gone", ""),
        (Regular, ".wh.c", ""),
        (Regular, "d", "2"),
        (Regular, "e", "2"),
        (Regular, ".wh.e", ""),
    ]);
    let skippable = vec![0x5f, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 7];
    let zstd = |bytes| {
        ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
    };
    let folder = Folder::with_layout(&[
        gzip(&first),
        [skippable, zstd(&second[..700]), zstd(&second[700..])].concat(),
    ]);
    let expected = [
        "a/sub/new: 2",
        "b/kept: 1",
        "b/twin: 1",
        "d: 2",
        "e: 2",
        "lib -> b",
    ];
    let image = folder.open("layout").unwrap();
    assert_eq!(image.settings.cmd, Some(vec!["sh".into()]));
    assert_eq!(folder.contents(image), expected);
    assert_eq!(
        fs::metadata(folder.path("extracted/b/kept"))
            .unwrap()
            .mode()
            & 0o700,
        0o700
    );
}

#[test]
fn no_name_or_link_leads_outside_the_image() {
    let outside = TempDir::new().unwrap();
    let place = outside.path().to_str().unwrap();
    fs::write(outside.path().join("secret"), "secret").unwrap();
    let folder = Folder::with_layout(&[layer(&[
        (Regular, "../../up", "1"),
        (Symlink, "out", place),
        (Regular, "out/planted", "2"),
        (Regular, "out/.wh.secret", ""),
    ])]);
    let mut expected = [
        format!("out -> {place}"),
        format!("{}/planted: 2", &place[1..]),
        "up: 1".into(),
    ];
    expected.sort();
    assert_eq!(folder.contents(folder.open("layout").unwrap()), expected);
    let names: Vec<_> = fs::read_dir(place)
        .unwrap()
        .map(|entry| entry.unwrap().file_name())
        .collect();
    assert_eq!(names, ["secret"]);

    let secret = format!("{place}/secret");
    let attribute = format!("65563 SCHILY.xattr.user.a={}\n", "a".repeat(65_536));
    let zeros = "\0".repeat(9 << 20);
    let long_name = "a".repeat(2 << 20);
    for (members, message) in [
        (&[(Link, "stolen", &*secret)][..], "hard link to no file"),
        (
            &[(Directory, "a", ""), (Link, "a/loop", "a")],
            "hard link to no file",
        ),
        (
            &[(Symlink, "a", "a"), (Regular, "a/b", "")],
            "loop of links",
        ),
        (
            &[(Regular, "a", ""), (Regular, "a/b", "")],
            "not a directory",
        ),
        (&[(Regular, "..", "")], "only a directory"),
        (&[(Regular, ".wh.", "")], "whiteout of no name"),
        (
            &[
                (XHeader, "x", "22 GNU.sparse.major=1\n"),
                (Regular, "a", ""),
            ],
            "map of a sparse file",
        ),
        (
            &[(XHeader, "x", &attribute), (Regular, "a", "")],
            "extended attributes exceed 64 KiB",
        ),
        (
            &[(Regular, "bomb", &zeros)],
            "larger than the limit of 8 MiB",
        ),
        (
            &[(Regular, ".wh.bomb", &zeros)],
            "larger than the limit of 8 MiB",
        ),
        (
            &[
                (GNULongName, "././@LongLink", &long_name),
                (Regular, "a", ""),
            ],
            "headers are too large",
        ),
    ] {
        let folder = Folder::with_layout(&[gzip(&layer(members))]);
        let error = folder.open("layout").err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
        for entry in fs::read_dir(folder.path("cache")).unwrap() {
            assert_eq!(entry.unwrap().metadata().unwrap().len(), 0);
        }
    }
}

#[test]
fn the_limit_on_size_holds_for_all_layers_together() {
    let filler = gzip(&layer(&[(Regular, ".wh.a", &"\0".repeat(5 << 20))]));
    let error = Folder::with_layout(&[filler.clone(), filler])
        .open("layout")
        .err()
        .unwrap()
        .to_string();
    assert!(error.contains("larger than the limit of 8 MiB"), "{error}");
}

#[test]
fn a_path_leads_through_a_link_only_of_its_own_layer() {
    let folder = Folder::with_layout(&[
        layer(&[
            (Regular, "usr/old", "1"),
            (Symlink, "lib", "usr"),
            (Regular, "file", "1"),
        ]),
        layer(&[
            (Regular, "lib/apart", "2"),
            (Regular, "file/below", "2"),
            (Directory, "usr", ""),
            (Symlink, "own", "/../usr"),
            (Regular, "own/through", "2"),
            (Regular, "own/../beside", "2"),
        ]),
    ]);
    let expected = [
        "beside: 2",
        "file/below: 2",
        "lib/apart: 2",
        "own -> /../usr",
        "usr/old: 1",
        "usr/through: 2",
    ];
    assert_eq!(folder.read("layout"), expected);
}

#[test]
fn the_marks_of_overlayfs_and_aufs_have_their_effect() {
    let lower = ["a", "b", "c", "d/old", "kept"].map(|name| (Regular, name, "1"));
    let upper = [
        (Regular, ".wh..wh..opq", ""),
        (Char, "a", ""),
        (Link, "b", "a"),
        (Regular, ".wh..wh.aufs", ""),
        (Link, ".wh.c", ".wh..wh.aufs"),
        (Directory, ".wh..wh.plnk", ""),
        (Regular, ".wh..wh.plnk/7.9", "2"),
        (Link, "linked", ".wh..wh.plnk/7.9"),
        (XHeader, "x", "41 SCHILY.xattr.trusted.overlay.opaque=y\n"),
        (Directory, "d", ""),
    ];
    let folder = Folder::with_layout(&[layer(&lower), layer(&upper)]);
    assert_eq!(folder.read("layout"), ["kept: 1", "linked: 2"]);
}
