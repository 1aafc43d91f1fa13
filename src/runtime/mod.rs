//! The clock, locks, stopping, sockets, memory, built-in files and the recent log: what many need, and none owns.

pub mod clock;
pub mod embedded;
pub mod http;
pub mod listener;
pub mod lock;
pub mod memory;
pub mod recent_log;
pub mod stop;
