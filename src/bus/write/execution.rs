//! One write on the bus: a fresh read, the write and a read back, with nothing else between them.
//! The write is sent at most once. Whatever becomes of its reply, only the read back decides.

use std::fmt::Display;
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::audit;
use super::unconfirmed::UnconfirmedWrite;
use crate::bus::counters::Counters;
use crate::bus::health::HealthMonitor;
use crate::bus::poll::device_poller::DevicePoller;
use crate::document::Id;
use crate::line::link::Link;
use crate::line::{Failure, Master, Query};
use crate::meter::{Change, Code, Judgement, Prepared, Purpose, Refusal, Value};
use crate::modbus::{Exception, Reply, Request, Span};
use crate::runtime::clock::{now, sleep_until};

const READ_ATTEMPTS: u32 = 3;
/// A relay's state, or a setting that goes to flash, can trail the write. It is read again after each of these, and
/// then every `READ_BACK_PERIOD` until the device's `read_back_wait` is over.
const FIRST_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(150)];
pub const READ_BACK_PERIOD: Duration = Duration::from_millis(250);
/// How long after its `read_back_wait` a write may still take effect.
const GRACE: Duration = Duration::from_secs(3);

/// A write that has been sent.
#[derive(Debug)]
pub struct Sent {
    pub at: Instant,
    pub is_acknowledged: bool,
    /// If it moved another relay: whether the control word could be put back.
    pub undone: Option<bool>,
    exception: Option<Exception>,
    read_backs: usize,
}

/// The refusal of a write, if this failure means that it was never sent.
pub fn unsent(failure: &Failure) -> Option<Refusal> {
    match failure {
        Failure::Expired => Some(Code::Expired.because("it could not be sent in time")),
        Failure::Down(_) | Failure::Jammed => Some(Code::Offline.because(failure.to_string())),
        Failure::Silent
        | Failure::Damaged
        | Failure::Flawed(_)
        | Failure::Mismatched(_)
        | Failure::Ambiguous
        | Failure::Broken(_) => None,
    }
}

/// The refusal of a write whose fresh read has failed.
pub fn unread(cause: String) -> Refusal {
    Code::Offline.because(format!("nothing was written, as the read before it failed: {cause}"))
}

/// Who writes, for the audit line.
pub struct Writer<'a> {
    pub source: &'a str,
    /// `None` for a device that is in no config.
    pub device: Option<&'a Id>,
    pub counters: &'a Counters,
}

/// The steps of a write to one device, on its bus's master.
pub struct Execution<'a, L> {
    pub master: &'a mut Master<L>,
    pub poller: &'a mut DevicePoller,
    pub monitor: &'a mut HealthMonitor,
}

