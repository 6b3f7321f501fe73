//! The shape of the source: no files import each other in a circle, and imports point down the
//! table of layers in `docs/internals/design.md`.
//!
//! A file imports the file that defines a name, whether it reaches it by `use` or by a path in its
//! code, and through however many re-exports. Re-exporting a name does not count as using it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, Group, Spacing, TokenStream, TokenTree};

/// The segments of a path. A module's path starts at the root of the crate.
type Names = Vec<String>;

#[derive(Default)]
struct Module {
    file: String,
    is_test_only: bool,
    /// What `use` brings into scope, by the name that it gets there.
    scope: BTreeMap<String, Names>,
    /// The paths in its code, and in each `use` that is not a re-export.
    paths: Vec<Names>,
    /// The names that stand alone in its code, or start a path there.
    words: BTreeSet<String>,
}

struct Source<'a> {
    root: &'a Path,
    modules: BTreeMap<Names, Module>,
}

impl<'a> Source<'a> {
    fn read(root: &'a Path) -> Self {
        let mut source = Self { root, modules: BTreeMap::new() };
        source.read_file(&[], "src/lib.rs".into(), false);
        source
    }

    fn read_file(&mut self, module: &[String], file: String, is_test_only: bool) {
        let text = fs::read_to_string(self.root.join(&file))
            .unwrap_or_else(|error| panic!("{file}: {error}"));
        self.modules.insert(module.to_vec(), Module { file, is_test_only, ..Module::default() });
        self.scan(module, text.parse().unwrap());
    }

    /// Notes the paths in `code`, and then scans the modules that it declares.
    fn scan(&mut self, module: &[String], code: TokenStream) {
        let tokens: Vec<_> = code.into_iter().collect();
        let mut rest = &tokens[..];
        let (mut is_public, mut is_for_tests) = (false, false);
        while let Some(token) = rest.first() {
            let this = self.modules.get_mut(module).unwrap();
            if take_separator(&mut rest) {
                // This path starts at another crate, or continues after a type.
                take_paths(&mut rest, &[]);
            } else if take_word(&mut rest, "pub") {
                is_public = true;
                take_group(&mut rest, Delimiter::Parenthesis);
            } else if take_word(&mut rest, "use") {
                for (name, path) in take_paths(&mut rest, &[]) {
                    this.paths.extend((!is_public).then(|| path.clone()));
                    this.scope.insert(name, path);
                }
                if take_word(&mut rest, "as") {
                    rest = &rest[1..];
                }
            } else if take_word(&mut rest, "mod") {
                let child = [module, &[rest[0].to_string()]].concat();
                rest = &rest[1..];
                self.enter(&child, take_group(&mut rest, Delimiter::Brace), is_for_tests);
                (is_public, is_for_tests) = (false, false);
            } else if let TokenTree::Ident(word) = token {
                this.words.insert(word.to_string());
                let paths = take_paths(&mut rest, &[]).into_iter().map(|(_, path)| path);
                this.paths.extend(paths.filter(|path| path.len() > 1));
            } else {
                rest = &rest[1..];
                match token {
                    TokenTree::Group(group) if is_test_attribute(group) => is_for_tests = true,
                    TokenTree::Group(group) => {
                        self.scan(module, group.stream());
                        if group.delimiter() == Delimiter::Brace {
                            (is_public, is_for_tests) = (false, false);
                        }
                    }
                    TokenTree::Punct(mark) if matches!(mark.as_char(), ';' | ',') => {
                        (is_public, is_for_tests) = (false, false);
                    }
                    _ => {}
                }
            }
        }
    }

    /// Reads a module from its `body`, or else from its file. Tests in a body are left out.
    fn enter(&mut self, module: &[String], body: Option<TokenStream>, is_for_tests: bool) {
        let parent = &self.modules[&module[..module.len() - 1]];
        let is_test_only = parent.is_test_only || is_for_tests;
        match body {
            Some(_) if is_for_tests => {}
            Some(body) => {
                let inner = Module { file: parent.file.clone(), is_test_only, ..Module::default() };
                self.modules.insert(module.to_vec(), inner);
                self.scan(module, body);
            }
            None => {
                let stem = format!("src/{}", module.join("/"));
                let is_flat = self.root.join(format!("{stem}.rs")).exists();
                self.read_file(
                    module,
                    stem + if is_flat { ".rs" } else { "/mod.rs" },
                    is_test_only,
                );
            }
        }
    }

