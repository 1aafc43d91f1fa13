//! A reading as it is spooled and sent. It explains itself, so it outlasts the config that it was taken under.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use crate::clock::unix_millis_of;
use crate::document::Id;
use crate::meter::Reading;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    /// Rises through the uplink's spool.
    pub id: u64,
    pub device: Id,
    pub unix_millis: u64,
    pub online: bool,
    /// The `state` document.
    pub state: String,
}

/// `seq` and every point, each with its value as JSON text, so that no digit changes.
pub type Fields<'a> = IndexMap<&'a str, &'a RawValue>;

impl Sample {
    pub fn new(id: u64, reading: &Reading) -> Self {
        let (device, online) = (reading.device.id.clone(), reading.online);
        Self { id, device, unix_millis: unix_millis_of(reading.time), online, state: reading.to_json() }
    }

    /// `None` if the spool has damaged it.
    pub fn fields(&self) -> Option<Fields<'_>> {
        let mut fields: Fields = serde_json::from_str(&self.state).ok()?;
        fields.shift_remove("time");
        Some(fields)
    }

    /// Without the values that are unknown.
    pub fn known_fields(&self) -> Option<Fields<'_>> {
        let mut fields = self.fields()?;
        fields.retain(|_, value| value.get() != "null");
        Some(fields)
    }

    /// At least the number of its fields.
    pub fn weight(&self) -> u64 {
        self.state.bytes().filter(|byte| *byte == b',').count() as u64
    }
}
