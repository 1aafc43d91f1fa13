//! A link that remembers what it heard, for a scan to find the replies that came too late or too garbled to count.

use std::io;
use std::time::Instant;

use crate::line::SerialSetting;
use crate::line::link::Link;
use crate::modbus::Request;

const MAX_HEARD: usize = 2048;

pub struct RecordingLink<L> {
    link: L,
    sent: Vec<u8>,
    heard: Vec<u8>,
}

impl<L> RecordingLink<L> {
    pub fn new(link: L) -> Self {
        Self { link, sent: Vec::new(), heard: Vec::new() }
    }

    /// What has come since `forget`, without the adapter's echo of the last request.
    pub fn heard(&self) -> Vec<u8> {
        let mut heard = self.heard.clone();
        if let Some(at) = heard.windows(self.sent.len().max(1)).position(|bytes| bytes == self.sent) {
            heard.drain(at..at + self.sent.len());
        }
        heard
    }

    pub fn forget(&mut self) {
        self.heard.clear();
    }
}

impl<L: Link> Link for RecordingLink<L> {
    async fn open(&mut self) -> Result<(), String> {
        self.link.open().await
    }

    fn close(&mut self) {
        self.link.close();
    }

    async fn await_turn(&mut self, unit: u8, request: &Request) -> Result<(), String> {
        self.link.await_turn(unit, request).await
    }

    fn set(&mut self, setting: SerialSetting) -> io::Result<()> {
        self.link.set(setting)
    }

    fn send(&mut self, frame: &[u8]) -> io::Result<()> {
        frame.clone_into(&mut self.sent);
        self.link.send(frame)
    }

    fn take(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let before = buffer.len();
        let count = self.link.take(buffer)?;
        self.heard.extend(buffer.iter().skip(before).take(MAX_HEARD.saturating_sub(self.heard.len())));
        Ok(count)
    }

    async fn wait(&mut self, earliest: Instant, deadline: Instant) -> io::Result<()> {
        self.link.wait(earliest, deadline).await
    }

    fn rest(&mut self) {
        self.link.rest();
    }

    async fn pause(&mut self, until: Instant) -> io::Result<()> {
        self.link.pause(until).await
    }
}
