//! Profiles and certificates that the page stores beside the config. An upload never replaces a file.

use std::fs;
use std::path::Path;

use crate::config::files::read_text;
use crate::config::store::{ConfigStore, SaveError, write_like};
use crate::document::{Document, MAX_SIZE, Report};
use crate::meter::profile::Profile;

const CERTIFICATES: [&str; 4] = ["pem", "crt", "cer", "key"];
/// With this many files in the folder, no more are taken.
const MAX_FILES: usize = 500;

#[derive(Debug)]
pub enum UploadError {
    Invalid(Report),
    Unsaved(SaveError),
}

/// Stores a file, and gives the name by which a config calls it.
pub fn store(config: &ConfigStore, name: &str, text: &str) -> Result<String, UploadError> {
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n");
    let (stem, extension) = safe_name(name);
    check(&format!("{stem}.{extension}"), &extension, &text).map_err(UploadError::Invalid)?;
    for number in 1..=MAX_FILES {
        let name = if number == 1 { format!("{stem}.{extension}") } else { format!("{stem}-{number}.{extension}") };
        let path = config.folder().join(&name);
        if path.file_name() == config.path.file_name() {
            continue;
        }
        if path.symlink_metadata().is_err() {
            write(&path, &text, config).map_err(UploadError::Unsaved)?;
        } else if path.is_symlink() || read_text(&path).ok().as_ref() != Some(&text) {
            continue;
        }
        return Ok(format!("./{name}"));
    }
    Err(UploadError::Unsaved(too_many(config)))
}

/// The stem and the extension, without any folder or odd character.
fn safe_name(name: &str) -> (String, String) {
    let file = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let (stem, extension) = file.rsplit_once('.').unwrap_or((file, ""));
    let safe = |text: &str| -> String {
        text.chars().take(60).map(|c| if c.is_alphanumeric() || c == '_' { c } else { '-' }).collect()
    };
    let stem = Some(safe(stem).trim_matches('-').to_owned()).filter(|stem| !stem.is_empty());
    (stem.unwrap_or_else(|| "upload".into()), safe(extension).to_lowercase())
}

fn check(name: &str, extension: &str, text: &str) -> Result<(), Report> {
    let refuse = |message: &str| Err(Report::plain(name, message));
    match extension {
        _ if text.len() > MAX_SIZE => refuse(&format!("it is larger than the limit of {} MiB", MAX_SIZE >> 20)),
        "toml" => Profile::new(Document::new(name, text)).map(drop),
        _ if !CERTIFICATES.contains(&extension) => {
            refuse("expected a profile (.toml), or a certificate or key (.pem, .crt, .cer, .key)")
        }
        _ if !text.contains("-----BEGIN ") => {
            refuse("expected the PEM format, which is text that begins with -----BEGIN")
        }
        _ => Ok(()),
    }
}

fn too_many(config: &ConfigStore) -> SaveError {
    SaveError::Storage(format!("{} has {MAX_FILES} files already, so remove some", config.folder().display()))
}

fn write(path: &Path, text: &str, config: &ConfigStore) -> Result<(), SaveError> {
    if fs::read_dir(config.folder()).is_ok_and(|files| files.take(MAX_FILES).count() == MAX_FILES) {
        return Err(too_many(config));
    }
    // A private key must not become as readable as the config may be.
    let model = if text.contains("PRIVATE KEY") { Path::new("") } else { &config.path };
    let draft = path.with_added_extension("new");
    let written = fs::create_dir_all(config.folder())
        .and_then(|()| write_like(&draft, text.as_bytes(), model))
        .and_then(|()| fs::rename(&draft, path));
    written.map_err(|error| {
        let _ = fs::remove_file(&draft);
        SaveError::storage(path, &error)
    })
}

/// The profiles beside the config, with the names by which it would call them.
pub fn own_profiles(config: &ConfigStore) -> Vec<(String, Profile)> {
    let files = fs::read_dir(config.folder()).into_iter().flatten().flatten().take(MAX_FILES);
    let mut names: Vec<String> = files.filter_map(|file| Some(format!("./{}", file.file_name().to_str()?))).collect();
    names.sort_unstable();
    let load = |name: String| {
        super::paths::check_profile_path(&name, config).ok()?;
        let profile = crate::config::files::load_profile(&name, config.folder()).ok()?.ok()?;
        Some((name, profile))
    };
    names.into_iter().filter_map(load).collect()
}
