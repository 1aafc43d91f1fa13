//! One exchange at a time over a link: silence, request, and the one reply that belongs to it.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use tracing::{debug, info, trace};

use super::link::Link;
use super::noise::NoiseLog;
use super::owed::{MOST_PER_UNIT, Owed};
use super::trace::Trace;
use super::{Framing, Settings};
use crate::clock::now;
use crate::meter::{Code, Refusal};
use crate::modbus::rtu::{self, Echo, Noise};
use crate::modbus::{BROADCAST, Hex, Reply, Request, tcp};

/// More than any reply with its echo and some noise.
const MAX_RECEIVED: usize = 2048;
/// After a damaged reply, so much silence means that nothing better follows.
const AFTER_DAMAGE: Duration = Duration::from_millis(50);
/// What devices get to carry out a broadcast.
const AFTER_BROADCAST: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub struct Ask<'a> {
    pub unit: u8,
    pub request: &'a Request,
    /// What the device may take, on top of the frames' time on the wire.
    pub timeout: Duration,
    pub silence: Duration,
    /// A pause that the device needs before its request.
    pub gap: Duration,
    /// No reply will do that the device may have made before this.
    pub fresh_since: Option<Instant>,
    /// The request must not leave after this.
    pub expires: Option<Instant>,
}

#[derive(Debug)]
pub struct Answer {
    pub reply: Reply,
    /// What the device took, beyond the time on the wire.
    pub latency: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Silent,
    Damaged,
    /// The reply may belong to another request.
    Ambiguous,
    /// The link broke, and was closed.
    Broken(String),
    /// The link cannot be opened. Nothing was sent.
    Down(String),
    /// The line never fell silent. Nothing was sent.
    Jammed,
    /// Nothing was sent.
    Expired,
}

impl Failure {
    /// The refusal of a write, if this failure means that it was never sent.
    pub fn before_sending(&self) -> Option<Refusal> {
        match self {
            Self::Expired => Some(Code::Expired.because("it could not be sent in time")),
            Self::Down(_) | Self::Jammed => Some(Code::Offline.because(self.to_string())),
            Self::Silent | Self::Damaged | Self::Ambiguous | Self::Broken(_) => None,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => f.write_str("no reply; check its power, wiring, address, baud rate and format"),
            Self::Damaged => f.write_str(
                "damaged replies; check baud rate, format and termination, and that no other meter has its address",
            ),
            Self::Ambiguous => f.write_str("replies that may be to other requests; raise its timeout"),
            Self::Broken(cause) => write!(f, "the link broke ({cause}); check the adapter or gateway"),
            Self::Down(cause) => write!(f, "the port cannot be opened: {cause}"),
            Self::Jammed => f.write_str("the line is never silent; look for another master or a faulty device"),
            Self::Expired => f.write_str("its time ran out"),
        }
    }
}

pub struct Master<L> {
    pub(super) link: L,
    pub(super) settings: Arc<Settings>,
    character: Duration,
    opened: Option<Instant>,
    echo: Echo,
    transaction: u16,
    received: Vec<u8>,
    sent: Instant,
    /// When the line last carried a byte, and the silence that its frame needs after it.
    quiet_from: Instant,
    silence_after: Duration,
    /// The last request, until it has had its reply. If it never does, it is owed.
    pub(super) in_flight: Option<(u8, Request)>,
    pub(super) owed: Owed,
    noise_log: NoiseLog,
    pub(super) trace: Trace,
}

impl<L: Link> Master<L> {
    pub fn new(link: L, settings: Arc<Settings>) -> Self {
        Self {
            link,
            character: settings.character(),
            settings,
            opened: None,
            echo: Echo::Unknown,
            transaction: 0,
            received: Vec::new(),
            sent: now(),
            quiet_from: now(),
            silence_after: Duration::ZERO,
            in_flight: None,
            owed: Owed::default(),
            noise_log: NoiseLog::default(),
            trace: Trace::default(),
        }
    }

    pub fn opened(&self) -> Option<Instant> {
        self.opened
    }

    pub async fn open(&mut self) -> Result<(), Failure> {
        if self.opened.is_none() {
            self.link.open().await.map_err(Failure::Down)?;
            (self.opened, self.echo) = (Some(now()), Echo::Unknown);
            self.quiet_from = now() + self.settings.connect_delay;
        }
        Ok(())
    }

    /// At once, since a descriptor that is held makes a replugged adapter come back under another name.
    pub fn close(&mut self) {
        self.link.close();
        self.opened = None;
        self.received.clear();
    }

