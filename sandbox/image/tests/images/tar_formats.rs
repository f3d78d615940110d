//! The forms of tar that layers come in.

use std::fs;

use tar::EntryType::{Directory, Regular, XGlobalHeader, XHeader};

use crate::kit::{Folder, gzip, layer};

const BLOCK: usize = 512;

#[test]
fn a_layer_may_end_anywhere_after_its_last_members_contents() {
    let whole = layer(&[(Regular, "a", "right")]);
    let contents_end = BLOCK + "right".len();
    for end in [
        contents_end,
        contents_end + 1,
        2 * BLOCK,
        2 * BLOCK + 1,
        3 * BLOCK,
    ] {
        let folder = Folder::with_layout(&[whole[..end].into(), gzip(&whole[..end])]);
        assert_eq!(folder.read("layout"), ["a: right"], "{end}");
    }
    let with_garbage = [&whole[..], b"garbage"].concat();
    let folder = Folder::with_layout(&[with_garbage, Vec::new(), gzip(&[]), layer(&[])]);
    assert_eq!(folder.read("layout"), ["a: right"]);
}

#[test]
fn a_layer_that_is_cut_short_or_damaged_is_refused() {
    let whole = layer(&[
        (Regular, ".wh.a", "skipped"),
        (XHeader, "x", "9 path=c\n"),
        (Regular, "b", "read"),
    ]);
    let mut damaged = whole.clone();
    damaged[2 * BLOCK] ^= 1;
    let huge_owner = [(XHeader, "x", "18 uid=4294967296\n"), (Regular, "a", "")];
    for (bytes, message) in [
        (&whole[..100], "no tar archive"),
        (&whole[..BLOCK + 3], "ends early"),
        (&whole[..2 * BLOCK + 100], "ends within a member's headers"),
        (&whole[..3 * BLOCK + 3], "ends within a member's headers"),
        (&whole[..4 * BLOCK], "ends within a member's headers"),
        (&whole[..5 * BLOCK + 3], "ends early"),
        (&damaged, "checksum"),
        (
            &layer(&[(XHeader, "x", "8 path=c\n")]),
            "PAX header is malformed",
        ),
        (&layer(&huge_owner), "out of range"),
    ] {
        Folder::with_layout(&[bytes.into()]).expect_refusal("layout", message);
    }
}

/// POSIX says that no contents follow a directory's header, whatever its size.
#[test]
fn headers_are_read_as_gos_reader_does() {
    let mut sized = layer(&[(Directory, "sized", "no contents")]);
    sized.truncate(BLOCK);
    let mut old = tar::Header::new_old();
    old.as_old_mut().name[..4].copy_from_slice(b"old/");
    old.set_mode(0o755);
    old.set_cksum();
    let rest = layer(&[
        (Regular, "old/a", "1"),
        (XGlobalHeader, "g", "12 path=all\n"),
        (Regular, "sized/b", "2"),
        (
            XHeader,
            "x",
            "27 SCHILY.xattr.user.a=\n\n\n\n12 path=c\nd\n",
        ),
        (Regular, "short", "3"),
    ]);
    let folder = Folder::with_layout(&[[&sized, &old.as_bytes()[..], &rest].concat()]);
    assert_eq!(folder.read("layout"), ["c\nd: 3", "old/a: 1", "sized/b: 2"]);
}

#[test]
fn what_gnu_tar_and_the_compressors_write_is_read() {
    let source = Folder::new();
    source.run(
        r#"mkdir root; cd root
        long=$(printf '%090d' 0); mkdir $long; echo far >$long/$long; ln -s $long link
        echo twin >one; ln one two; echo BZh9 >BZh9; truncate -s 100K hollow
        for run in $(seq 60); do printf "run $run" | dd of=holes bs=8K seek=$run status=none; done
        truncate -s +20K holes"#,
    );
    for command in [
        "tar -c --format=ustar *",
        "tar -c --format=oldgnu --sparse .",
        "tar -c --format=gnu --sparse .",
        "tar -c --format=pax --sparse --sparse-version=0.0 .",
        "tar -c --format=pax --sparse --sparse-version=0.1 .",
        "tar -c --format=pax --sparse --sparse-version=1.0 .",
        "tar -c --format=gnu --owner=4000000000 --mtime=1960-01-01 .",
        "tar -c --format=pax --owner=4000000000 --mtime=1960-01-01 .",
        "busybox tar -c .",
        "find . | cpio --quiet -o -H ustar",
        "tar -c . | split -b 300K --filter=gzip",
        "tar -c . | split -b 300K --filter=bzip2",
        "tar -c . | split -b 300K --filter=xz",
        "tar -c . | split -b 300K --filter='zstd --long=27'",
    ] {
        source.run(&format!("cd root; {command} >../layer"));
        let folder = Folder::with_layout(&[fs::read(source.path("layer")).unwrap()]);
        folder.read("layout");
        let original = source.path("root");
        let compare = format!("diff -r --no-dereference extracted {}", original.display());
        folder.run(&format!("{compare} # {command}"));
    }
}
