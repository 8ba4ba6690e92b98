//! The source's imports, checked against the tree in `docs/architecture.md`.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const UNSAFE_FOLDER: &str = "base/sys/";
const LOOSE_FILES_MAX: usize = 3;

/// The modules in the manual's tree, from the top.
fn documented_modules() -> Vec<String> {
    let manual = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let tree = manual.split_once("\n## Layers\n").unwrap().1.split("```").nth(1).unwrap();
    let names = tree.lines().filter_map(|line| line.split(['├', '└']).nth(1)?.split(' ').nth(1));
    names.map(|name| name.trim_end_matches('/').trim_end_matches(".rs").to_owned()).collect()
}

/// Every Rust file under `folder`, by its path below `src/`, without its comments.
fn sources(folder: PathBuf) -> Vec<(String, String)> {
    let read = |path: PathBuf| {
        if path.is_dir() {
            return sources(path);
        }
        let name = path.strip_prefix(Path::new(ROOT).join("src")).unwrap().display().to_string();
        let text =
            if name.ends_with(".rs") { fs::read_to_string(&path).unwrap() } else { return vec![] };
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        vec![(name, code.collect::<Vec<_>>().join("\n"))]
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The top-level modules that a file names, by `crate::` or by enough of `super::` to reach the root.
fn imports<'a>(file: &str, code: &'a str) -> Vec<&'a str> {
    let depth = file.trim_end_matches("/mod.rs").split('/').count();
    let by_super = "super::".repeat(depth);
    // Within a test module, `super::` starts one level lower.
    let outside_tests = code.split("#[cfg(test)]\nmod ").next().unwrap();
    let paths = code.split("crate::").skip(1).chain(outside_tests.split(&by_super).skip(1));
    let names = |path: &'a str| match path.strip_prefix('{') {
        None => vec![first_word(path)],
        Some(group) => {
            let mut nesting = 0;
            let splits = |c| {
                nesting += i32::from(c == '{') - i32::from(c == '}');
                c == ',' && nesting == 0
            };
            group.split(';').next().unwrap().split(splits).map(first_word).collect()
        }
    };
    paths.flat_map(names).filter(|name| !name.is_empty()).collect()
}

fn breaches(modules: &[String], sources: &[(String, String)]) -> Vec<String> {
    let rank = |name: &str| modules.iter().position(|module| module == name);
    let mut found = Vec::new();
    for (file, code) in sources.iter().filter(|(file, _)| file != "lib.rs" && file != "main.rs") {
        let Some(own) = rank(first_word(file)) else {
            found.push(format!("{file} is in no module of the tree"));
            continue;
        };
        let upward = imports(file, code).into_iter().filter(|name| rank(name) < Some(own));
        found.extend(upward.map(|name| format!("{file} imports `{name}`, which is not below it")));
        if code.contains("unsafe_code") && !file.starts_with(UNSAFE_FOLDER) {
            found.push(format!("{file} allows unsafe code outside {UNSAFE_FOLDER}"));
        }
    }
    found
}

#[test]
fn imports_go_only_down_the_documented_tree() {
    let (modules, sources) = (documented_modules(), sources(Path::new(ROOT).join("src")));
    let found = breaches(&modules, &sources);
    assert!(found.is_empty(), "{}", found.join("\n"));
    for module in &modules {
        assert!(sources.iter().any(|(file, _)| first_word(file) == module), "no module {module}");
    }
    let loose: Vec<_> = sources.iter().map(|it| &it.0).filter(|file| !file.contains('/')).collect();
    assert!(loose.len() <= LOOSE_FILES_MAX, "too many files beside lib.rs: {loose:?}");
}

#[test]
fn the_import_check_names_a_breach_however_it_is_spelt() {
    let modules = ["proxy", "store", "base"].map(String::from);
    let check = |file: &str, code: &str| breaches(&modules, &[(file.into(), code.into())]);
    for (file, code) in [
        ("store/mod.rs", "use crate::proxy::Call;"),
        ("store/mod.rs", "use super::proxy;"),
        ("store/sql.rs", "use crate::{base::{a, b}, proxy};"),
        ("store/sql.rs", "fn f() { super::super::proxy::g() }"),
    ] {
        assert_eq!(check(file, code), [format!("{file} imports `proxy`, which is not below it")]);
    }
    assert!(check("store/sql.rs", "use super::Store; use crate::base::{a, proxy};").is_empty());
    assert_eq!(check("extra/mod.rs", "").len(), 1);
    assert_eq!(check("store/mod.rs", "#![allow(unsafe_code)]").len(), 1);
}
