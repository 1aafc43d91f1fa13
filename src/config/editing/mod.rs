//! Changes to the config that come from the page. Its user must not learn a stored secret, or send one elsewhere.
//!
//! The page only ever gets the text with its `secrets` hidden. It sends back a new text, or `edits` to that one. The
//! secrets are then put back where they may stay, and `paths` sees that no file outside the config's folder is named.
//! `uploads` stores the files that come with a config, and `entries` lists a text's values, even if it is broken.

mod edits;
mod entries;
mod paths;
mod secrets;
#[cfg(test)]
mod tests;
pub mod uploads;

pub use edits::{Edit, apply as apply_edits};
use entries::Entries;
pub use paths::check_profile_path;
pub use secrets::hide as hide_secrets;

use super::source::Environment;
use super::store::ConfigStore;
use crate::document::{Key, Report};

/// What the page wants the config to be.
#[derive(Default, serde::Deserialize)]
pub struct Revision {
    /// Replaces the whole file.
    pub text: Option<String>,
    #[serde(default)]
    pub edits: Vec<Edit>,
}

impl Revision {
    /// The new text of the file, with its secrets. It has yet to be checked as a config.
    pub fn apply(&self, old: &str, store: &ConfigStore, environment: &Environment) -> Result<String, Report> {
        let text = self.text.as_ref().map_or_else(|| hide_secrets(old), |text| text.replace("\r\n", "\n"));
        let mut document = store.document(&text);
        document.table()?;
        if !self.edits.is_empty() {
            document = store.document(&edits::apply(&text, &self.edits).map_err(|problem| document.report(&problem))?);
            document.table()?;
        }
        let (old, new) = (Entries::of(old), Entries::of(document.text()));
        paths::check(&old, &new, store)
            .and_then(|()| secrets::check_outside_secrets(&old, &new, environment))
            .and_then(|()| secrets::restore(&old, &new))
            .map_err(|problem| document.report(&problem))
    }
}

/// One text value of a config that may be broken elsewhere, as the file or the environment gives it.
pub fn peek(text: &str, key: &Key, environment: &Environment) -> Option<String> {
    let in_file = || Entries::of(text).values.into_iter().find(|entry| entry.path == key.parts())?.text;
    environment.value_of(key).map(str::to_owned).or_else(in_file)
}

/// The profile files that a config names, each once.
pub fn profile_files(text: &str) -> Vec<String> {
    let mut names: Vec<String> =
        Entries::of(text).values.iter().filter_map(paths::profile_file).map(Into::into).collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// The text with each `profile` path that `new_name` knows replaced by what it gives.
pub fn rename_profile_files(text: &str, new_name: impl Fn(&str) -> Option<String>) -> String {
    let entries = Entries::of(text);
    let renamed = |entry: &entries::Entry| {
        Some((entry.span.clone(), crate::document::quoted(&new_name(paths::profile_file(entry)?)?)))
    };
    entries.replaced(entries.values.iter().filter_map(renamed).collect())
}