impl<L: Link> Execution<'_, L> {
    /// True while an earlier write to the same register has neither shown nor been given up. Ask before `prepare`.
    pub async fn must_wait(&mut self, change: &Change) -> Result<bool, Refusal> {
        if change.is_in_shared_word() && self.poller.unconfirmed.unknown_until.is_some_and(|until| now() < until) {
            return Ok(true);
        }
        let earlier = self.poller.unconfirmed.in_the_way_of(change, now());
        if earlier.is_empty() {
            return Ok(false);
        }
        self.read_first(&earlier.iter().flat_map(|point| self.poller.meter.spans(*point)).collect::<Vec<_>>()).await?;
        self.poller.unconfirmed.forget_shown(&self.poller.meter);
        Ok(!self.poller.unconfirmed.in_the_way_of(change, now()).is_empty())
    }

    /// Reads afresh and works out the write. Nothing is written.
    pub async fn prepare(&mut self, change: &Change) -> Result<Prepared, Refusal> {
        self.read_afresh(change).await?;
        self.poller.note_connection(self.master.connection_number());
        if self.poller.may_be_another_meter {
            self.read_first(&self.poller.meter.identity_spans()).await?;
            self.poller.may_be_another_meter = false;
            // Nothing may come between the fresh read and the write.
            self.read_afresh(change).await?;
        }
        self.poller.meter.review();
        self.poller.unconfirmed.forget_shown(&self.poller.meter);
        let prepared = change.prepare(&self.poller.meter, &self.poller.unconfirmed.relays_to_keep_off(now()))?;
        match &self.poller.relays_blocked_by {
            Some(cause) if prepared.undo.is_some() && change.purpose != Purpose::EndPulse => {
                Err(Code::Unverified.because(format!("earlier, {cause}")))
            }
            _ => Ok(prepared),
        }
    }

    async fn read_afresh(&mut self, change: &Change) -> Result<(), Refusal> {
        if change.is_in_shared_word() {
            self.master.check_fresh_reads();
        }
        self.read_first(&change.read_back(&self.poller.meter)).await?;
        self.read_first(change.control_word(&self.poller.meter).as_slice()).await
    }

    /// Reads before a write. A failure refuses the write.
    pub async fn read_first(&mut self, spans: &[Span]) -> Result<(), Refusal> {
        self.read(spans).await.map_err(unread)
    }

    /// After a refusal, the meter has not changed.
    pub async fn write(
        &mut self,
        change: &Change,
        prepared: &Prepared,
        deadline: Option<Instant>,
    ) -> Result<Sent, Refusal> {
        if let Some(password) = &prepared.unlock {
            self.unlock(password, deadline).await?;
        }
        let query = Query { expires: deadline, ..self.poller.query(&prepared.request) };
        let (is_acknowledged, exception) = match self.exchange(&query).await {
            Ok(Reply::Refused(exception)) => (false, Some(exception)),
            Ok(_) => (true, None),
            Err(failure) => unsent(&failure).map_or(Ok((false, None)), Err)?,
        };
        if let Some(exception) = exception.filter(|exception| exception.is_lasting()) {
            return Err(Code::Refused.because(format!("the meter answered {exception}")));
        }
        if prepared.wanted.as_ref().is_none_or(|wanted| wanted.number().is_some_and(|number| number.is_zero())) {
            change.read_back_points.iter().for_each(|&counter| self.poller.meter.expect_zero(counter, now()));
        }
        // A counter or a clock runs on, so it may never show the very value that it was set to.
        let runs_on = self.poller.device().model.points.get(change.index).is_some_and(|p| p.is_counter || p.is_clock);
        let will_show = !prepared.is_needless && !change.is_write_only() && !runs_on;
        if let Some((span, wanted)) = change.span().zip(prepared.wanted.clone()).filter(|_| will_show) {
            let until = now() + self.poller.device().model.read_back_wait + GRACE;
            self.poller.unconfirmed.add(UnconfirmedWrite { span, point: change.index, wanted, is_acknowledged, until });
        }
        Ok(Sent { at: now(), is_acknowledged, undone: None, exception, read_backs: 0 })
    }

    async fn unlock(&mut self, password: &Request, deadline: Option<Instant>) -> Result<(), Refusal> {
        match self.exchange(&Query { expires: deadline, ..self.poller.query(password) }).await {
            Ok(Reply::Refused(exception)) => Err(Code::Refused.because(format!(
                "nothing was changed, as the meter answered {exception} to its password; see the point's `unlock`"
            ))),
            Ok(_) => Ok(()),
            Err(failure) => Err(unsent(&failure).unwrap_or_else(|| {
                Code::Offline.because(format!("nothing was changed, as its password was not acknowledged: {failure}"))
            })),
        }
    }

    /// Reads back once. It gives the write's result, or else the time at which to read back again.
    pub async fn confirm(
        &mut self,
        change: &Change,
        prepared: &Prepared,
        sent: &mut Sent,
    ) -> ControlFlow<Result<Value, Refusal>, Instant> {
        let answer = sent.exception.map(|exception| format!("the meter answered {exception}"));
        if change.is_write_only() {
            let cause = answer.unwrap_or("no acknowledgement came".into());
            let unconfirmed =
                Code::NotConfirmed.because(format!("the write was sent and may have worked, but {cause}"));
            let value = prepared.wanted.clone().unwrap_or(Value::Bool(true));
            return Break(if sent.is_acknowledged { Ok(value) } else { Err(unconfirmed) });
        }
        let (started, give_up) = (now(), sent.at + self.poller.device().model.read_back_wait);
        let judgement = self.read_back(change).await;
        let cause = match judgement.map(|()| change.judge(prepared, &self.poller.meter, sent.is_acknowledged)) {
            Ok(Judgement::Confirmed(value)) => {
                self.note_confirmed(change, prepared);
                return Break(Ok(value));
            }
            Ok(Judgement::Strayed(cause)) => self.take_back(change, prepared, sent, cause).await,
            Ok(Judgement::Differs(cause)) if started >= give_up => cause,
            Err(refusal) if now() >= give_up => return Break(Err(refusal)),
            Ok(Judgement::Differs(_)) | Err(_) => {
                let pause = FIRST_PAUSES.get(sent.read_backs).copied().unwrap_or(READ_BACK_PERIOD);
                sent.read_backs += 1;
                return Continue(give_up.min(now() + pause));
            }
        };
        let answer = answer.map(|answer| answer + ", and ").unwrap_or_default();
        let advice = match sent.is_acknowledged && sent.undone.is_none() {
            true => "; if the meter is slow, raise the device's `read_back_wait`",
            false => "",
        };
        Break(Err(Code::NotConfirmed.because(format!("after the write, {answer}{cause}{advice}"))))
    }

    fn note_confirmed(&mut self, change: &Change, prepared: &Prepared) {
        let DevicePoller { meter, unconfirmed, .. } = &mut *self.poller;
        change.read_back_points.iter().for_each(|&point_index| meter.trust_as_read(point_index, now()));
        meter.has_proved_control_word |= prepared.undo.is_some() && prepared.old != prepared.wanted;
        unconfirmed.remove(change.index);
    }

    /// The write has moved another relay, so the old control word is written back. Returns an account for the user.
    async fn take_back(&mut self, change: &Change, prepared: &Prepared, sent: &mut Sent, cause: String) -> String {
        (self.poller.relays_blocked_by, self.poller.has_news) = (Some(cause.clone()), true);
        self.poller.unconfirmed.remove(change.index);
        let Some(undo) = &prepared.undo else { return cause };
        let was_undone = *sent.undone.insert(self.undo(undo).await);
        // If this fails, the relays are unknown until the next reading.
        let _ = self.read_back(change).await;
        format!("{cause}; the control word {} put back", if was_undone { "was" } else { "could NOT be" })
    }

    /// Logs the audit line of a write, and another if it had to be undone.
    pub fn audit<T>(
        &self,
        by: &Writer,
        change: &Change,
        prepared: &Prepared,
        undone: Option<bool>,
        result: &Result<T, Refusal>,
    ) {
        let write = audit::Write {
            source: by.source,
            bus: &self.master.settings.id,
            address: self.poller.device().unit,
            device: by.device,
            point: change.name(),
            old: prepared.old.as_ref().map(|old| old as &dyn Display),
            new: prepared.wanted.as_ref().map_or(&"PRESS", |wanted| wanted),
        };
        write.record_if_sent(by.counters, if change.is_write_only() { "acknowledged" } else { "confirmed" }, result);
        if let Some(was_undone) = undone {
            let (old, new) = (Some(write.new), write.old.unwrap_or(&"null"));
            let undo = audit::Write { source: "undo of a write that moved another relay", old, new, ..write };
            undo.record(by.counters, if was_undone { Ok("acknowledged") } else { Err("no acknowledgement came") });
        }
    }

    /// A write of the old word is safe to repeat.
    async fn undo(&mut self, undo: &Request) -> bool {
        for _ in 0..READ_ATTEMPTS {
            if self.exchange(&self.poller.query(undo)).await == Ok(Reply::Done) {
                return true;
            }
        }
        false
    }

    async fn read_back(&mut self, change: &Change) -> Result<(), Refusal> {
        let spans = change.read_back(&self.poller.meter);
        self.read(&spans).await.map_err(|cause| {
            spans.iter().for_each(|span| self.poller.meter.registers.forget(*span));
            Code::NotConfirmed
                .because(format!("the write was sent and may have worked, but the read back failed: {cause}"))
        })
    }

    async fn read(&mut self, spans: &[Span]) -> Result<(), String> {
        let fresh_since = Some(now());
        'reads: for span in self.poller.read_plan.plan_for(spans) {
            let (request, mut cause) = (Request::Read(span), String::new());
            for attempt in 0..READ_ATTEMPTS {
                let mut query = Query { fresh_since, ..self.poller.query(&request) };
                if attempt > 0 {
                    query.timeout = self.poller.timing.short_timeout(true);
                }
                cause = match self.exchange(&query).await {
                    Ok(Reply::Data(words)) => {
                        self.poller.meter.registers.store(span, &words);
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

    async fn exchange(&mut self, query: &Query<'_>) -> Result<Reply, Failure> {
        let started = now();
        let mut result = self.master.exchange(query).await;
        if matches!(result, Err(Failure::Silent)) {
            result = self.master.wait_longer(query).await;
        }
        self.monitor.count(now() - started, result.is_err());
        result.map(|answer| answer.reply)
    }
}
