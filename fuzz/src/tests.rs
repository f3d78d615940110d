//! Runs each target on its kept findings, and on seeded random bytes.

use std::fs;
use std::path::Path;

use vmm_testkit::namespace::isolated;

/// At least one input in fifty must get deep. `cargo xtask test --full` runs ten times as many.
fn check(name: &str, target: fn(&[u8]) -> bool, count: u64) {
    // A process of its own, since a finding aborts it.
    isolated(|| {
        let findings = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("findings")
            .join(name);
        for path in fs::read_dir(findings)
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path())
        {
            println!("{}", path.display());
            target(&fs::read(path).unwrap());
        }
        let count = if std::env::var_os("VMM_TEST_FULL").is_some() {
            10 * count
        } else {
            count
        };
        let run = |seed: &u64| {
            let mut bytes = [0; 1024];
            fastrand::Rng::with_seed(*seed).fill(&mut bytes);
            target(&bytes)
        };
        let deep = (0..count).filter(run).count() as u64;
        println!("{deep} of {count} inputs got deep");
        assert!(deep >= count / 50);
    });
}

macro_rules! targets {
    ($($name:ident: $count:literal),*) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), crate::$name::run, $count);
        }
    )*};
}

targets! {
    agent: 1000, api: 100, chipset: 1000, emulator: 20_000, image: 1000, kernel: 1000, network: 200, share: 200,
    snapshot: 200, translator: 1000, virtio: 300
}
