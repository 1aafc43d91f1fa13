//! The forms that answers take.

use std::sync::Arc;

use axum::body::Bytes;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub const JSON: &str = "application/json";
/// So many large answers may be in the making, or on their way to slow clients.
const LARGE_ANSWERS: usize = 4;

/// Laid out like the result of a command that failed.
#[derive(Debug)]
pub struct Error {
    pub status: StatusCode,
    pub code: &'static str,
    error: String,
}

impl Error {
    pub fn new(status: StatusCode, code: &'static str, error: impl Into<String>) -> Self {
        Self { status, code, error: error.into() }
    }

    pub fn busy() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "busy", "the bridge is busy; try again")
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        let body = axum::Json(json!({ "ok": false, "code": self.code, "error": self.error }));
        (self.status, challenge, body).into_response()
    }
}

/// Makes the answers that grow with the number of devices, on a thread where no bus waits for them.
pub struct Press(Arc<Semaphore>);

struct Printed {
    text: String,
    _place: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Printed {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

impl Press {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(LARGE_ANSWERS)))
    }

    pub async fn print(
        &self,
        content_type: &'static str,
        make: impl FnOnce() -> String + Send + 'static,
    ) -> Result<Response, Error> {
        let _place = self.0.clone().acquire_owned().await.map_err(|_| Error::busy())?;
        let printed = tokio::task::spawn_blocking(|| Printed { text: make(), _place }).await;
        let body = Bytes::from_owner(printed.map_err(|_| Error::busy())?);
        Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
    }
}
