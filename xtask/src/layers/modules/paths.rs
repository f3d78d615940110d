//! Finds the paths in a module's source that lead through the crate's root.

use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemMod, UseTree};

use crate::error::{Error, Result};
use crate::host;

/// The last segment of a path that imports everything.
pub const GLOB: &str = "*";

/// A name in the crate's root, and a file that mentions it.
pub struct Mention {
    pub name: String,
    pub file: PathBuf,
}

/// One leaf of a `use` tree.
pub struct Import {
    pub path: Vec<String>,
    /// The name that it brings into scope.
    pub name: String,
}

/// A module, with its items read from wherever they are.
pub struct Module {
    pub items: Vec<Item>,
    file: PathBuf,
    /// Where the files of its own modules are.
    directory: PathBuf,
    /// How many times `super` leads to the root.
    depth: usize,
}

impl Module {
    pub fn root(file: &Path) -> Result<Self> {
        Ok(Self {
            items: parse(file)?,
            file: file.into(),
            directory: file.with_file_name(""),
            depth: 0,
        })
    }

    /// The modules that it declares, by name.
    pub fn children(&self) -> Result<Vec<(String, Self)>> {
        let mut children = Vec::new();
        for item in &self.items {
            if let Item::Mod(declaration) = item {
                children.push((declaration.ident.to_string(), self.child(declaration)?));
            }
        }
        Ok(children)
    }

    fn child(&self, declaration: &ItemMod) -> Result<Self> {
        let directory = self.directory.join(declaration.ident.to_string());
        let own_file = directory.with_extension("rs");
        let file = match &declaration.content {
            Some(_) => self.file.clone(),
            None if own_file.exists() => own_file,
            None => directory.join("mod.rs"),
        };
        let items = match &declaration.content {
            Some((_, items)) => without_tests(items.clone()),
            None => parse(&file)?,
        };
        Ok(Self {
            items,
            file,
            directory,
            depth: self.depth + 1,
        })
    }

    /// The root's names that this module and those below it mention.
    pub fn mentions(&self) -> Result<Vec<Mention>> {
        let mut collector = Collector::default();
        for item in &self.items {
            if !matches!(item, Item::Mod(_)) {
                collector.visit_item(item);
            }
        }
        let mut mentions = Vec::new();
        for path in &collector.paths {
            if let Some(name) = self.name_in_root(path) {
                mentions.push(Mention {
                    name: name.clone(),
                    file: self.file.clone(),
                });
            }
        }
        for (_, child) in self.children()? {
            mentions.extend(child.mentions()?);
        }
        Ok(mentions)
    }

    fn name_in_root<'a>(&self, path: &'a [String]) -> Option<&'a String> {
        if path.first()? == "crate" {
            return path.get(1);
        }
        let steps_up = path.iter().take_while(|name| *name == "super").count();
        if steps_up != self.depth {
            return None;
        }
        path.get(steps_up)
    }
}

fn parse(path: &Path) -> Result<Vec<Item>> {
    let file = syn::parse_file(&host::read(path)?).map_err(|source| Error::Syntax {
        path: path.into(),
        source,
    })?;
    Ok(without_tests(file.items))
}

fn without_tests(mut items: Vec<Item>) -> Vec<Item> {
    items.retain(|item| !is_for_tests(item));
    items
}

fn is_for_tests(item: &Item) -> bool {
    let attributes = match item {
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => return false,
    };
    attributes.iter().any(is_cfg_test)
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    let condition = attribute.parse_args::<syn::Ident>();
    attribute.path().is_ident("cfg") && condition.is_ok_and(|name| name == "test")
}

/// The leaves of a `use` tree.
pub fn imports(tree: &UseTree) -> Vec<Import> {
    let leaf = |original: String, name: String| Import {
        path: vec![original],
        name,
    };
    match tree {
        UseTree::Name(it) => vec![leaf(it.ident.to_string(), it.ident.to_string())],
        UseTree::Rename(it) => vec![leaf(it.ident.to_string(), it.rename.to_string())],
        UseTree::Glob(_) => vec![leaf(GLOB.into(), GLOB.into())],
        UseTree::Group(group) => group.items.iter().flat_map(imports).collect(),
        UseTree::Path(prefix) => {
            let mut leaves = imports(&prefix.tree);
            for leaf in &mut leaves {
                leaf.path.insert(0, prefix.ident.to_string());
            }
            leaves
        }
    }
}

/// Gathers every path, as its segments.
#[derive(Default)]
struct Collector {
    paths: Vec<Vec<String>>,
}

impl Visit<'_> for Collector {
    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|it| it.ident.to_string());
        self.paths.push(segments.collect());
        visit::visit_path(self, path);
    }

    fn visit_use_tree(&mut self, tree: &UseTree) {
        let leaves = imports(tree).into_iter();
        self.paths.extend(leaves.map(|import| import.path));
    }

    fn visit_macro(&mut self, invocation: &syn::Macro) {
        self.visit_path(&invocation.path);
        self.scan(invocation.tokens.clone());
    }
}

impl Collector {
    /// A macro's input has no grammar, so any names with `::` between them count as a path.
    fn scan(&mut self, tokens: TokenStream) {
        let mut path = Vec::new();
        let mut colons = 0;
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) => {
                    if colons != 2 {
                        self.paths.push(std::mem::take(&mut path));
                    }
                    path.push(name.to_string());
                }
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
            colons = 0;
        }
        self.paths.push(path);
    }
}
