//! Others who use the bus: the clients of a shared bus, and a scan that borrows its port.

use serde_json::Value as Json;
use tracing::warn;

use super::Worker;
use super::commands::Origin;
use crate::bus::share::request::SharedRequest;
use crate::bus::share::{commands_for, shared_words};
use crate::bus::write::audit;
use crate::bus::write::execution::unsent;
use crate::document::one_line;
use crate::line::link::{Link, Loan, LoanRefusal};
use crate::line::{Failure, LONGEST_LOAN, Query};
use crate::meter::{Code, Refusal};
use crate::modbus::{BROADCAST, Exception, Reply, Request};
use crate::runtime::clock::now;

/// While readings are due, they get this many times the bus time that a shared client has just had.
const POLLING_WEIGHT: u32 = 3;

impl<L: Link> Worker<L> {
    pub(super) async fn serve_shared(&mut self, shared: SharedRequest) {
        if shared.reply.is_closed() {
            return;
        }
        let started = now();
        let reply = self.answer(&shared).await.unwrap_or_else(Reply::Refused);
        self.shared_requests_wait_until =
            self.shared_requests_wait_until.max(now() + (now() - started) * POLLING_WEIGHT);
        let _ = shared.reply.send(reply);
    }

    /// No loan may delay the end of a pulse. Afterwards, the readings that are due get as long as the loan took.
    pub(super) async fn lend(&mut self, loan: Loan) {
        let started = now();
        if self.next_pulse().is_some_and(|(due, ..)| due < started + LONGEST_LOAN) {
            return drop(loan.started.send(Err(LoanRefusal::NotNow)));
        }
        self.master.lend(loan).await;
        self.shared_requests_wait_until = self.shared_requests_wait_until.max(now() + (now() - started));
    }

    async fn answer(&mut self, shared: &SharedRequest) -> Result<Reply, Exception> {
        let SharedRequest { unit, request, source, .. } = shared;
        let poller = self.pollers.iter().position(|poller| poller.device().unit == *unit);
        let is_writable = self.settings.share.as_ref().is_some_and(|share| share.writable.contains(unit));
        let is_broadcast = *unit == BROADCAST && self.settings.line.framing.is_serial();
        if is_broadcast || self.reopen_at.is_some_and(|at| at > now()) {
            return Err(Exception::NO_PATH);
        }
        if now() >= shared.deadline {
            return Err(Exception::BUSY);
        }
        let written = match poller {
            _ if request.only_reads() => {
                return self.relay(shared, request).await.map_err(|f| exception_for_failure(&f));
            }
            _ if !is_writable => Err(Code::BadCommand.because(format!("add {unit} to the bus's `share_write`"))),
            Some(poller) => self.write_as_commands(poller, shared).await,
            None => self.write_through(shared).await,
        };
        written.map_err(|refusal| {
            if !audit::covers(&refusal) {
                let (bus, cause) = (&self.settings.line.id, one_line(&refusal.error));
                warn!("bus {bus}: {request} at address {unit} from {source} refused: {cause}");
            }
            exception_for_refusal(refusal.code)
        })
    }

    /// One exchange for a shared client, with its device's own timing if the device is in the config.
    async fn relay(&mut self, shared: &SharedRequest, request: &Request) -> Result<Reply, Failure> {
        let query = match self.pollers.iter().find(|poller| poller.device().unit == shared.unit) {
            // Polling finds out when it is back, at less cost.
            Some(poller) if poller.online == Some(false) => return Err(Failure::Silent),
            Some(poller) => poller.query(request),
            None => Query::plain(&self.settings.line, shared.unit, request),
        };
        let started = now();
        let query = Query { fresh_since: Some(started), expires: Some(shared.deadline), ..query };
        let mut result = self.master.exchange(&query).await;
        if matches!(result, Err(Failure::Silent)) {
            result = self.wait_longer(&query).await;
        }
        self.account(now() - started, &result);
        result.map(|answer| answer.reply)
    }

