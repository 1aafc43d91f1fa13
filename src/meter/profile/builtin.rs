//! The profiles that are compiled in: every file in `conf/profiles/`, as `build.rs` lists them.

use crate::runtime::embedded;

/// Each profile's name and compressed text, by name.
const BUILT_IN: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/built_in_profiles.rs"));

pub fn names() -> impl Iterator<Item = &'static str> + Clone {
    BUILT_IN.iter().map(|(name, _)| *name)
}

pub fn text(name: &str) -> Option<String> {
    BUILT_IN.iter().find(|(known, _)| *known == name).and_then(|(_, compressed)| embedded::text(compressed))
}