    pub async fn exchange(&mut self, ask: &Ask<'_>) -> Result<Answer, Failure> {
        // Each reply that cannot be trusted writes off one old request.
        for _ in 0..=MOST_PER_UNIT {
            self.send(ask).await?;
            if ask.unit == BROADCAST && self.is_rtu() && !ask.request.only_reads() {
                (self.in_flight, self.silence_after) = (None, AFTER_BROADCAST);
                return Ok(Answer { reply: Reply::Done, latency: Duration::ZERO });
            }
            let result = self.receive(ask, self.sent + self.wire_time(ask.request) + ask.timeout).await;
            self.trace.ended(&result);
            match result {
                Err(Failure::Ambiguous) if ask.request.only_reads() => {}
                result => return result,
            }
        }
        Err(Failure::Ambiguous)
    }

    /// After a silent `exchange`, keeps the line quiet for as long again, in case the reply is only late.
    pub async fn linger(&mut self, ask: &Ask<'_>) -> Result<Answer, Failure> {
        if self.in_flight.is_none() {
            return Err(Failure::Silent);
        }
        let result = self.receive(ask, now() + ask.timeout).await;
        self.trace.ended(&result);
        result
    }

    /// The next master on the line, such as this bridge after a restart, would take that reply for its own.
    pub async fn await_reply_before_leaving(&mut self, ask: &Ask<'_>) {
        if self.is_rtu() {
            let _ = self.linger(ask).await;
        }
    }

    fn is_rtu(&self) -> bool {
        self.settings.port.framing() == Framing::Rtu
    }

    fn wire_time(&self, request: &Request) -> Duration {
        self.character * (request.pdu().len() + request.reply_length() + 2 * rtu::OVERHEAD) as u32
    }

    fn broken(&mut self, error: io::Error) -> Failure {
        debug!("bus {}: closing: {error}", self.settings.id);
        self.close();
        Failure::Broken(error.to_string())
    }

    fn take(&mut self) -> Result<bool, Failure> {
        if self.received.len() > MAX_RECEIVED {
            self.received.drain(..MAX_RECEIVED / 2);
        }
        let count = self.link.take(&mut self.received).map_err(|error| self.broken(error))?;
        if count > 0 {
            self.quiet_from = self.quiet_from.max(now());
            let bytes = self.received.get(self.received.len() - count..).unwrap_or_default();
            trace!("bus {} < {}", self.settings.id, Hex(bytes));
            self.trace.received(bytes);
        }
        Ok(count > 0)
    }

    async fn send(&mut self, ask: &Ask<'_>) -> Result<(), Failure> {
        if let Some((unit, request)) = self.in_flight.take() {
            self.owed.add(unit, request, self.sent, now());
        }
        self.open().await?;
        match self.await_silence(ask).await {
            // Gateways close connections that were idle.
            Err(Failure::Broken(_)) => {
                self.open().await?;
                self.await_silence(ask).await?;
            }
            other => other?,
        }
        if ask.expires.is_some_and(|expires| now() > expires) {
            return Err(Failure::Expired);
        }
        let pdu = ask.request.pdu();
        let on_the_line = self.character * (pdu.len() + rtu::OVERHEAD) as u32;
        self.transaction = self.transaction.wrapping_add(1);
        let frame = match self.settings.port.framing() {
            Framing::Rtu => rtu::frame(ask.unit, &pdu),
            Framing::Tcp => tcp::Frame { transaction: self.transaction, unit: ask.unit, pdu }.bytes(),
        };
        (self.sent, self.in_flight) = (now(), Some((ask.unit, ask.request.clone())));
        if self.is_rtu() {
            (self.quiet_from, self.silence_after) = (self.sent + on_the_line, ask.silence);
        }
        self.link.send(&frame).map_err(|error| self.broken(error))?;
        trace!("bus {} > {}", self.settings.id, Hex(&frame));
        self.trace.sent(ask.unit, ask.request, &frame);
        Ok(())
    }

    /// Waits until the line has been silent for long enough, and discards what came before.
    async fn await_silence(&mut self, ask: &Ask<'_>) -> Result<(), Failure> {
        let silence = if self.is_rtu() { ask.silence.max(self.silence_after).max(ask.gap) } else { ask.gap };
        let give_up = self.quiet_from.max(now()) + silence + Duration::from_secs(1);
        let result = loop {
            self.link.pause(self.quiet_from + silence).await.map_err(|error| self.broken(error))?;
            match self.take()? {
                true if now() > give_up => break Err(Failure::Jammed),
                true => {}
                false => break Ok(()),
            }
        };
        if self.is_rtu() {
            let noise = Noise::of(&self.received);
            self.received.clear();
            self.note(&noise);
        } else {
            while self.next_tcp_frame().is_some() {}
        }
        result
    }

    fn note(&mut self, noise: &Noise) {
        self.noise_log.note(&self.settings.id, noise, &self.owed, now());
        if let Some((unit, span)) = noise.unanswered {
            self.owed.add_foreign(unit, Request::Read(span), now());
        }
    }