    /// The modules that `path` leads through from `start`. The last one defines the named item.
    /// Returns `None` if the item belongs to another crate.
    fn follow(&self, start: &[String], path: &[String]) -> Option<Vec<Names>> {
        let mut trail = vec![start.to_vec()];
        for (index, name) in path.iter().enumerate() {
            let here = trail.last()?.clone();
            let child = [&here[..], &path[index..=index]].concat();
            match (name.as_str(), self.modules[&here].scope.get(name)) {
                ("crate", _) => trail.push(Vec::new()),
                ("super", _) => trail.push(here.split_last()?.1.to_vec()),
                ("self", _) => {}
                _ if self.modules.contains_key(&child) => trail.push(child),
                (_, Some(origin)) if origin[0] != *name => {
                    trail.extend(self.follow(&here, &[origin, &path[index + 1..]].concat())?);
                    break;
                }
                _ if index == 0 => return None,
                _ => break,
            }
        }
        Some(trail)
    }

    /// Each set of files that import each other, with the imports that tie it together.
    fn circles(&self) -> Vec<String> {
        let mut imports: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
        for (name, module) in &self.modules {
            let used = module.words.iter().filter_map(|word| module.scope.get(word));
            let trails = module.paths.iter().chain(used).filter_map(|path| self.follow(name, path));
            let files = trails.map(|trail| self.modules[trail.last().unwrap()].file.as_str());
            imports
                .entry(&module.file)
                .or_default()
                .extend(files.filter(|file| *file != module.file));
        }
        let reach: BTreeMap<_, _> =
            imports.keys().map(|&file| (file, reached(&imports, file))).collect();
        let circle_through = |file: &str| -> BTreeSet<&str> {
            reach[file].iter().copied().filter(|other| reach[other].contains(file)).collect()
        };
        let circles: BTreeSet<_> = imports.keys().map(|file| circle_through(file)).collect();
        let describe = |circle: &BTreeSet<&str>| {
            let lines = circle.iter().map(|file| {
                let others: Vec<_> = imports[file].intersection(circle).copied().collect();
                format!("{file} imports {}", others.join(", "))
            });
            lines.collect::<Vec<_>>().join("\n")
        };
        circles.iter().filter(|circle| !circle.is_empty()).map(describe).collect()
    }

    /// Every import or module that contradicts the table of layers. Modules for tests may import anything.
    fn layer_violations(&self) -> Vec<String> {
        let layers =
            layers(&fs::read_to_string(self.root.join("docs/internals/design.md")).unwrap());
        let depth = |module: &Names| layers.iter().position(|layer| Some(layer) == module.first());
        let mut violations = BTreeSet::new();
        for layer in
            layers.iter().filter(|layer| !self.modules.contains_key(&vec![layer.to_string()]))
        {
            violations.insert(format!("the layer {layer} is not a module"));
        }
        for (name, module) in self.modules.iter().filter(|(_, module)| !module.is_test_only) {
            let Some(own_depth) = depth(name) else {
                violations
                    .extend(name.first().map(|top| format!("the module {top} is not a layer")));
                continue;
            };
            let paths = module.paths.iter().chain(module.scope.values());
            let passed = paths.filter_map(|path| self.follow(name, path)).flatten();
            for above in
                passed.filter_map(|passed| depth(&passed)).filter(|depth| *depth < own_depth)
            {
                violations.insert(format!("{} imports from {}", module.file, layers[above]));
            }
        }
        violations.into_iter().collect()
    }
}

/// The first word of each line in the table of layers, from the top down.
fn layers(design: &str) -> Vec<String> {
    let (_, section) = design.split_once("\n## Layers\n").expect("a section on layers");
    let table = section.split("```").nth(1).expect("a table of layers");
    table
        .lines()
        .skip(1)
        .filter_map(|line| line.split_whitespace().next())
        .map(Into::into)
        .collect()
}

fn reached<'a>(imports: &BTreeMap<&str, BTreeSet<&'a str>>, from: &'a str) -> BTreeSet<&'a str> {
    let (mut reached, mut pending) = (BTreeSet::new(), vec![from]);
    while let Some(file) = pending.pop() {
        pending.extend(imports[file].iter().filter(|next| reached.insert(**next)));
    }
    reached
}

/// Takes `a::b` or `a::{b, c as d}`, and returns each path after `prefix` with the name it gets.
fn take_paths(rest: &mut &[TokenTree], prefix: &[String]) -> Vec<(String, Names)> {
    let mut path = prefix.to_vec();
    loop {
        if let Some(branches) = take_group(rest, Delimiter::Brace) {
            let tokens: Vec<_> = branches.into_iter().collect();
            let is_comma =
                |token: &_| matches!(token, TokenTree::Punct(mark) if mark.as_char() == ',');
            let branches = tokens.split(is_comma).filter(|branch| !branch.is_empty());
            return branches.flat_map(|mut branch| take_paths(&mut branch, &path)).collect();
        }
        let [TokenTree::Ident(name), after @ ..] = *rest else { break };
        *rest = after;
        if name != "self" || path.is_empty() {
            path.push(name.to_string());
        }
        if !take_separator(rest) {
            break;
        }
    }
    // The new name is left in place, because in a cast it starts a path of its own.
    let name = match *rest {
        [TokenTree::Ident(word), name, ..] if word == "as" => Some(name.to_string()),
        _ => path.last().cloned(),
    };
    name.map(|name| (name, path)).into_iter().collect()
}

