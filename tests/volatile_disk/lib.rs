//! Loaded with `LD_PRELOAD`, this records what a disk would still have after a power cut, and cuts
//! the power by killing the process at a chosen operation.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `DISK_ROOT` | The folder to watch |
//! | `DISK_RECORD` | Where the record goes |
//! | `DISK_CUT` | `write`, `sync` or `unlink`, a space, and how many of those steps to let pass |
//! | `DISK_IGNORE` | Syncs of paths that end like this have no effect |
//!
//! In the record, `synced/<inode>` is a file's content at its last sync, and `live/<inode>` is the
//! file itself, even once it has been deleted. `folders/<inode>` lists a folder at its last sync, with
//! a line of inode and name for each entry. `cut` has the time of the cut, in microseconds.
#![allow(unsafe_code, clippy::unwrap_used, clippy::missing_safety_doc)]

use std::cell::Cell;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::time::UNIX_EPOCH;

struct Disk {
    root: PathBuf,
    record: PathBuf,
    ignored: Option<String>,
    cut_on: String,
    /// Also makes operations take turns.
    steps_left: Mutex<u64>,
}

static DISK: OnceLock<Disk> = OnceLock::new();

thread_local! {
    /// Keeping the record takes writes of its own.
    static RECORDING: Cell<bool> = const { Cell::new(false) };
}

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

extern "C" fn on_load() {
    let setting = |name| std::env::var(name).ok();
    let cut = setting("DISK_CUT").unwrap();
    let (cut_on, steps) = cut.split_once(' ').unwrap();
    let disk = Disk {
        root: fs::canonicalize(setting("DISK_ROOT").unwrap()).unwrap(),
        record: setting("DISK_RECORD").unwrap().into(),
        ignored: setting("DISK_IGNORE"),
        cut_on: cut_on.into(),
        steps_left: Mutex::new(steps.parse().unwrap()),
    };
    for part in ["synced", "live", "folders"] {
        fs::create_dir_all(disk.record.join(part)).unwrap();
    }
    disk.persist_tree(&disk.root);
    let _ = DISK.set(disk);
}

impl Disk {
    fn persist_tree(&self, path: &Path) {
        self.persist(path);
        for entry in fs::read_dir(path).into_iter().flatten().map(Result::unwrap) {
            if !entry.file_type().unwrap().is_symlink() {
                self.persist_tree(&entry.path());
            }
        }
    }

    fn persist(&self, path: &Path) {
        let (part, content) = match fs::read_dir(path) {
            Ok(entries) => {
                let line = |entry: fs::DirEntry| {
                    Some(format!("{} {}\n", self.pin(&entry.path())?, entry.file_name().display()))
                };
                ("folders", entries.flatten().filter_map(line).collect::<String>().into_bytes())
            }
            Err(_) => ("synced", fs::read(path).unwrap_or_default()),
        };
        let (Some(inode), partial) = (self.pin(path), self.record.join("partial")) else { return };
        fs::write(&partial, content).unwrap();
        fs::rename(partial, self.record.join(format!("{part}/{inode}"))).unwrap();
    }

    /// The link keeps a deleted file's content, and keeps its inode from being used again.
    fn pin(&self, path: &Path) -> Option<u64> {
        let inode = fs::symlink_metadata(path).ok()?.ino();
        let _ = fs::hard_link(path, self.record.join(format!("live/{inode}")));
        Some(inode)
    }

    fn step(&self, kind: &str, steps_left: &mut u64) {
        if kind != self.cut_on {
            return;
        }
        if *steps_left == 0 {
            let now = UNIX_EPOCH.elapsed().unwrap().as_micros();
            fs::write(self.record.join("cut"), now.to_string()).unwrap();
            // SAFETY: this only sends a signal.
            unsafe { libc::kill(libc::getpid(), libc::SIGKILL) };
            loop {
                std::thread::park();
            }
        }
        *steps_left -= 1;
    }
}

/// Runs an operation. If it is on a watched path, the power can fail just before it and just after.
fn operate<T>(kind: &str, path: impl FnOnce() -> Option<PathBuf>, run: impl FnOnce() -> T) -> T {
    let Some(disk) = DISK.get().filter(|_| !RECORDING.get()) else { return run() };
    let Some(path) = path().filter(|path| path.starts_with(&disk.root)) else { return run() };
    let steps_left = &mut *disk.steps_left.lock().unwrap();
    RECORDING.set(true);
    disk.step(kind, steps_left);
    let is_ignored = |end: &String| path.to_string_lossy().ends_with(end);
    if kind == "sync" && !disk.ignored.as_ref().is_some_and(is_ignored) {
        disk.persist(&path);
    }
    let result = run();
    disk.step(kind, steps_left);
    RECORDING.set(false);
    result
}

fn path_of(fd: c_int) -> Option<PathBuf> {
    fs::read_link(format!("/proc/self/fd/{fd}")).ok()
}

/// The record stands in for the real sync, which would only slow the test.
#[unsafe(no_mangle)]
pub extern "C" fn fsync(fd: c_int) -> c_int {
    operate("sync", || path_of(fd), || 0)
}

#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(fd: c_int) -> c_int {
    fsync(fd)
}

// SAFETY, for all below: each passes its caller's arguments to the system call of the same name.

#[unsafe(no_mangle)]
pub unsafe extern "C" fn write(fd: c_int, bytes: *const c_void, length: usize) -> isize {
    let run = || unsafe { libc::syscall(libc::SYS_write, fd, bytes, length) };
    operate("write", || path_of(fd), run) as isize
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pwrite64(
    fd: c_int,
    bytes: *const c_void,
    length: usize,
    at: i64,
) -> isize {
    let run = || unsafe { libc::syscall(libc::SYS_pwrite64, fd, bytes, length, at) };
    operate("write", || path_of(fd), run) as isize
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn unlink(path: *const c_char) -> c_int {
    let name = OsStr::from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes());
    let run = || unsafe { libc::syscall(libc::SYS_unlinkat, libc::AT_FDCWD, path, 0) };
    operate("unlink", || fs::canonicalize(name).ok(), run) as c_int
}
