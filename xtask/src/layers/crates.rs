//! Compares the workspace's packages with the table's rows.

use std::collections::BTreeSet;

use super::table::{Row, Uses};

const KVM_ENGINE: &str = "engine/kvm";
const KVM_CRATES: [&str; 2] = ["kvm-bindings", "kvm-ioctls"];

/// What Cargo says of one package.
#[derive(Default)]
pub struct Crate {
    pub folder: String,
    /// The folders of its normal and build dependencies within the workspace.
    pub uses: BTreeSet<String>,
    /// The names of its other dependencies, those of its tests included.
    pub from_registry: BTreeSet<String>,
}

/// Where there are two names, the first uses the second.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Departure<'a> {
    #[error("the package in `{0}` has no row")]
    NoRow(&'a str),
    #[error("the row of `{0}` has no package")]
    NoPackage(&'a str),
    #[error("`{0}` has more than one row")]
    SecondRow(&'a str),
    #[error("`{0}` uses `{1}`, and its row does not say so")]
    UnlistedUse(&'a str, &'a str),
    #[error("`{0}` does not use `{1}`, and its row says that it does")]
    ListedInVain(&'a str, &'a str),
    #[error("`{0}` uses `{1}`, which is above it")]
    UpwardUse(&'a str, &'a str),
    #[error("`{0}` uses `{1}`, which is for tests only")]
    UseOfTestCode(&'a str, &'a str),
    #[error("`{0}` depends on {1}, which only `{KVM_ENGINE}` may")]
    KvmOutsideItsEngine(&'a str, &'a str),
}

pub fn departures<'a>(rows: &'a [Row], crates: &'a [Crate]) -> Vec<Departure<'a>> {
    let mut found = Vec::new();
    for package in crates {
        match rows.iter().find(|row| row.folder == package.folder) {
            Some(row) => compare_uses(row, package, &mut found),
            None => found.push(Departure::NoRow(&package.folder)),
        }
        for name in KVM_CRATES {
            if package.folder != KVM_ENGINE && package.from_registry.contains(name) {
                found.push(Departure::KvmOutsideItsEngine(&package.folder, name));
            }
        }
    }
    for (index, row) in rows.iter().enumerate() {
        if !crates.iter().any(|package| package.folder == row.folder) {
            found.push(Departure::NoPackage(&row.folder));
        }
        check_place(rows, index, &mut found);
    }
    found
}

fn compare_uses<'a>(row: &'a Row, package: &'a Crate, found: &mut Vec<Departure<'a>>) {
    let Uses::These(listed) = &row.uses else {
        return;
    };
    for used in package.uses.difference(listed) {
        found.push(Departure::UnlistedUse(&row.folder, used));
    }
    for unused in listed.difference(&package.uses) {
        found.push(Departure::ListedInVain(&row.folder, unused));
    }
}

/// Checks that the row at `index` is the only one of its folder, and uses only layers below it.
fn check_place<'a>(rows: &'a [Row], index: usize, found: &mut Vec<Departure<'a>>) {
    let row = &rows[index];
    if rows[..index].iter().any(|above| above.folder == row.folder) {
        found.push(Departure::SecondRow(&row.folder));
    }
    let Uses::These(listed) = &row.uses else {
        return;
    };
    for (other_index, other) in rows.iter().enumerate() {
        if !listed.contains(&other.folder) {
            continue;
        }
        if other.is_test_only() {
            found.push(Departure::UseOfTestCode(&row.folder, &other.folder));
        } else if other_index < index {
            found.push(Departure::UpwardUse(&row.folder, &other.folder));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Departure::*;
    use super::*;
    use crate::layers::table;

    fn rows(lines: &[&str]) -> Vec<Row> {
        table::parse(&format!("## Crates\n{}", lines.join("\n")))
    }

    fn package(folder: &str, uses: &[&str]) -> Crate {
        Crate {
            folder: folder.into(),
            uses: uses.iter().map(|&folder| folder.into()).collect(),
            from_registry: BTreeSet::new(),
        }
    }

    #[test]
    fn a_workspace_that_is_as_the_table_says_passes() {
        let rows = rows(&["| `a` | | `b` |", "| `b` | | |", "| `tests` | | any |"]);
        let crates = [
            package("a", &["b"]),
            package("b", &[]),
            package("tests", &["a"]),
        ];
        assert_eq!(departures(&rows, &crates), []);
    }

    #[test]
    fn each_package_has_one_row_and_each_row_a_package() {
        let rows = rows(&["| `a` | | |", "| `gone` | | |", "| `a` | | |"]);
        let crates = [package("a", &[]), package("new", &[])];
        let expected = [NoRow("new"), NoPackage("gone"), SecondRow("a")];
        assert_eq!(departures(&rows, &crates), expected);
    }

    #[test]
    fn an_edge_may_differ_in_neither_way() {
        let rows = rows(&["| `a` | | `b` |", "| `b` | | |", "| `c` | | |"]);
        let crates = [package("a", &["c"]), package("b", &[]), package("c", &[])];
        let expected = [UnlistedUse("a", "c"), ListedInVain("a", "b")];
        assert_eq!(departures(&rows, &crates), expected);
    }

    #[test]
    fn arrows_point_down_and_never_at_test_code() {
        let rows = rows(&["| `a` | | |", "| `b` | | `a`, `kit` |", "| `kit` | | any |"]);
        let crates = [
            package("a", &[]),
            package("b", &["a", "kit"]),
            package("kit", &[]),
        ];
        let expected = [UpwardUse("b", "a"), UseOfTestCode("b", "kit")];
        assert_eq!(departures(&rows, &crates), expected);
    }

    #[test]
    fn only_its_engine_knows_kvm() {
        let rows = rows(&["| `fuzz` | | any |", "| `engine/kvm` | | |"]);
        let mut crates = [package("fuzz", &[]), package("engine/kvm", &[])];
        for package in &mut crates {
            package.from_registry.insert("kvm-ioctls".into());
        }
        let expected = [KvmOutsideItsEngine("fuzz", "kvm-ioctls")];
        assert_eq!(departures(&rows, &crates), expected);
    }
}
