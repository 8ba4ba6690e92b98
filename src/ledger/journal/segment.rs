//! One journal file, and folding it into the store.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::base::files;
use crate::domain::record::{self, HEADER, RECORD_BYTES_MAX};
use crate::observe::metrics::{self, Unposted};
use crate::store::{Payer, Store, StoreError};

/// Bounds one transaction, and with it how long a refill can wait behind a fold.
const FOLD_BYTES_MAX: u64 = 2 * RECORD_BYTES_MAX as u64;
pub const FIRST_RECORD: u64 = HEADER.len() as u64;

pub struct Segment {
    pub name: String,
    path: PathBuf,
    file: File,
}

impl Segment {
    pub fn create(folder: &Path, name: String) -> io::Result<Self> {
        let path = folder.join(&name);
        let file = File::options().read(true).append(true).create_new(true).open(&path)?;
        let segment = Self { name, path, file };
        // The folder is synced too, or a power cut could take the whole file.
        let prepared = segment.append(HEADER).and_then(|()| segment.sync());
        match prepared.and_then(|()| files::sync_folder(folder)) {
            Ok(()) => Ok(segment),
            Err(error) => segment.delete().and(Err(error)),
        }
    }

    /// Opens a segment that another process wrote.
    pub fn open(folder: &Path, name: String) -> io::Result<Self> {
        let path = folder.join(&name);
        let segment = Self { name, file: File::open(&path)?, path };
        let header = segment.read(0, segment.size()?.min(FIRST_RECORD))?;
        // A crash can cut the header short or leave it as zeros; no record follows it then.
        if HEADER.starts_with(&header) || segment.size()? <= FIRST_RECORD {
            Ok(segment)
        } else {
            let path = segment.path.display();
            Err(io::Error::other(format!("{path} is not a journal that this version can read")))
        }
    }

    pub fn append(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.file).write_all(bytes)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    pub fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)
    }

    /// Folds one batch of the records between `from` and `end`, and returns where it stopped.
    /// That is `from` itself only if the next record is torn or there is none.
    pub fn fold(
        &self,
        store: &dyn Store,
        payer: Payer,
        from: u64,
        end: u64,
    ) -> Result<u64, StoreError> {
        let bytes = self.read(from, end.saturating_sub(from).min(FOLD_BYTES_MAX))?;
        let (charges, length) = record::decode(&bytes);
        let to = from + length as u64;
        if to > from { store.fold(payer, &self.name, from..to, &charges) } else { Ok(from) }
    }

    /// Whether the bad record at `offset` has good ones after it, which a torn tail does not.
    pub fn is_damaged_at(&self, offset: u64) -> io::Result<bool> {
        let length = self.size()?.saturating_sub(offset).min(FOLD_BYTES_MAX);
        Ok(record::has_later_record(&self.read(offset, length)?))
    }

    /// Keeps a file that is damaged at `offset` for the operator, under a name that is never folded.
    pub fn set_aside(&self, offset: u64) -> io::Result<()> {
        let kept = self.path.with_extension("damaged");
        fs::rename(&self.path, &kept)?;
        metrics::count_unposted(Unposted::Damaged, 1);
        tracing::error!(file = %kept.display(), offset, "a damaged journal was folded only in part");
        Ok(())
    }

    pub fn delete(&self) -> io::Result<()> {
        super::remove_if_present(&self.path)
    }

    fn read(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }
}
