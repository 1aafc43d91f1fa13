//! A value kept in a versioned JSON file, replaced whole and atomically.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::{error, info};

use super::StateError;
use crate::clock;
use crate::lock::lock;

const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u64,
    data: T,
}

pub struct StateFile<T>(Arc<Shared<T>>);

struct Shared<T> {
    /// Without a path, the value lives in memory only.
    path: Option<PathBuf>,
    value: Mutex<T>,
    /// Held while writing. It says whether the last write failed.
    failing: Mutex<bool>,
    changed: Notify,
    was_damaged: bool,
}

impl<T> Clone for StateFile<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Default> Default for StateFile<T> {
    fn default() -> Self {
        Self::new(None, T::default(), false)
    }
}

impl<T> StateFile<T> {
    fn new(path: Option<PathBuf>, value: T, was_damaged: bool) -> Self {
        let (value, failing) = (Mutex::new(value), Mutex::new(false));
        Self(Arc::new(Shared { path, value, failing, changed: Notify::new(), was_damaged }))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.0.value)
    }

    /// The file could not be read, so what it held is lost.
    pub fn was_damaged(&self) -> bool {
        self.0.was_damaged
    }

    /// Leaves the saving to `keep_saved`.
    pub fn save_soon(&self) {
        self.0.changed.notify_one();
    }
}

impl<T: Default + DeserializeOwned> StateFile<T> {
    pub(super) fn load(path: PathBuf) -> Result<Self, StateError> {
        let cause = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self::new(Some(path), T::default(), false));
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(StateError::Unusable(path, error));
            }
            Err(error) => error.to_string(),
            Ok(bytes) => {
                let head = serde_json::from_slice::<Envelope<Option<serde::de::IgnoredAny>>>(&bytes);
                if let Some(newer) = head.ok().map(|head| head.version).filter(|version| *version > VERSION) {
                    return Err(StateError::Newer(path, newer));
                }
                match serde_json::from_slice::<Envelope<T>>(&bytes) {
                    Ok(envelope) => return Ok(Self::new(Some(path), envelope.data, false)),
                    Err(error) => error.to_string(),
                }
            }
        };
        let aside = path.with_extension(format!("damaged-{}", clock::unix_millis()));
        let fate = fs::rename(&path, &aside).map_or_else(|error| error.to_string(), |()| aside.display().to_string());
        error!("{} is damaged ({cause}); going on without it; setting it aside: {fate}", path.display());
        Ok(Self::new(Some(path), T::default(), true))
    }
}

impl<T: Serialize + Send + 'static> StateFile<T> {
    /// Returns once the value is safely on disk. A failure is also logged, once.
    pub async fn save(&self) -> io::Result<()> {
        let Some(path) = self.0.path.clone() else { return Ok(()) };
        let this = self.clone();
        let save = move || {
            let mut failing = lock(&this.0.failing);
            let bytes = serde_json::to_vec(&Envelope { version: VERSION, data: &*this.lock() });
            let result = replace(&path, &bytes?);
            match (std::mem::replace(&mut *failing, result.is_err()), &result) {
                (false, Err(error)) => error!("cannot save {}: {error}; check the disk", path.display()),
                (true, Ok(())) => info!("{} can be saved again", path.display()),
                _ => {}
            }
            result
        };
        tokio::task::spawn_blocking(save).await?
    }

    /// Saves what `save_soon` asks for, in groups, and tries again after a failure.
    pub async fn keep_saved(self) {
        loop {
            self.0.changed.notified().await;
            while self.save().await.is_err() {
                tokio::time::sleep(Duration::from_secs(10)).await;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}
