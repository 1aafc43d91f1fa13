//! The meters on one line, and what the line carries back for a request. Free of I/O.

use std::time::Duration;

use super::faults::{Fault, Faults};
use super::meter::Meter;
use crate::modbus::Framing;
use crate::modbus::{BROADCAST, Exception, Reply, ascii, rtu, server, tcp};

/// What a fault does to the connection after an exchange.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ConnectionFate {
    #[default]
    None,
    Mute,
    HangUp,
}

/// What comes back on the line for one request.
#[derive(Debug, Default)]
pub struct Response {
    /// Bytes, each run with the time at which its first byte starts. They follow at the line's pace.
    pub pieces: Vec<(Duration, Vec<u8>)>,
    pub aftermath: ConnectionFate,
}

/// A simulated RS-485 line or gateway, with its meters.
pub struct Line {
    pub meters: Vec<Meter>,
    pub faults: Faults,
    pub framing: Framing,
    /// The time that one byte takes. Zero means no delay.
    pub character: Duration,
    /// A gateway ignores requests for so long after it accepts a connection.
    pub warm_up: Duration,
    /// Requests that began inside the silence after a frame, and were ignored as real meters ignore them.
    pub too_soon: u64,
    quiet_from: Duration,
    ready_from: Duration,
}

impl Line {
    pub fn new(meters: Vec<Meter>, framing: Framing, character: Duration) -> Self {
        let (faults, zero) = (Faults::new(Vec::new(), 0), Duration::ZERO);
        Self { meters, faults, framing, character, warm_up: zero, too_soon: 0, quiet_from: zero, ready_from: zero }
    }

    /// The bytes that a gateway sends when a client connects, if any.
    pub fn accept(&mut self, time: Duration) -> Vec<u8> {
        self.ready_from = time + self.warm_up;
        if self.faults.is_possible(Fault::Chatter) { vec![0x02, 0x00, 0x00, 0xAA, 0xBB, 0xCC] } else { Vec::new() }
    }

    /// `time` is when the request's first byte starts.
    pub fn respond(&mut self, frame: &[u8], time: Duration) -> Response {
        let mut response = Response::default();
        if self.faults.strikes(Fault::HangUp) {
            response.aftermath = ConnectionFate::HangUp;
        } else if self.faults.strikes(Fault::Mute) {
            response.aftermath = ConnectionFate::Mute;
        } else if time >= self.ready_from {
            if self.framing.is_serial() && self.faults.strikes(Fault::Echo) {
                response.pieces.push((time, frame.to_vec()));
            }
            self.exchange(frame, time, &mut response.pieces);
        }
        response
    }

    fn exchange(&mut self, frame: &[u8], time: Duration, pieces: &mut Vec<(Duration, Vec<u8>)>) -> Option<()> {
        let request = match self.framing {
            Framing::Rtu => {
                rtu::open(frame).map(|(unit, pdu)| tcp::Frame { transaction: 0, unit, pdu: pdu.to_vec() })?
            }
            Framing::Ascii => ascii::open(frame).map(|(unit, pdu)| tcp::Frame { transaction: 0, unit, pdu })?,
            Framing::Tcp => tcp::Frame::take(&mut frame.to_vec(), &mut Vec::new(), |_| true)?,
        };
        let (silence, idle_time) = (self.character.mul_f32(3.5), time.checked_sub(self.quiet_from));
        // While a late reply is pending the line is silent, and the device takes its next request afterwards.
        let is_too_soon =
            self.framing == Framing::Rtu && idle_time.is_some_and(|idle_time| idle_time < silence.mul_f32(0.9));
        let is_too_soon = is_too_soon && !self.quiet_from.is_zero();
        self.too_soon += u64::from(is_too_soon);
        self.quiet_from =
            self.quiet_from.max(time) + self.character * self.framing.bytes_on_line(request.pdu.len()) as u32;
        if is_too_soon || self.faults.strikes(Fault::LostRequest) {
            return None;
        }
        let (latency, pdu) = self.ask_meters(&request, time, idle_time.unwrap_or_default())?;
        let late =
            Duration::from_millis(if self.faults.strikes(Fault::Late) { self.faults.random.u64(700..1600) } else { 0 });
        let mut at = self.quiet_from + silence + latency + late;
        for (pause, bytes) in self.apply_faults(tcp::Frame { pdu, ..request }) {
            let length = self.character * bytes.len() as u32;
            pieces.push((at + pause, bytes));
            at += pause + length;
            self.quiet_from = at;
        }
        Some(())
    }