    async fn receive(&mut self, ask: &Ask<'_>, deadline: Instant) -> Result<Answer, Failure> {
        let reply = match self.settings.port.framing() {
            Framing::Rtu => self.receive_rtu(ask, deadline).await?,
            Framing::Tcp => self.receive_tcp(ask, deadline).await?,
        };
        let latency = now().saturating_duration_since(self.sent + self.wire_time(ask.request));
        self.in_flight = None;
        if self.is_rtu() && !self.owed.book(ask.unit, ask.request, self.sent, &reply, ask.fresh_since) {
            // If that was a late one, ours follows, and must not be talked over.
            self.clear_line(self.wire_time(ask.request) + 2 * latency + AFTER_DAMAGE).await?;
            return Err(Failure::Ambiguous);
        }
        match reply {
            Reply::Refused(exception) if exception.is_from_gateway() => Err(Failure::Silent),
            reply => Ok(Answer { reply, latency }),
        }
    }

    async fn receive_rtu(&mut self, ask: &Ask<'_>, deadline: Instant) -> Result<Reply, Failure> {
        let decoder = rtu::Decoder::new(ask.unit, ask.request, self.echo);
        let all_but_one = self.wire_time(ask.request).saturating_sub(self.character);
        let (mut earliest, mut limit) = (self.sent + all_but_one, deadline);
        let scan = loop {
            self.link.wait(earliest, limit).await.map_err(|error| self.broken(error))?;
            let (is_over, has_more) = (now() >= limit, self.take()?);
            if !has_more && !is_over {
                continue;
            }
            let scan = decoder.scan(&self.received, is_over);
            if scan.reply.is_some() || is_over {
                break scan;
            }
            earliest = now() + self.character * scan.missing.saturating_sub(1) as u32;
            if scan.damaged {
                limit = deadline.min(now() + AFTER_DAMAGE + ask.silence);
            }
        };
        let Some(reply) = scan.reply else {
            return Err(if scan.damaged || scan.noise.stray.len() >= 4 { Failure::Damaged } else { Failure::Silent });
        };
        self.received.clear();
        // The line is free, however much sooner than its baud rate allows.
        self.quiet_from = now();
        self.note(&scan.noise);
        if ask.request.only_reads() {
            let has_echo = scan.echoed
                || scan
                    .noise
                    .unanswered
                    .is_some_and(|(unit, span)| unit == ask.unit && Request::Read(span) == *ask.request);
            if has_echo && self.echo == Echo::Unknown {
                info!("bus {}: the adapter echoes what is sent, which is allowed for", self.settings.id);
            }
            // One damaged echo must not make the next one pass for an acknowledgement.
            if has_echo || scan.noise.stray.len() < decoder.request_frame().len() / 2 || self.echo == Echo::Unknown {
                self.echo = if has_echo { Echo::Present } else { Echo::Absent };
            }
        }
        Ok(reply)
    }

    async fn receive_tcp(&mut self, ask: &Ask<'_>, deadline: Instant) -> Result<Reply, Failure> {
        loop {
            self.link.wait(self.sent, deadline).await.map_err(|error| self.broken(error))?;
            self.take()?;
            while let Some(frame) = self.next_tcp_frame() {
                if frame.transaction == self.transaction {
                    // Addressed as 0 or 255, a device may answer under its own address.
                    let is_ours = frame.unit == ask.unit || matches!(ask.unit, 0 | 255);
                    return Reply::parse(ask.request, &frame.pdu).filter(|_| is_ours).ok_or(Failure::Damaged);
                }
            }
            if now() >= deadline {
                // With a frame cut short, the next one's bytes would be taken for its rest.
                let is_cut = self.received.len() > 2;
                return Err(if is_cut {
                    self.broken(io::Error::other("a reply was cut short"))
                } else {
                    Failure::Silent
                });
            }
        }
    }

    fn next_tcp_frame(&mut self) -> Option<tcp::Frame> {
        let (mut noise, newest) = (Noise::default(), self.transaction);
        let frame = tcp::Frame::take(&mut self.received, &mut noise.stray, |id| newest.wrapping_sub(id) < 64);
        if !noise.stray.is_empty() {
            self.note(&noise);
        }
        frame
    }

    /// Discards input until `quiet` has passed without any, a few times at most.
    async fn clear_line(&mut self, quiet: Duration) -> Result<(), Failure> {
        for _ in 0..4 {
            self.link.pause(now() + quiet).await.map_err(|error| self.broken(error))?;
            let had_any = self.take()?;
            self.received.clear();
            if !had_any {
                break;
            }
        }
        Ok(())
    }
}
