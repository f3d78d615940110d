//! Reads the table of crates in `docs/architecture.md`.

use std::collections::BTreeSet;

const HEADING: &str = "## Crates";

/// What the table says of one package.
#[derive(Debug, PartialEq)]
pub struct Row {
    pub folder: String,
    pub uses: Uses,
}

#[derive(Debug, PartialEq)]
pub enum Uses {
    /// Whatever it likes, since it is no part of the product.
    Any,
    /// Exactly the packages in these folders.
    These(BTreeSet<String>),
}

impl Row {
    pub fn is_test_only(&self) -> bool {
        self.uses == Uses::Any
    }
}

/// The rows of the first table under the heading, from the top layer down.
pub fn parse(page: &str) -> Vec<Row> {
    let is_in_table = |line: &&str| line.starts_with('|');
    let from_heading = page.lines().skip_while(|line| line.trim() != HEADING);
    let section = from_heading
        .skip(1)
        .take_while(|line| !line.starts_with("## "));
    let table = section
        .skip_while(|line| !is_in_table(line))
        .take_while(is_in_table);
    table.filter_map(parse_row).collect()
}

/// The table's head and its rule name no folder, and so are no rows.
fn parse_row(line: &str) -> Option<Row> {
    let inner = line.trim().strip_prefix('|')?.strip_suffix('|')?;
    let (first_cell, _) = inner.split_once('|')?;
    let (_, last_cell) = inner.rsplit_once('|')?;
    let uses = match last_cell.trim().trim_matches('`') {
        "any" => Uses::Any,
        _ => Uses::These(in_backticks(last_cell).collect()),
    };
    let folder = in_backticks(first_cell).next()?;
    Some(Row { folder, uses })
}

fn in_backticks(cell: &str) -> impl Iterator<Item = String> {
    cell.split('`').skip(1).step_by(2).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_table_under_the_heading_counts() {
        let page = "\
| `before` | | |

## Crates

Some words.

| Folder | Its job | Uses |
|---|---|---|
| `tests` | Tests `top` | any |
| `top` | Is on top | `a/b`, `c` |
| `c` | Is below | |

| `after` | | |
";
        let row = |folder: &str, uses| Row {
            folder: folder.into(),
            uses,
        };
        let expected = [
            row("tests", Uses::Any),
            row("top", Uses::These(["a/b".into(), "c".into()].into())),
            row("c", Uses::These([].into())),
        ];
        assert_eq!(parse(page), expected);
    }
}
