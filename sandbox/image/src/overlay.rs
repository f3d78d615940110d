//! Lays one unpacked layer over the tree, to the effect that overlayfs has (Linux's
//! `Documentation/filesystems/overlayfs.rst`).

use std::collections::{BTreeSet, HashMap, HashSet};
use std::mem;

use crate::error::Result;
use crate::tree::{Content, Entries, Id, ROOT, Tree};

/// What a layer hides of those below it.
#[derive(Default)]
pub(crate) struct Marks {
    /// Its directories that are not merged with those below. This has no effect on its root.
    pub opaque: HashSet<Id>,
    /// The names that each of its directories removes.
    whiteouts: HashMap<Id, BTreeSet<Vec<u8>>>,
}

impl Marks {
    pub fn add_whiteout(&mut self, directory: Id, name: &[u8]) {
        let names = self.whiteouts.entry(directory).or_default();
        names.insert(name.into());
    }

    pub fn has_whiteout(&self, directory: Id, name: &[u8]) -> bool {
        let names = self.whiteouts.get(&directory);
        names.is_some_and(|names| names.contains(name))
    }

    /// To overlayfs a whiteout is a file, which a later member of the same name replaces.
    pub fn take_back_whiteout(&mut self, directory: Id, name: &[u8]) {
        if let Some(names) = self.whiteouts.get_mut(&directory) {
            names.remove(name);
        }
    }
}

/// A directory of the layer, and the one of the tree that it is merged into.
struct Pair {
    upper: Id,
    lower: Id,
}

/// `top` is the layer's root.
pub(crate) fn stack(tree: &mut Tree<'_>, top: Id, marks: &Marks) -> Result<()> {
    let mut pending = vec![Pair {
        upper: top,
        lower: ROOT,
    }];
    while let Some(Pair { upper, lower }) = pending.pop() {
        for name in marks.whiteouts.get(&upper).into_iter().flatten() {
            tree.entries(lower)?.remove(name);
        }
        let entries: Entries = mem::take(tree.entries(upper)?);
        for (name, node) in entries {
            let is_directory = |node: Id| tree.nodes[node].content.is_directory();
            let can_merge = is_directory(node) && !marks.opaque.contains(&node);
            match tree.find(lower, &name)? {
                Some(below) if can_merge && is_directory(below) => {
                    tree.nodes[below].attributes = tree.nodes[node].attributes;
                    tree.nodes[below].extended = mem::take(&mut tree.nodes[node].extended);
                    pending.push(Pair {
                        upper: node,
                        lower: below,
                    });
                }
                _ => {
                    if let Content::Directory { parent, .. } = &mut tree.nodes[node].content {
                        *parent = lower;
                    }
                    tree.entries(lower)?.insert(name, node);
                }
            }
        }
    }
    Ok(())
}
