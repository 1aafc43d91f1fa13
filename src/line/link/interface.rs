//! What the master needs from a link, and what the links share.

use std::io;
use std::time::Instant;

use crate::line::serial_format::SerialSetting;
use crate::modbus::Request;
use crate::runtime::clock;

pub(super) const READ_SIZE: usize = 512;

/// Carries bytes. Every method can be cancelled without losing a received byte.
pub trait Link {
    /// The error names the cause and the remedy.
    async fn open(&mut self) -> Result<(), String>;

    fn close(&mut self);

    /// Is told of each request before it is sent. A link that shares its port waits for its turn here.
    async fn await_turn(&mut self, _unit: u8, _request: &Request) -> Result<(), String> {
        Ok(())
    }

    /// Changes the baud rate and format of an open serial port. Other links have none of their own.
    fn set(&mut self, _setting: SerialSetting) -> io::Result<()> {
        Ok(())
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()>;

    /// As `send`, for a request that changes nothing. A link may hold it back while the bridge has other work, and
    /// then reports a failure from `take`.
    fn send_read(&mut self, frame: &[u8]) -> io::Result<()> {
        self.send(frame)
    }

    /// When the last request that was held back went out.
    fn held_back_until(&self) -> Option<Instant> {
        None
    }

    /// Appends what has arrived, without waiting, and says how much that was.
    fn take(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize>;

    /// Returns when there may be something to take, and at `deadline` at the latest. Nothing useful can come before
    /// `earliest`, so a link that would wake for every byte may sleep until then.
    async fn wait(&mut self, earliest: Instant, deadline: Instant) -> io::Result<()>;

    /// No exchange follows for now, so the link need not keep anything ready for one.
    fn rest(&mut self) {}

    async fn pause(&mut self, until: Instant) -> io::Result<()> {
        clock::sleep_until(until).await;
        Ok(())
    }
}

/// Appends the result of one non-blocking read. A read of nothing is a hang-up.
pub(super) fn take_with(buffer: &mut Vec<u8>, read: impl FnOnce(&mut [u8]) -> io::Result<usize>) -> io::Result<usize> {
    let mut bytes = [0; READ_SIZE];
    match read(&mut bytes) {
        Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the other end hung up")),
        Ok(count) => {
            buffer.extend_from_slice(bytes.get(..count).unwrap_or_default());
            Ok(count)
        }
        Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => Ok(0),
        Err(error) => Err(error),
    }
}

/// A frame is far smaller than any buffer on its way, so one that does not fit means that the link is stuck.
pub(super) fn sent_whole(frame: &[u8], written: io::Result<usize>) -> io::Result<()> {
    if written? == frame.len() { Ok(()) } else { Err(io::Error::other("it takes no more data")) }
}

pub(super) fn closed() -> io::Error {
    io::ErrorKind::NotConnected.into()
}
