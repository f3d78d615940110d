//! Random stacks of layers, flattened by us, against the same layers as Docker has them: unpacked
//! apart, here by GNU tar, and stacked by the guest's overlayfs. `VMM_SEED` picks other stacks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use fastrand::Rng;
use vmm_testkit::{full_run, output, run_in};

use super::stacks::Layer;
use crate::run::Sandbox;

const LAYERS: usize = 5;
const MOST_MEMBERS: usize = 10;

/// The image has the stacks side by side, in `/stacks`. Its programs are the host's.
const ON_HOST: &str = r#"
    mkdir bare; for name in bin sbin lib lib64; do ln -s usr/$name bare; done
    tar -cf bare.tar -C bare .
    umoci init --layout layout; umoci new --image layout:1
    for layer in bare.tar image-*.tar; do umoci raw add-layer --image layout:1 $layer; done
    "$vmm" run --image ./layout --mem 1G --share /usr:/usr --share layers:/layers \
        -- sh -ec "$1""#;

/// A directory that a layer only implies has the time of its unpacking, for which we have 1970.
/// Overlayfs lists a whiteout that hides nothing, but cannot look it up, which `-size` needs.
const IN_GUEST: &str = r#"
    mkdir /apart /stacked; mount -t tmpfs -o nr_inodes=0 tmpfs /apart
    for layer in $(ls /layers); do
        mkdir /apart/$layer; cd /apart/$layer; lower=$PWD${lower:+:$lower}
        tar -xf /layers/$layer --numeric-owner --xattrs --xattrs-include='*' \
            --delay-directory-restore
        find . -name .wh..wh..opq -printf '%h\n' |
            xargs -r setfattr -n trusted.overlay.opaque -v y
    done
    mount -t overlay -o lowerdir=$lower overlay /stacked
    each() { find . -ignore_readdir_race ! -name .wh..wh..opq -size -1000 "$@"; }
    for top in /stacks /stacked/stacks; do
        cd $top; echo TREE
        each -printf '%p is %y %m %U:%G %l\n' ! -type d -printf 'INODE %i %p\n'
        each -newermt 2020-01-01 -printf '%p at 0.0000000000\n'
        each ! -newermt 2020-01-01 -printf '%p at %T@\n'
        each -type f -exec md5sum {} +
        each -type b,c -exec stat -c '%n numbers %t:%T' {} +
        each -exec getfattr -h -d -m - -e hex {} + |
            sed -n '/^# file: /h; /=/{G; s/\n/ /; p}'
    done"#;

/// The lines of a listing. Inode numbers differ, so they give way to the names that share one.
fn facts(listing: &str) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    let mut names: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for line in listing.lines() {
        match line
            .strip_prefix("INODE ")
            .and_then(|rest| rest.split_once(' '))
        {
            Some((inode, name)) => names.entry(inode).or_default().insert(name),
            None => facts.insert(line.to_owned()),
        };
    }
    let linked = names.values().filter(|names| names.len() > 1);
    facts.extend(linked.map(|names| format!("{names:?} are one file")));
    facts
}

#[test]
fn random_layers_give_the_tree_that_overlayfs_gives() {
    let seed = std::env::var("VMM_SEED").map_or(1, |seed| seed.parse().unwrap());
    let stacks = if full_run() { 2000 } else { 200 };
    let mut random = Rng::with_seed(seed);
    let sandbox = Sandbox::soft();
    let directory = sandbox.directory.path();
    run_in(directory, "mkdir layers");
    for number in 0..LAYERS {
        let mut layer = Layer::new();
        for stack in 0..stacks {
            for _ in 0..random.usize(..=MOST_MEMBERS) {
                layer.add_random(&format!("stacks/{stack:04}"), &mut random);
            }
        }
        for (name, archive) in [
            (format!("image-{number}.tar"), layer.for_image),
            (format!("layers/{number}"), layer.for_overlay),
        ] {
            fs::write(directory.join(name), archive.into_inner().unwrap()).unwrap();
        }
    }

    let printed = output(sandbox.on_host(ON_HOST).arg(IN_GUEST));
    let listings: Vec<_> = printed.split("TREE\n").skip(1).map(facts).collect();
    let [ours, theirs] = &listings[..] else {
        panic!("{printed}")
    };
    for kind in [
        " is d ",
        " is l ",
        " numbers ",
        "trusted.a=",
        " are one file",
    ] {
        let count = theirs.iter().filter(|fact| fact.contains(kind)).count();
        assert!(count >= stacks / 50, "only {count} facts have {kind:?}");
    }
    let only_ours: Vec<_> = ours.difference(theirs).take(20).collect();
    let only_theirs: Vec<_> = theirs.difference(ours).take(20).collect();
    assert!(
        ours == theirs,
        "VMM_SEED={seed}\nonly ours: {only_ours:#?}\nonly overlayfs's: {only_theirs:#?}"
    );
}
