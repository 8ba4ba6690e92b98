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

/// These still have files that import each other.
const FOLDERS_WITH_CIRCLES: [&str; 3] = ["auth", "protocols/metering", "store/sql"];

/// For each file or folder directly in `folder`, the others there that it imports. A name that the
/// folder's `mod.rs` exports counts as the file that it comes from.
fn imports_within(folder: &str, sources: &[(String, String)]) -> Vec<(String, String)> {
    let inside = |file: &str| Some(file.strip_prefix(folder)?.strip_prefix('/')?.to_owned());
    let files: Vec<_> =
        sources.iter().filter_map(|(file, code)| Some((inside(file)?, code))).collect();
    let root = files.iter().find(|(file, _)| file == "mod.rs").map_or("", |(_, code)| code);
    let is_part = |name: &str| files.iter().any(|(file, _)| first_word(file) == name);
    let home = |name: &str| {
        let has_name = |path: &&str| {
            path.split(|c: char| !c.is_alphanumeric() && c != '_').any(|it| it == name)
        };
        let mut paths = root.split("use ").skip(1).filter_map(|rest| rest.split(';').next());
        let exporter = paths.find(has_name).map(first_word);
        [Some(name), exporter].into_iter().flatten().find(|it| is_part(it)).map(str::to_owned)
    };
    let absolute = format!("crate::{}::", folder.replace('/', "::"));
    let mut found = Vec::new();
    for (file, code) in files.iter().filter(|(file, _)| !["mod.rs", "tests.rs"].contains(&&**file))
    {
        // The code is read as if `folder` were the crate's root.
        let code = code.split("#[cfg(test)]\nmod ").next().unwrap().replace(&absolute, "\0");
        let too_far = "super::".repeat(file.trim_end_matches("/mod.rs").split('/').count() + 1);
        let code = code.replace("crate::", "").replace(&too_far, "").replace('\0', "crate::");
        let others =
            imports(file, &code).into_iter().filter_map(home).filter(|it| it != first_word(file));
        found.extend(others.map(|other| (first_word(file).to_owned(), other)));
    }
    found
}

/// What is left once the imports that lead nowhere have been taken away.
fn circles(mut imports: Vec<(String, String)>) -> Vec<(String, String)> {
    while let Some(end) =
        imports.iter().position(|(_, to)| imports.iter().all(|(from, _)| from != to))
    {
        imports.remove(end);
    }
    imports
}

#[test]
fn the_folders_of_the_proxy_import_only_those_below_them() {
    let manual = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let tree = manual.split_once("```text\nproxy/\n").unwrap().1.split("```").next().unwrap();
    let folders: Vec<_> =
        tree.lines().map(|line| first_word(line.split(' ').nth(1).unwrap())).collect();
    let rank = |name: &str| folders.iter().position(|it| *it == name).expect(name);
    let found = imports_within("proxy", &sources(Path::new(ROOT).join("src")));
    assert!(found.contains(&("relay".into(), "hooks".into())));
    for (from, to) in found {
        assert!(rank(&from) < rank(&to), "proxy/{from} imports `{to}`, which is not below it");
    }
}

#[test]
fn the_files_of_a_folder_import_each_other_in_no_circle() {
    let sources = sources(Path::new(ROOT).join("src"));
    for folder in sources.iter().filter_map(|(file, _)| file.strip_suffix("/mod.rs")) {
        let found = circles(imports_within(folder, &sources));
        assert_eq!(
            !found.is_empty(),
            FOLDERS_WITH_CIRCLES.contains(&folder),
            "{folder}: {found:?}"
        );
    }
}
