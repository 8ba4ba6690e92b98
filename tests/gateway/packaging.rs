//! The Debian package and its systemd unit.

use std::path::Path;
use std::process::Command;

use crate::support::*;

#[test]
fn the_package_installs_a_checked_configuration_and_a_hardened_unit() {
    let folder = tempfile::tempdir().unwrap();
    let (root, scripts) = (folder.path().join("root"), folder.path().join("scripts"));
    let built = run(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/build-deb"))
        .arg(BINARY)
        .arg(folder.path()))
    .success();
    let package = built.lines().next().unwrap();
    run(Command::new("dpkg-deb").args(["--extract", package]).arg(&root)).success();
    run(Command::new("dpkg-deb").args(["--control", package]).arg(&scripts)).success();
    for file in
        ["usr/share/man/man1/tollgate.1.gz", "usr/share/bash-completion/completions/tollgate"]
    {
        assert!(root.join(file).metadata().unwrap().len() > 100, "{file}");
    }

    let configure = || {
        run(Command::new(scripts.join("postinst")).arg("configure").env("DPKG_ROOT", &root))
            .success();
        std::fs::read_to_string(root.join("etc/tollgate/tollgate.env")).unwrap()
    };
    let secrets = configure();
    assert_eq!(secrets.trim().strip_prefix("TOLLGATE_ADMIN_TOKEN=").unwrap().len(), 64);
    assert_eq!(configure(), secrets, "an upgrade keeps the token");
    let (binary, config) = (root.join("usr/bin/tollgate"), root.join("etc/tollgate/tollgate.toml"));
    run(Command::new(&binary)
        .args(["check", "--config"])
        .arg(&config)
        .env_remove("TOLLGATE_ADMIN_TOKEN"))
    .success();
    assert!(std::fs::read_to_string(config).unwrap().contains("dir = \"/var/lib/tollgate\""));

    check_unit(&root.join("lib/systemd/system/tollgate.service"), &binary);
}

fn check_unit(unit: &Path, binary: &Path) {
    // The threshold is in tenths.
    run(Command::new("systemd-analyze")
        .args(["security", "--offline=true", "--threshold=25"])
        .arg(unit))
    .success();
    // `verify` wants the program to exist.
    let text = std::fs::read_to_string(unit)
        .unwrap()
        .replace("/usr/bin/tollgate", binary.to_str().unwrap());
    std::fs::write(unit, text).unwrap();
    let complaints =
        run(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(unit)).success();
    assert!(!complaints.contains("tollgate.service"), "{complaints}");
}
