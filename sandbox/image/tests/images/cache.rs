//! The cache.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use tar::EntryType::Regular;
use vmm_image::{Cache, Image, Key};

use crate::kit::{Folder, LIMIT, layer};

#[test]
fn a_directory_is_packed_again_when_it_or_its_cached_image_changes() {
    let folder = Folder::new();
    fs::create_dir_all(folder.path("root/many")).unwrap();
    let mut expected: Vec<_> = (0..500)
        .map(|number| format!("many/+{number:03}: {number}"))
        .collect();
    for number in 0..500 {
        let path = folder.path(&format!("root/many/+{number:03}"));
        fs::write(path, number.to_string()).unwrap();
    }
    let pack = || {
        folder
            .get(|cache, options| Image::of_directory(&folder.path("root"), cache, options))
            .unwrap()
    };
    let identity = |image: &Image| image.filesystem.metadata().unwrap().ino();
    let first = pack();
    assert_eq!(identity(&pack()), identity(&first));

    for entry in fs::read_dir(folder.path("cache")).unwrap() {
        fs::File::options()
            .write(true)
            .open(entry.unwrap().path())
            .unwrap()
            .write_all_at(b"x", 4096)
            .unwrap();
    }
    assert_eq!(folder.contents(pack()), expected);
    symlink("/etc", folder.path("root/z")).unwrap();
    expected.push("z -> /etc".into());
    assert_eq!(folder.contents(pack()), expected);
}

#[test]
fn the_cache_is_private_and_drops_what_was_used_longest_ago() {
    let folder = Folder::new();
    let cache = Cache::open(&folder.path("cache"), 5 << 19).unwrap();
    let put = |name| {
        cache
            .put(name, |mut file| file.write_all(&[1; 1 << 20]))
            .unwrap()
    };
    put("a");
    put("b");
    cache.get("a");
    put("c");
    assert_eq!(
        ["a", "b", "c"].map(|name| cache.get(name).is_some()),
        [true, false, true]
    );
    assert_eq!(
        fs::metadata(folder.path("cache")).unwrap().mode() & 0o777,
        0o700
    );
}

/// The first release named a layout's filesystem as this does, and gave the same layers another tree.
#[test]
fn a_filesystem_that_the_first_release_has_cached_is_not_used() {
    const RELEASED_REVISION: u8 = 2;
    let bytes = layer(&[(Regular, "a", "fresh")]);
    let folder = Folder::with_layout(std::slice::from_ref(&bytes));
    let mut key = Key::new("root");
    key.add([RELEASED_REVISION]);
    key.add(folder.store(bytes)["digest"].as_str().unwrap());
    key.add(LIMIT.to_le_bytes());
    let cache = Cache::open(&folder.path("cache"), 1 << 30).unwrap();
    cache
        .put(&key.name(), |mut file| file.write_all(b"stale"))
        .unwrap();
    assert_eq!(folder.read("layout"), ["a: fresh"]);
}

#[test]
fn an_archive_is_read_again_only_when_it_or_the_cache_has_changed() {
    let folder = Folder::new();
    let reads_archive = || {
        let mut is_read = false;
        let cache = Cache::open(&folder.path("cache"), 1 << 30).unwrap();
        let mut options = vmm_image::Options {
            max_size: LIMIT,
            refresh: false,
            progress: &mut |_, _, _| is_read = true,
        };
        let path = folder.path("root.tgz");
        Image::open(path.to_str().unwrap(), &cache, &mut options).unwrap();
        is_read
    };
    folder.run("printf old >a; tar -czf root.tgz a");
    assert!(reads_archive());
    assert!(!reads_archive());
    folder.run("rm cache/root-*");
    assert!(reads_archive());
    folder.run("printf newer >a; tar -czf root.tgz a");
    assert_eq!(folder.read("root.tgz"), ["a: newer"]);
}
