//! Tells the owner, once, about traffic that is not ours.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::late_replies::LateReplies;
use crate::document::Id;
use crate::modbus::Hex;
use crate::modbus::OtherTraffic;

/// This many frames that we did not ask for, each within `FORGET_AFTER` of the last, suggest a second master.
const PERSISTENT: u32 = 5;
const FORGET_AFTER: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
pub struct StrayByteLog {
    told_of_strays: bool,
    foreign_frames: u32,
    last_foreign: Option<Instant>,
}

impl StrayByteLog {
    pub fn note(&mut self, bus: &Id, other: &OtherTraffic, late_replies: &LateReplies, now: Instant) {
        if !other.stray.is_empty() && !std::mem::replace(&mut self.told_of_strays, true) {
            let bytes = Hex(other.stray.get(..32).unwrap_or(&other.stray));
            warn!(
                "bus {bus}: ignoring stray bytes ({bytes}); \
                 check the line's bias and termination, or turn off the gateway's greeting and keep-alive"
            );
        }
        if self.last_foreign.take_if(|last| now.saturating_duration_since(*last) > FORGET_AFTER).is_some()
            && std::mem::take(&mut self.foreign_frames) >= PERSISTENT
        {
            info!("bus {bus}: the other traffic has stopped");
        }
        for (unit, _) in other.frames.iter().filter(|(unit, _)| !late_replies.may_come_from(*unit)) {
            (self.foreign_frames, self.last_foreign) = (self.foreign_frames.saturating_add(1), Some(now));
            if self.foreign_frames == PERSISTENT {
                warn!(
                    "bus {bus}: frames that we did not ask for (unit {unit}); another master may be on the line: remove it"
                );
            }
        }
    }
}