    async fn write_as_commands(&mut self, index: usize, shared: &SharedRequest) -> Result<Reply, Refusal> {
        let mut execution = self.execution(index)?;
        if !execution.poller.can_be_written() {
            return Err(Code::Offline.because("the meter is offline"));
        }
        execution.read_first(&shared_words(&execution.poller.meter, &shared.request)).await?;
        let commands = commands_for(&execution.poller.meter, &shared.request)?;
        let origin = Origin { source: &shared.source, rule: None, deadline: Some(shared.deadline) };
        let mut result = Ok(Reply::Done);
        for (done, command) in commands.iter().enumerate() {
            if let Err(refusal) = self.carry_out(index, command, origin).await {
                // The client must not be told that nothing has happened.
                let halfway = Code::Unverified.because(format!("after {done} of its points: {}", refusal.error));
                result = Err(if done == 0 || audit::covers(&refusal) { refusal } else { halfway });
                break;
            }
        }
        result
    }

    /// For a device that is in no config: the client knows its registers, and we do not. It is sent once.
    async fn write_through(&mut self, shared: &SharedRequest) -> Result<Reply, Refusal> {
        let unknown = || Code::BadCommand.because("only functions 05, 06, 0F and 10 are passed on");
        let (span, words) = shared.request.written().ok_or_else(unknown)?;
        // Many Modbus TCP devices answer at every address, so this could be a meter of ours under another one.
        if let Some(relay) = self.interlocked_relay_in(span).filter(|_| !self.settings.line.framing.is_serial()) {
            let error =
                format!("this could reach {relay}, which is interlocked; add this address to the config as a device");
            return Err(Code::Interlocked.because(error));
        }
        let old = match self.relay(shared, &Request::Read(span)).await {
            Ok(Reply::Data(words)) => Json::from(words),
            // Some registers can only be written.
            _ => Json::Null,
        };
        let result = self.relay(shared, &shared.request).await;
        let cause = match &result {
            Err(failure) if let Some(refusal) = unsent(failure) => return Err(refusal),
            Err(failure) => Some(format!("it was sent and may have worked: {failure}")),
            Ok(Reply::Refused(exception)) => Some(format!("the device answered {exception}")),
            Ok(_) => None,
        };
        let (point, new) = (&Json::from(span.to_string()), &Json::from(words));
        let (source, bus, address) = (&*shared.source, &self.settings.line.id, shared.unit);
        let write = audit::Write { source, bus, address, device: None, point, old: Some(&old), new };
        write.record(&self.counters, cause.as_deref().map_or(Ok("acknowledged"), Err));
        Ok(result.unwrap_or_else(|failure| Reply::Refused(exception_for_failure(&failure))))
    }
}

fn exception_for_failure(failure: &Failure) -> Exception {
    match failure {
        Failure::Silent
        | Failure::Damaged
        | Failure::Flawed(_)
        | Failure::Mismatched(_)
        | Failure::Ambiguous
        | Failure::Broken(_) => Exception::NO_RESPONSE,
        Failure::Down(_) | Failure::Jammed => Exception::NO_PATH,
        Failure::Expired => Exception::BUSY,
    }
}

fn exception_for_refusal(code: Code) -> Exception {
    match code {
        Code::BadCommand => Exception::ILLEGAL_FUNCTION,
        Code::UnknownPoint | Code::ReadOnly | Code::NotAllowed => Exception::ILLEGAL_ADDRESS,
        Code::BadValue | Code::Interlocked | Code::Shed => Exception::ILLEGAL_VALUE,
        Code::Expired | Code::Busy => Exception::BUSY,
        Code::UnknownDevice | Code::Offline => Exception::NO_RESPONSE,
        Code::Unverified | Code::Storage | Code::Refused | Code::NotConfirmed => Exception::FAILURE,
    }
}
