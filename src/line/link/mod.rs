//! Bytes to and from a serial port or a network device.

mod borrowed;
mod direction;
#[cfg(test)]
pub mod fake;
mod interface;
mod read_only;
mod serial;
mod serial_port;
mod tcp;
mod timer;
mod udp;

use std::io;
use std::time::Instant;

pub use borrowed::{BorrowedLink, Loan, LoanRefusal};
pub use interface::Link;
pub use read_only::{Input, ReadOnlyLink};
use serial::SerialLink;
use tcp::TcpLink;
pub use tcp::gather_replies;
use udp::UdpLink;

use super::port::{Port, Transport};
use super::serial_format::SerialSetting;
use super::settings::LineSettings;
use crate::modbus::Request;

/// The link that a port's name calls for.
pub enum AnyLink {
    Serial(SerialLink),
    Tcp(TcpLink),
    Udp(UdpLink),
    Borrowed(BorrowedLink),
    #[cfg(test)]
    Fake(fake::FakeLink),
}

impl AnyLink {
    pub fn to(settings: &LineSettings) -> Self {
        #[cfg(test)]
        if let Some(link) = fake::installed(&settings.id) {
            return Self::Fake(link);
        }
        match settings.port.clone() {
            Port::Serial(path) => Self::Serial(SerialLink::new(path, settings.clone())),
            Port::Network { transport: Transport::Tcp, host, port, .. } => Self::Tcp(TcpLink::new(host, port)),
            Port::Network { transport: Transport::Udp, framing, host, port } => {
                Self::Udp(UdpLink::new(host, port, framing.is_serial()))
            }
        }
    }
}

macro_rules! either {
    ($any:ident, $link:ident => $call:expr) => {
        match $any {
            AnyLink::Serial($link) => $call,
            AnyLink::Tcp($link) => $call,
            AnyLink::Udp($link) => $call,
            AnyLink::Borrowed($link) => $call,
            #[cfg(test)]
            AnyLink::Fake($link) => $call,
        }
    };
}

impl Link for AnyLink {
    async fn open(&mut self) -> Result<(), String> {
        either!(self, link => link.open().await)
    }

    fn close(&mut self) {
        either!(self, link => link.close());
    }

    async fn await_turn(&mut self, unit: u8, request: &Request) -> Result<(), String> {
        either!(self, link => link.await_turn(unit, request).await)
    }

    fn set(&mut self, setting: SerialSetting) -> io::Result<()> {
        either!(self, link => link.set(setting))
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        either!(self, link => link.send(frame))
    }

    fn send_read(&mut self, frame: &[u8]) -> io::Result<()> {
        either!(self, link => link.send_read(frame))
    }

    fn held_back_until(&self) -> Option<Instant> {
        either!(self, link => link.held_back_until())
    }

    fn take(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        either!(self, link => link.take(buffer))
    }

    async fn wait(&mut self, earliest: Instant, deadline: Instant) -> io::Result<()> {
        either!(self, link => link.wait(earliest, deadline).await)
    }

    fn rest(&mut self) {
        either!(self, link => link.rest());
    }

    async fn pause(&mut self, until: Instant) -> io::Result<()> {
        either!(self, link => link.pause(until).await)
    }
}