fn take_separator(rest: &mut &[TokenTree]) -> bool {
    let [TokenTree::Punct(first), TokenTree::Punct(second), after @ ..] = *rest else {
        return false;
    };
    let is_there =
        (first.as_char(), first.spacing(), second.as_char()) == (':', Spacing::Joint, ':');
    if is_there {
        *rest = after;
    }
    is_there
}

fn take_word(rest: &mut &[TokenTree], word: &str) -> bool {
    let is_there = matches!(rest.first(), Some(TokenTree::Ident(first)) if first == word);
    *rest = &rest[usize::from(is_there)..];
    is_there
}

fn take_group(rest: &mut &[TokenTree], delimiter: Delimiter) -> Option<TokenStream> {
    let [TokenTree::Group(group), after @ ..] = *rest else { return None };
    (group.delimiter() == delimiter).then(|| {
        *rest = after;
        group.stream()
    })
}

fn is_test_attribute(group: &Group) -> bool {
    matches!(&*group.to_string().replace(' ', ""), "[cfg(test)]" | "[cfg(any(test,fuzzing))]")
}

fn this_crate() -> Source<'static> {
    Source::read(Path::new(env!("CARGO_MANIFEST_DIR")))
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles = this_crate().circles();
    assert!(
        circles.is_empty(),
        "move what these share into a file of its own:\n\n{}",
        circles.join("\n\n")
    );
}

#[test]
fn imports_point_down_the_layers() {
    let violations = this_crate().layer_violations();
    assert!(
        violations.is_empty(),
        "these contradict the layers in docs/internals/design.md:\n{}",
        violations.join("\n")
    );
}

/// The violations in a small, valid crate once `code` has been added to its `file`.
fn findings_with(file: &str, code: &str) -> Vec<String> {
    let scratch = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("docs/internals/design.md", "\n## Layers\n```text\n high  calls\n low   serves\n```"),
        ("src/lib.rs", "mod high; mod low; #[cfg(test)] mod trial; pub use high::High;"),
        ("src/trial.rs", "use crate::High;"),
        ("src/high.rs", "use crate::low::Leaf; pub struct High(Leaf);"),
        ("src/low/mod.rs", "mod leaf; mod user; pub use {leaf::Leaf, user::User}; struct Own;"),
        ("src/low/leaf.rs", "pub(in crate::low) struct Leaf;"),
        ("src/low/user.rs", "use super::{Leaf, Own}; pub struct User(Leaf, Own);"),
    ] {
        let path = scratch.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, [text, if name == file { code } else { "" }].join("\n")).unwrap();
    }
    let source = Source::read(scratch.path());
    [source.circles(), source.layer_violations()].concat()
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let circle = "src/low/leaf.rs imports src/low/user.rs\nsrc/low/user.rs imports src/low/leaf.rs";
    for code in [
        "use super::user::User;",
        "use crate::low::{self, User as Other};",
        "use super::user::*;",
        "use crate::low as here; fn f() { let _ = vec![0 as here::User]; }",
        "mod inner { fn f(_: super::super::User) {} }",
    ] {
        assert_eq!(findings_with("src/low/leaf.rs", code), [circle], "{code}");
    }
    let circle = "src/low/mod.rs imports src/low/user.rs\nsrc/low/user.rs imports src/low/mod.rs";
    assert_eq!(findings_with("src/low/mod.rs", "fn f(_: User) {}"), [circle]);
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for code in ["use crate::high::High;", "pub use crate::High;", "fn f(_: crate::High) {}"] {
        let findings = findings_with("src/low/user.rs", code);
        assert_eq!(findings, ["src/low/user.rs imports from high"], "{code}");
    }
    assert_eq!(findings_with("src/lib.rs", "mod new {}"), ["the module new is not a layer"]);
}

#[test]
fn comments_strings_and_tests_import_nothing() {
    let code = r#"/// [`crate::High`]
        const TEXT: &str = "use super::User;"; // use super::User;
        #[cfg(test)] mod tests { use crate::High; }"#;
    assert_eq!(findings_with("src/low/leaf.rs", code), [""; 0]);
}
