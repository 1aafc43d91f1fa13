//! The files that other bridges keep in the same state folder. Nothing here changes them, and everything blocks.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::file::{Envelope, VERSION};
use super::{StateDir, disk};
use crate::document::Id;

/// A file called `<bridge>.<kind>.<name>.json`, or `<bridge>.<kind>.json` with an empty name.
pub struct OtherFile {
    pub bridge: Id,
    pub name: String,
    pub path: PathBuf,
}

impl OtherFile {
    /// `None` if it is damaged, or of a newer format.
    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        let envelope: Envelope<T> = serde_json::from_slice(&disk::read(&self.path).ok()?).ok()?;
        (envelope.version <= VERSION).then_some(envelope.data)
    }
}

/// The files of one kind that belong to any bridge but `own`, sorted by name.
pub fn files(folder: &Path, own: &Id, kind: &str) -> io::Result<Vec<OtherFile>> {
    let parse = |path: PathBuf| {
        let (bridge, rest) = path.file_name()?.to_str()?.split_once('.')?;
        let name = rest.strip_prefix(kind)?.strip_suffix(".json")?;
        let name = if name.is_empty() { name } else { name.strip_prefix('.')? }.to_owned();
        Some(OtherFile { bridge: Id::new(bridge).ok().filter(|bridge| bridge != own)?, name, path })
    };
    let mut files: Vec<OtherFile> = fs::read_dir(folder)?.flatten().filter_map(|entry| parse(entry.path())).collect();
    files.sort_unstable_by(|one, other| one.path.cmp(&other.path));
    Ok(files)
}

/// Asking takes the bridge's lock for an instant.
pub fn is_running(folder: &Path, bridge: &Id) -> bool {
    let lock = File::open(folder.join(format!("{bridge}.lock")));
    lock.is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// The shares of the other bridges that are not running, and whose file of this kind holds something wanted.
pub fn open_stopped<T: DeserializeOwned>(own: &StateDir, kind: &str, is_wanted: impl Fn(&T) -> bool) -> Vec<StateDir> {
    let files = files(&own.folder, &own.bridge, kind).unwrap_or_default();
    let wanted = files.iter().filter(|file| file.read().is_some_and(|value| is_wanted(&value)));
    wanted.filter_map(|file| StateDir::open(&own.folder, &file.bridge).ok()).collect()
}