    fn ask_meters(&mut self, request: &tcp::Frame, time: Duration, idle_time: Duration) -> Option<(Duration, Vec<u8>)> {
        let mut listening = self.meters.iter_mut().filter(|meter| meter.powered && idle_time >= meter.needs_gap);
        let Some(meter) = listening.find(|meter| meter.unit == request.unit) else {
            for meter in self.meters.iter_mut().filter(|meter| meter.powered && request.unit == BROADCAST) {
                meter.answer(&request.pdu, time, None);
            }
            return None;
        };
        if self.faults.strikes(Fault::Busy) {
            return Some((meter.latency, server::answer(&request.pdu, &Reply::Refused(Exception::BUSY))));
        }
        let is_read = matches!(request.pdu.first(), Some(0x03 | 0x04));
        let glitch =
            (is_read && self.faults.strikes(Fault::Glitch)).then(|| self.faults.random.choice([0.0, 50.0])).flatten();
        Some((meter.latency, meter.answer(&request.pdu, time, glitch)?))
    }

    fn framed(&self, frame: &tcp::Frame) -> Vec<u8> {
        self.framing.frame(frame.transaction, frame.unit, &frame.pdu)
    }

    /// The reply as the faults leave it: runs of bytes, each after a pause.
    fn apply_faults(&mut self, reply: tcp::Frame) -> Vec<(Duration, Vec<u8>)> {
        let (mut bytes, mut pieces, mut pause) = (self.framed(&reply), Vec::new(), Duration::ZERO);
        if self.faults.strikes(Fault::LostReply) {
            return pieces;
        }
        if self.faults.strikes(Fault::Foreign) {
            let other_data = reply.pdu.iter().enumerate().map(|(at, byte)| if at < 2 { *byte } else { !byte });
            let pdu = if self.faults.random.bool() { other_data.collect() } else { vec![0x04, 0x00, 0x34, 0x00, 0x02] };
            let transaction = reply.transaction.wrapping_sub(1);
            pieces.push((pause, self.framed(&tcp::Frame { transaction, unit: reply.unit ^ 0xF0, pdu })));
            pause = Duration::from_millis(20);
        }
        let (at, bit) = (self.faults.random.usize(1..bytes.len()), self.faults.random.u8(0..8));
        if let Some(byte) =
            bytes.get_mut(at).filter(|_| self.framing.is_serial() && self.faults.strikes(Fault::Corrupt))
        {
            *byte ^= 1 << bit;
        }
        if self.faults.strikes(Fault::Truncate) {
            bytes.truncate(at);
        } else if self.faults.strikes(Fault::Stray) {
            bytes = [&[0x00], bytes.as_slice(), &[0xFF]].concat();
        }
        if self.faults.strikes(Fault::Chatter) {
            bytes.insert(0, 0xFF);
        }
        let size = if self.faults.strikes(Fault::Split) { bytes.len().div_ceil(3) } else { bytes.len() };
        let pauses = [pause].into_iter().chain(std::iter::repeat(Duration::from_millis(16)));
        pieces.extend(pauses.zip(bytes.chunks(size.max(1)).map(<[u8]>::to_vec)));
        if self.faults.strikes(Fault::Repeat) {
            pieces.push((Duration::from_millis(10), self.framed(&reply)));
        }
        pieces
    }
}
