//! Lists the profiles in `conf/profiles/` and the page's files, so that adding one needs no change to the code. Each is
//! compressed, which takes half a megabyte off the binary.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use flate2::Compression;
use flate2::read::DeflateEncoder;

const PROFILES: &str = "conf/profiles";
const PAGE: &str = "src/web/page";

fn main() -> io::Result<()> {
    let out = env::var_os("OUT_DIR").map(PathBuf::from).ok_or(io::Error::other("OUT_DIR is not set"))?;
    fs::write(out.join("built_in_profiles.rs"), profiles()?)?;
    fs::write(out.join("page_files.rs"), page_files()?)
}

/// Each profile's name and compressed text.
fn profiles() -> io::Result<String> {
    let files = files_in(PROFILES)?;
    let mut names: Vec<&str> = files.iter().filter_map(|file| file.strip_suffix(".toml")).collect();
    names.sort_unstable();
    let entry = |name: &&str| Ok(format!("({name:?}, {}),\n", compressed(PROFILES, &format!("{name}.toml"))?));
    Ok(format!("&[\n{}]", names.iter().map(entry).collect::<io::Result<String>>()?))
}

/// Each file's path in a URL, content type and compressed text.
fn page_files() -> io::Result<String> {
    let mut entries = String::new();
    for file in files_in(PAGE)? {
        let content_type = match file.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("js") => "text/javascript; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => continue,
        };
        let path = if file == "index.html" { "/".to_owned() } else { format!("/{file}") };
        entries += &format!("({path:?}, {content_type:?}, {}),\n", compressed(PAGE, &file)?);
    }
    Ok(format!("&[\n{entries}]"))
}

/// The paths of the files in `folder` and below it, relative to it and sorted.
fn files_in(folder: &str) -> io::Result<Vec<String>> {
    println!("cargo::rerun-if-changed={folder}");
    let mut files = Vec::new();
    for entry in fs::read_dir(Path::new(folder))? {
        let entry = entry?;
        // Editors keep hidden files beside the one that is open.
        let Some(name) = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.')) else { continue };
        if entry.file_type()?.is_dir() {
            files.extend(files_in(&format!("{folder}/{name}"))?.iter().map(|file| format!("{name}/{file}")));
        } else {
            files.push(name);
        }
    }
    files.sort();
    Ok(files)
}

/// A byte string literal, for `runtime::embedded::text`.
fn compressed(folder: &str, file: &str) -> io::Result<String> {
    let path = format!("{folder}/{file}");
    let text = fs::read_to_string(&path).map_err(|error| io::Error::other(format!("{path}: {error}")))?;
    let mut bytes = Vec::new();
    DeflateEncoder::new(text.as_bytes(), Compression::best()).read_to_end(&mut bytes)?;
    Ok(format!("b\"{}\"", bytes.escape_ascii()))
}
