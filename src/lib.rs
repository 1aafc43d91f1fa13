//! meterbridge connects Modbus power meters to MQTT. `docs/development.md` maps the modules.
//! It is a library only so that the fuzz targets can link to it, and promises no API.

mod bus;
mod cli;
mod clock;
mod config;
mod document;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod listener;
mod lock;
mod meter;
mod modbus;
mod sim;
mod state;
mod stop;
#[cfg(test)]
mod testing;
mod uplink;
mod web;

#[doc(hidden)]
pub use cli::main;
