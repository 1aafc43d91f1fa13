//! The text files that are compiled in.

use flate2::bufread::DeflateDecoder;

/// Undoes what `build.rs` has compressed.
pub fn text(compressed: &[u8]) -> Option<String> {
    std::io::read_to_string(DeflateDecoder::new(compressed)).ok()
}
