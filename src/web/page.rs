//! The page's files, compiled in. They are the same for every bridge, and hold no data.

use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};

use super::response::Error;
use crate::runtime::embedded;

/// Path, content type and compressed text of each file in `page/`, as `build.rs` lists them.
const FILES: &[(&str, &str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/page_files.rs"));

pub fn has(path: &str) -> bool {
    FILES.iter().any(|(own, ..)| *own == path)
}

pub async fn serve(uri: Uri) -> Result<Response, Error> {
    let file = FILES.iter().find(|(path, ..)| *path == uri.path());
    let file = file.and_then(|(_, content_type, compressed)| Some((*content_type, embedded::text(compressed)?)));
    let (content_type, text) = file.ok_or_else(|| Error::new(StatusCode::NOT_FOUND, "not_found", "no such path"))?;
    Ok(([(header::CONTENT_TYPE, content_type)], text).into_response())
}
