//! Reading a resource's URI in every way that a server might.

use percent_encoding::percent_decode_str;

/// Servers decode and resolve in either order, and some sit behind another that has done one of them.
const STEPS_MAX: usize = 3;

/// In lower case, beginning with the URI as it is written.
pub fn readings(uri: &str) -> Vec<String> {
    let mut all = vec![uri.to_lowercase()];
    let mut newest = 0;
    for _ in 0..STEPS_MAX {
        let known = all.len();
        for position in newest..known {
            for reading in [decode, parse, resolve].map(|step| step(&all[position])) {
                if !all.contains(&reading) {
                    all.push(reading);
                }
            }
        }
        newest = known;
    }
    all
}

fn decode(uri: &str) -> String {
    percent_decode_str(uri).decode_utf8_lossy().to_lowercase()
}

fn parse(uri: &str) -> String {
    url::Url::parse(uri).map_or(uri.into(), |url| url.as_str().to_lowercase())
}

/// As a file system would, to which `#` and `?` are letters, and two slashes are one.
fn resolve(uri: &str) -> String {
    let Some((scheme, rest)) = uri.trim().split_once("://") else { return uri.trim().into() };
    let (host, path) = rest.split_once(['/', '\\']).unwrap_or((rest, ""));
    let mut kept = Vec::new();
    for segment in path.split(['/', '\\']) {
        match segment {
            "" | "." => {}
            ".." => drop(kept.pop()),
            name => kept.push(name),
        }
    }
    format!("{scheme}://{host}/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_spelling_of_a_resource_has_its_plain_reading() {
        for uri in [
            "demo://resource/%23/../static/a.md",
            "demo://resource/%3F/../static/a.md",
            "demo://resource/#/../static/a.md",
            "demo://resource/x/%2e%2E/%73tatic/a.md",
            "demo://resource/x%2F..%2Fstatic/a.md",
            "demo://resource//./static\\a.md",
            " DEMO://resource/sta\ttic/a.md",
        ] {
            assert!(super::readings(uri).contains(&"demo://resource/static/a.md".into()), "{uri}");
        }
    }
}
