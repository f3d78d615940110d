//! Looks for a cycle among a crate's top-level modules.
//!
//! A module uses another if it has a path into it, be that through a name that the root imports.
//! What the root defines itself belongs to no module, and code for tests does not count.

mod paths;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use syn::Item;

use self::paths::{GLOB, Module, imports};
use crate::error::Result;

/// For each module, the modules that it uses, each with a file that does so.
type Graph = BTreeMap<String, BTreeMap<String, PathBuf>>;

struct Use {
    user: String,
    used: String,
    file: PathBuf,
}

/// Each use starts where the last has ended, and the last ends where the first starts.
pub struct Cycle(Vec<Use>);

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Use { user, used, file } in &self.0 {
            writeln!(f, "    {user} uses {used}, in {}", file.display())?;
        }
        Ok(())
    }
}

/// A cycle in the crate whose root is this file, if there is one.
pub fn find_cycle(root_file: &Path) -> Result<Option<Cycle>> {
    let graph = graph(&Module::root(root_file)?)?;
    let cycles = graph.keys().filter_map(|start| way_back(&graph, start));
    Ok(cycles.min_by_key(Vec::len).map(Cycle))
}

fn graph(root: &Module) -> Result<Graph> {
    let modules: BTreeMap<_, _> = root.children()?.into_iter().collect();
    let homes = homes(root, &modules);
    let mut graph = Graph::new();
    for (user, module) in &modules {
        let uses = graph.entry(user.clone()).or_default();
        for mention in module.mentions()? {
            for (name, home) in &homes {
                let is_meant = mention.name == *name || mention.name == GLOB;
                if is_meant && home != user {
                    uses.insert(home.clone(), mention.file.clone());
                }
            }
        }
    }
    Ok(graph)
}

/// For each name in the root that is a module or comes from one, that module.
fn homes(root: &Module, modules: &BTreeMap<String, Module>) -> BTreeMap<String, String> {
    let mut homes = BTreeMap::new();
    for name in modules.keys() {
        homes.insert(name.clone(), name.clone());
    }
    for item in &root.items {
        let Item::Use(item) = item else { continue };
        for import in imports(&item.tree) {
            let mut segments = import.path.iter();
            let first = segments.find(|name| *name != "crate" && *name != "self");
            let Some((home, module)) = first.and_then(|name| modules.get_key_value(name)) else {
                continue;
            };
            let names = match import.name.as_str() {
                GLOB => module.items.iter().flat_map(exported_names).collect(),
                _ => vec![import.name],
            };
            homes.extend(names.into_iter().map(|name| (name, home.clone())));
        }
    }
    homes
}

/// The names that an item gives to a glob import of its module.
fn exported_names(item: &Item) -> Vec<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Mod(item) => &item.ident,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Use(item) if !matches!(item.vis, syn::Visibility::Inherited) => {
            let leaves = imports(&item.tree).into_iter();
            return leaves.map(|import| import.name).collect();
        }
        _ => return Vec::new(),
    };
    vec![name.to_string()]
}

/// The shortest chain of uses from `start` to itself, by a breadth-first search.
fn way_back(graph: &Graph, start: &str) -> Option<Vec<Use>> {
    let mut reached_from = BTreeMap::new();
    let mut queue = std::collections::VecDeque::from([start]);
    while !reached_from.contains_key(start) {
        let user = queue.pop_front()?;
        for used in graph[user].keys() {
            if !reached_from.contains_key(used.as_str()) {
                reached_from.insert(used.as_str(), user);
                queue.push_back(used);
            }
        }
    }

    let mut chain = Vec::new();
    let mut used = start;
    loop {
        let user = reached_from[used];
        chain.push(Use {
            user: user.into(),
            used: used.into(),
            file: graph[user][used].clone(),
        });
        if user == start {
            chain.reverse();
            return Some(chain);
        }
        used = user;
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// The modules on the cycle of a crate with these files.
    fn cycle_in(files: &[(&str, &str)]) -> Vec<String> {
        let directory = vmm_testkit::tempdir().unwrap();
        for (name, source) in files {
            let path = directory.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, source).unwrap();
        }
        let cycle = find_cycle(&directory.path().join("lib.rs")).unwrap();
        let uses = cycle.map_or(Vec::new(), |cycle| cycle.0);
        uses.into_iter().map(|it| it.user).collect()
    }

    /// Whether `b`, with this source, closes a cycle with a module `a` that uses it.
    fn closes_a_cycle(source_of_b: &str) -> bool {
        let root = "mod a; mod b; pub use a::A; use self::a::{Old as New}; pub struct Own;";
        let a = "use crate::b::B;";
        let cycle = cycle_in(&[("lib.rs", root), ("a.rs", a), ("b.rs", source_of_b)]);
        cycle == ["a", "b"]
    }

    #[test]
    fn every_way_of_naming_a_module_counts() {
        for source in [
            "use crate::a::A;",
            "use super::a;",
            "use crate::{Own, a::{self, A}};",
            "use crate::A;",
            "use crate::New;",
            "use super::*;",
            "fn f() { crate::a::g() }",
            "fn f(_: Vec<super::A>) {}",
            "fn f() { println!(\"{}\", (1, crate::a::g())) }",
            "macro_rules! m { () => { $crate::a::g() } }",
            "mod inner { use super::super::a::A; }",
        ] {
            assert!(closes_a_cycle(source), "{source}");
        }
    }

    #[test]
    fn tests_the_roots_own_items_and_lookalikes_do_not() {
        for source in [
            "",
            "#[cfg(test)] mod tests { use crate::a::A; }",
            "#[cfg(test)] mod file_that_is_not_read;",
            "use crate::Own;",
            "use crate::b::Itself;",
            "use other::a::A;",
            "mod inner { use super::a; }",
        ] {
            assert!(!closes_a_cycle(source), "{source}");
        }
    }

    #[test]
    fn a_long_cycle_is_found_through_files_and_globs() {
        let cycle = cycle_in(&[
            ("lib.rs", "mod a; mod b; mod c; mod d; pub use b::*;"),
            ("a.rs", "use crate::b;"),
            ("b.rs", "use crate::c; pub struct B;"),
            ("c/mod.rs", "mod inner;"),
            ("c/inner.rs", "use super::super::d;"),
            ("d.rs", "use crate::B;"),
        ]);
        assert_eq!(cycle, ["b", "c", "d"]);
    }
}
