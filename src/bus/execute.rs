//! One write on the bus: a fresh read, the write and a read back, with nothing else between them.
//! The write is sent at most once. Whatever becomes of its reply, only the read back decides.

use std::time::{Duration, Instant};

use super::health::Gauge;
use super::link::Link;
use super::master::{Ask, Failure, Master};
use super::station::Station;
use crate::clock::{now, sleep_until};
use crate::meter::{Change, Code, Judgement, Prepared, Refusal, Value};
use crate::modbus::{Reply, Request, Span};

const READ_ATTEMPTS: u32 = 3;
/// A relay's state, or a setting that goes to flash, can trail the write. It is read again after each of these.
const SETTLING: [Duration; 3] = [Duration::from_millis(50), Duration::from_millis(150), Duration::from_millis(400)];

/// The refusal of a write whose fresh read has failed.
pub fn unread(cause: String) -> Refusal {
    Code::Offline.because(format!("nothing was written, as the read before it failed: {cause}"))
}

pub struct Execution<'a, L> {
    pub master: &'a mut Master<L>,
    pub station: &'a mut Station,
    pub gauge: &'a mut Gauge,
}

impl<L: Link> Execution<'_, L> {
    /// Reads afresh and works out the write. Nothing is written.
    pub async fn prepare(&mut self, change: &Change) -> Result<Prepared, Refusal> {
        self.read_first(&change.read_back(&self.station.tracker)).await?;
        self.read_first(change.control_word(&self.station.tracker).as_slice()).await?;
        self.station.tracker.review();
        let prepared = change.prepare(&self.station.tracker)?;
        match self.station.distrust.as_ref().filter(|_| prepared.undo.is_some()) {
            Some(cause) => Err(Code::Unverified.because(format!("earlier, {cause}"))),
            None => Ok(prepared),
        }
    }

    pub async fn read_first(&mut self, spans: &[Span]) -> Result<(), Refusal> {
        self.read(spans).await.map_err(unread)
    }

    /// Of the refusals, only `NotConfirmed` leaves it open whether the meter has changed.
    pub async fn commit(
        &mut self,
        change: &Change,
        prepared: &Prepared,
        deadline: Option<Instant>,
    ) -> Result<Value, Refusal> {
        let ask = Ask { expires: deadline, ..self.station.ask(&prepared.request) };
        let (acknowledged, exception) = match self.exchange(&ask).await {
            Ok(Reply::Refused(exception)) => (false, Some(exception)),
            Ok(_) => (true, None),
            Err(failure) => failure.before_sending().map_or(Ok((false, None)), Err)?,
        };
        if let Some(exception) = exception.filter(|exception| exception.is_lasting()) {
            return Err(Code::Refused.because(format!("the meter answered {exception}")));
        }
        let mut settling = SETTLING.iter();
        let mut cause = loop {
            self.read_back(change).await?;
            match (change.judge(prepared, &self.station.tracker, acknowledged), settling.next()) {
                (Judgement::Confirmed(value), _) => {
                    change.witnesses.iter().for_each(|&witness| self.station.tracker.trust_as_read(witness, now()));
                    return Ok(value);
                }
                (Judgement::Differs(_), Some(pause)) => sleep_until(now() + *pause).await,
                (Judgement::Differs(cause), None) => break cause,
                (Judgement::Strayed(cause), _) => break self.station.distrust.insert(cause).clone(),
            }
        };
        if let Some(exception) = exception {
            cause = format!("the meter answered {exception}, and {cause}");
        }
        if let Some(undo) = &prepared.undo {
            let was_undone = self.undo(undo).await;
            cause +=
                if was_undone { "; the control word was put back" } else { "; the control word could NOT be put back" };
            self.read_back(change).await?;
        }
        Err(Code::NotConfirmed.because(format!("after the write, {cause}")))
    }

    /// A write of the old word is safe to repeat.
    async fn undo(&mut self, undo: &Request) -> bool {
        for _ in 0..READ_ATTEMPTS {
            if self.exchange(&self.station.ask(undo)).await == Ok(Reply::Done) {
                return true;
            }
        }
        false
    }

    async fn read_back(&mut self, change: &Change) -> Result<(), Refusal> {
        let spans = change.read_back(&self.station.tracker);
        self.read(&spans).await.map_err(|cause| {
            spans.iter().for_each(|span| self.station.tracker.image.forget(*span));
            Code::NotConfirmed
                .because(format!("the write was sent and may have worked, but the read back failed: {cause}"))
        })
    }

    async fn read(&mut self, spans: &[Span]) -> Result<(), String> {
        let fresh_since = Some(now());
        'reads: for span in self.station.route.plan_for(spans) {
            let (request, mut cause) = (Request::Read(span), String::new());
            for attempt in 0..READ_ATTEMPTS {
                let mut ask = Ask { fresh_since, ..self.station.ask(&request) };
                if attempt > 0 {
                    ask.timeout = self.station.contact.short_timeout(true);
                }
                cause = match self.exchange(&ask).await {
                    Ok(Reply::Data(words)) => {
                        self.station.tracker.image.store(span, &words);
                        continue 'reads;
                    }
                    Ok(Reply::Refused(exception)) => {
                        sleep_until(now() + Duration::from_millis(50)).await;
                        exception.to_string()
                    }
                    Ok(_) => Failure::Damaged.to_string(),
                    Err(failure) => failure.to_string(),
                };
            }
            return Err(cause);
        }
        Ok(())
    }

    async fn exchange(&mut self, ask: &Ask<'_>) -> Result<Reply, Failure> {
        let started = now();
        let mut result = self.master.exchange(ask).await;
        if matches!(result, Err(Failure::Silent)) {
            result = self.master.linger(ask).await;
        }
        self.gauge.count(now() - started, result.is_err());
        result.map(|answer| answer.reply)
    }
}
