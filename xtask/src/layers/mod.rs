//! Holds the code to the layers of `docs/architecture.md`.

mod crates;
mod modules;
mod table;

use std::path::Path;

use self::crates::Crate;
use self::table::Row;
use crate::error::{Error, Result};
use crate::host;
use crate::metadata::{Metadata, Package};

/// An instruction can need any part of a processor, so these crates' modules may use each other.
const PROCESSOR_CRATES: &str = "arch/";

/// Prints each departure, and fails if there is one.
pub fn check() -> Result {
    let metadata = Metadata::read("--no-deps")?;
    let root = &metadata.workspace_root;
    let rows = table::parse(&host::read(&root.join("docs/architecture.md"))?);
    let crates: Vec<_> = metadata
        .packages
        .iter()
        .map(|package| describe(package, root))
        .collect();

    let mut count = 0;
    for departure in crates::departures(&rows, &crates) {
        eprintln!("{departure}");
        count += 1;
    }
    for package in &metadata.packages {
        let folder = folder(package.directory(), root);
        if !has_layered_modules(&folder, &rows) {
            continue;
        }
        for target in package.targets.iter().filter(|target| target.is_product()) {
            if let Some(cycle) = modules::find_cycle(&target.src_path)? {
                eprintln!("the modules of `{folder}` need each other:\n{cycle}");
                count += 1;
            }
        }
    }
    if count > 0 {
        return Err(Error::Layers(count));
    }
    Ok(())
}

fn has_layered_modules(folder: &str, rows: &[Row]) -> bool {
    let row = rows.iter().find(|row| row.folder == folder);
    let is_test_only = row.is_some_and(Row::is_test_only);
    !is_test_only && !folder.starts_with(PROCESSOR_CRATES)
}

fn folder(directory: &Path, root: &Path) -> String {
    let relative = directory.strip_prefix(root).unwrap_or(directory);
    relative.display().to_string()
}

fn describe(package: &Package, root: &Path) -> Crate {
    let mut described = Crate {
        folder: folder(package.directory(), root),
        ..Crate::default()
    };
    for dependency in &package.dependencies {
        match &dependency.path {
            Some(_) if dependency.is_for_tests() => {}
            Some(directory) => {
                described.uses.insert(folder(directory, root));
            }
            None => {
                described.from_registry.insert(dependency.name.clone());
            }
        }
    }
    described
}
