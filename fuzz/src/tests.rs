//! Runs each target on its kept findings, and on seeded random bytes.

use std::fs;
use std::path::{Path, PathBuf};

use vmm_testkit::full_run;
use vmm_testkit::namespace::isolated;

/// At least one input in fifty must get deep. `cargo xtask test --full` runs ten times as many.
fn check(name: &str, target: fn(&[u8]) -> bool, count: u64) {
    // A process of its own, since a finding aborts it.
    isolated(|| {
        for path in findings(name) {
            println!("{}", path.display());
            target(&fs::read(path).unwrap());
        }

        let count = if full_run() { 10 * count } else { count };
        let mut deep = 0;
        for seed in 0..count {
            let mut bytes = [0; 1024];
            fastrand::Rng::with_seed(seed).fill(&mut bytes);
            if target(&bytes) {
                deep += 1;
            }
        }
        println!("{deep} of {count} inputs got deep");
        assert!(deep >= count / 50);
    });
}

/// A target that has never had a finding has no folder.
fn findings(name: &str) -> Vec<PathBuf> {
    let all = Path::new(env!("CARGO_MANIFEST_DIR")).join("findings");
    assert!(all.is_dir());
    let folder = all.join(name);
    if !folder.exists() {
        return Vec::new();
    }
    let entries = fs::read_dir(folder).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

macro_rules! targets {
    ($($name:ident: $count:literal,)*) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), crate::$name::run, $count);
        }
    )*};
}

targets! {
    agent: 1000,
    api: 100,
    chipset: 1000,
    emulator: 20_000,
    image: 1000,
    kernel: 1000,
    network: 200,
    share: 200,
    snapshot: 200,
    translator: 1000,
    virtio: 300,
}
