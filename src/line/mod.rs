//! One exchange at a time on a port. A `Query` goes to the `Master`, which waits for silence, sends it through a `Link`,
//! and gives back the one reply that belongs to it, or a `Failure`. Nothing here knows what a meter is.

mod failure;
mod hang_ups;
mod late_replies;
pub mod link;
mod master;
mod port;
mod query;
mod repeated_replies;
mod serial_format;
mod settings;
mod stray_bytes;
mod trace;

pub use failure::Failure;
pub use master::{LONGEST_LOAN, Master};
pub use port::{Port, Transport, windows_port_advice};
pub use query::{Answer, Query};
pub use serial_format::{SerialFormat, SerialSetting};
pub use settings::{DirectionControl, LineSettings, Mode, ONLY_LISTENS, SerialFraming};
pub use trace::{Exchange, Trace};
