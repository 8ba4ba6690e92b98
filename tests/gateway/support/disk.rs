//! What is left on a disk after a power cut, from the record that `tests/volatile_disk` keeps.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rand::RngExt;
use rand::rngs::StdRng;
use tempfile::TempDir;

use super::BINARY;

/// The record of one run of one process.
pub struct VolatileDisk {
    root: PathBuf,
    record: TempDir,
}

/// Files, or `None` for folders, by their paths below the root.
pub struct DiskImage(BTreeMap<PathBuf, Option<Vec<u8>>>);

impl VolatileDisk {
    /// Makes `command` run on it. See the library for `cut` and `ignored`.
    pub fn under(command: &mut Command, root: &Path, cut: &str, ignored: Option<&str>) -> Self {
        let library = Path::new(BINARY).with_file_name("examples/libvolatile_disk.so");
        assert!(library.exists(), "run `cargo build --example volatile_disk`, or `make test`");
        let record = tempfile::tempdir().unwrap();
        command.env("LD_PRELOAD", library).env("DISK_ROOT", root).env("DISK_CUT", cut);
        command.env("DISK_RECORD", record.path()).envs(ignored.map(|it| ("DISK_IGNORE", it)));
        Self { root: root.into(), record }
    }

    pub fn has_synced(&self, text: &str) -> bool {
        let files = fs::read_dir(self.record.path().join("synced")).unwrap().flatten();
        let mut contents = files.filter_map(|file| fs::read(file.path()).ok());
        contents.any(|bytes| memchr::memmem::find(&bytes, text.as_bytes()).is_some())
    }

    /// When the library cut the power, if it did.
    pub fn cut_at(&self) -> Option<SystemTime> {
        let micros = fs::read_to_string(self.record.path().join("cut")).ok()?.parse().ok()?;
        Some(UNIX_EPOCH + Duration::from_micros(micros))
    }

    /// All that was synced under `folder`, and by chance some of what was not. The process must be gone.
    pub fn image(&self, folder: &str, rng: &mut StdRng) -> DiskImage {
        let (mut image, luck) = (BTreeMap::new(), [0.0, 0.5, 0.5][rng.random_range(0..3)]);
        let mut folders = vec![PathBuf::new()];
        while let Some(parent) = folders.pop() {
            for (name, inode) in self.entries(&self.root.join(&parent), luck, rng) {
                let path = parent.join(&name);
                // SQLite rebuilds its shared memory, which it never syncs.
                if !path.starts_with(folder) || name.ends_with("-shm") {
                    continue;
                }
                let is_folder = self.root.join(&path).is_dir();
                let content = (!is_folder).then(|| self.content(&path, inode, luck, rng));
                folders.extend(is_folder.then(|| path.clone()));
                image.insert(path, content);
            }
        }
        DiskImage(image)
    }

    /// Each unsynced creation or deletion has reached the disk with the chance `luck`.
    fn entries(&self, folder: &Path, luck: f64, rng: &mut StdRng) -> Vec<(String, u64)> {
        let listing = self.read("folders", folder.metadata().unwrap().ino()).unwrap_or_default();
        let parse = |line: &str| {
            let (inode, name) = line.split_once(' ').unwrap();
            (name.to_owned(), inode.parse().unwrap())
        };
        let synced: BTreeSet<_> = str::from_utf8(&listing).unwrap().lines().map(parse).collect();
        let now: BTreeSet<_> = (fs::read_dir(folder).unwrap().map(Result::unwrap))
            .map(|it| (it.file_name().into_string().unwrap(), it.metadata().unwrap().ino()))
            .collect();
        let survives =
            |entry: &&_| if rng.random_bool(luck) { &now } else { &synced }.contains(*entry);
        synced.union(&now).filter(survives).cloned().collect()
    }

    /// With the chance `luck`, unsynced writes have reached the disk up to some byte.
    fn content(&self, path: &Path, inode: u64, luck: f64, rng: &mut StdRng) -> Vec<u8> {
        let synced = self.read("synced", inode).unwrap_or_default();
        if !rng.random_bool(luck) {
            return synced;
        }
        let live = self.read("live", inode).or_else(|| fs::read(self.root.join(path)).ok());
        let mut torn = live.unwrap_or_default();
        torn.truncate(rng.random_range(0..=torn.len() * 2));
        torn.extend(synced.get(torn.len()..).unwrap_or_default());
        torn
    }

    fn read(&self, part: &str, inode: u64) -> Option<Vec<u8>> {
        fs::read(self.record.path().join(format!("{part}/{inode}"))).ok()
    }
}

impl DiskImage {
    /// Replaces `folder` under `root`.
    pub fn install(&self, root: &Path, folder: &str) {
        let _ = fs::remove_dir_all(root.join(folder));
        for (path, content) in &self.0 {
            match content {
                Some(bytes) => fs::write(root.join(path), bytes).unwrap(),
                None => fs::create_dir(root.join(path)).unwrap(),
            }
        }
    }
}
