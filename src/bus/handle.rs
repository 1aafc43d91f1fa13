//! The way into a running bus.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{broadcast, mpsc, oneshot};

use super::counters::{Counters, Counts};
use super::health::Health;
use super::settings::BusSettings;
use super::share::request::{MAX_CLIENTS, SharedRequest};
use super::write::audit;
use crate::document::Id;
use crate::line::link::{BorrowedLink, Loan, ReadOnlyLink};
use crate::line::{Exchange, ONLY_LISTENS, Trace};
use crate::meter::{Code, Command, Outcome, Refusal};
use crate::modbus::Exception;
use crate::runtime::clock::{now, wall};
use crate::runtime::lock::lock;

const QUEUE: usize = 128;
/// A command that has not reached the meter by then never will.
pub const LIFETIME: Duration = Duration::from_secs(5);
/// Commands a second, and how many may come at once.
const RATE: u32 = 100;
const BURST: u32 = 200;
/// With the longest timeouts that a config can set.
const STUCK_AFTER: Duration = Duration::from_secs(600);
pub(super) const STOPPING: &str = "its bus is stopping";

/// A command on its way to a device. `reply` is called exactly once.
pub struct QueuedCommand {
    pub device: Id,
    pub command: Command,
    /// Who asked, for the log.
    pub source: Arc<str>,
    /// The rule that sends it, which must still call for it when its turn comes.
    pub rule: Option<Id>,
    pub deadline: Instant,
    pub reply: Box<dyn FnOnce(Outcome) + Send>,
}

impl QueuedCommand {
    pub fn new(
        device: Id,
        command: Command,
        source: Arc<str>,
        received: Instant,
        reply: impl FnOnce(Outcome) + Send + 'static,
    ) -> Self {
        let left = |expires: SystemTime| expires.duration_since(wall()).unwrap_or_default().min(LIFETIME);
        let deadline = (received + LIFETIME).min(now() + command.expires.map_or(LIFETIME, left));
        Self { device, command, source, rule: None, deadline, reply: Box::new(reply) }
    }

    pub fn refuse(self, code: Code, error: &str) {
        (self.reply)(self.command.outcome(Err(code.because(error))));
    }
}

/// Refuses a command that has waited for too long.
pub fn check_deadline(deadline: Instant) -> Result<(), Refusal> {
    if now() < deadline { Ok(()) } else { Err(Code::Expired.because("it is older than 5 s, or past its `expires`")) }
}

/// Dropping this tells the sender that its job is done, or that the bus has stopped.
type Done = oneshot::Sender<()>;

/// What a bus does when it has time, after commands.
pub(super) enum BackgroundJob {
    SharedRequest(SharedRequest),
    Lend(Loan),
    /// An extra reading of these devices.
    Read(Vec<Id>),
    Release(Arc<BusSettings>, Done),
    Reconfigure(Arc<BusSettings>, Done),
}

/// What the rest of the bridge holds of a bus: it queues commands for the bus's task, and shows its latest readings.
#[derive(Clone)]
pub struct Handle {
    pub settings: Arc<BusSettings>,
    /// Boxed, as each bus's queue takes room for 32 commands from the start.
    commands: mpsc::Sender<Box<QueuedCommand>>,
    jobs: mpsc::Sender<BackgroundJob>,
    /// When the commands so far would have been within the rate.
    paid_until: Arc<Mutex<Instant>>,
    health: Arc<Mutex<Health>>,
    pub(super) counters: Counters,
    trace: Trace,
    /// Where a bus that listens passes on the bytes that it hears.
    pub(super) relay: Option<broadcast::Sender<Vec<u8>>>,
}

impl Handle {
    pub(super) fn new(
        settings: Arc<BusSettings>,
        health: Arc<Mutex<Health>>,
        trace: Trace,
    ) -> (Self, mpsc::Receiver<Box<QueuedCommand>>, mpsc::Receiver<BackgroundJob>) {
        let ((commands, command_inbox), (jobs, job_inbox)) = (mpsc::channel(QUEUE), mpsc::channel(2 * MAX_CLIENTS));
        let (paid_until, counters) = (Arc::new(Mutex::new(now())), Counters::default());
        (Self { settings, commands, jobs, paid_until, health, counters, trace, relay: None }, command_inbox, job_inbox)
    }

    pub fn counts(&self) -> Counts {
        self.counters.counts()
    }

    /// The latest exchanges from this number on. They are recorded only for a few seconds after each call.
    pub fn trace(&self, from: u64) -> Vec<Exchange> {
        self.trace.watch(from)
    }

    /// Whether the bus's task has shown no sign of life for longer than any command can hold it.
    pub fn is_stuck(&self) -> bool {
        now() > self.health().beat + STUCK_AFTER
    }

    /// Step one of a reload that keeps the port: stops polling the devices that `next` changes or drops.
    pub fn release(&self, next: Arc<BusSettings>) -> impl Future<Output = ()> + use<> {
        self.send_on(BackgroundJob::Release, next)
    }

    /// Step two of that reload. The handle shows `next` at once, and the bus uses it when the future is done.
    pub fn reconfigure(&mut self, next: Arc<BusSettings>) -> impl Future<Output = ()> + use<> {
        self.settings = next.clone();
        self.send_on(BackgroundJob::Reconfigure, next)
    }

    fn send_on(
        &self,
        job: fn(Arc<BusSettings>, Done) -> BackgroundJob,
        next: Arc<BusSettings>,
    ) -> impl Future<Output = ()> + use<> {
        let (jobs, (done, finished)) = (self.jobs.clone(), oneshot::channel());
        async move {
            if jobs.send(job(next, done)).await.is_ok() {
                let _ = finished.await;
            }
        }
    }

    pub(super) fn submit_shared(&self, shared: SharedRequest) -> Result<(), Exception> {
        self.jobs.try_send(BackgroundJob::SharedRequest(shared)).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => Exception::BUSY,
            mpsc::error::TrySendError::Closed(_) => Exception::NO_PATH,
        })
    }

    /// Asks for an extra reading of those of these devices that are on this bus. One that only listens ignores it.
    pub(super) fn read_soon(&self, devices: &[Id]) {
        let own: Vec<Id> =
            self.settings.devices.iter().map(|it| &it.id).filter(|id| devices.contains(id)).cloned().collect();
        if !own.is_empty() {
            let _ = self.jobs.try_send(BackgroundJob::Read(own));
        }
    }

    /// A link over this bus's port, which takes turns with its polling.
    pub fn borrow_link(&self) -> BorrowedLink {
        let jobs = self.jobs.clone();
        // If the queue is full, the loan is dropped, and the link asks again.
        BorrowedLink::new(move |loan| jobs.try_send(BackgroundJob::Lend(loan)).is_ok() || !jobs.is_closed())
    }

    /// A link that hears what this bus hears, if this bus listens.
    pub fn overhear(&self) -> Option<ReadOnlyLink> {
        Some(ReadOnlyLink::relayed(&self.settings.line, self.relay.clone()?))
    }

    /// Why no command for this bus can be carried out, if that is so.
    pub fn refusal_of_commands(&self) -> Option<Refusal> {
        let line = &self.settings.line;
        line.listens()
            .then(|| Code::NotAllowed.because(format!("nothing is written on bus {}: {ONLY_LISTENS}", line.id)))
    }

    pub fn health(&self) -> Health {
        *lock(&self.health)
    }

    pub fn submit(&self, queued: QueuedCommand) {
        let (counters, reply) = (self.counters.clone(), queued.reply);
        let count_and_reply = move |outcome: Outcome| {
            counters.update(|counts| match &outcome.result {
                Ok(_) => counts.commands_ok += 1,
                Err(refusal) if audit::covers(refusal) => counts.commands_failed += 1,
                Err(_) => counts.commands_refused += 1,
            });
            reply(outcome);
        };
        let queued = QueuedCommand { reply: Box::new(count_and_reply), ..queued };
        if let Some(Refusal { code, error }) = self.refusal_of_commands() {
            return queued.refuse(code, &error);
        }
        // A flood of commands must not keep a rule from switching off.
        if queued.rule.is_none() && !self.is_within_rate() {
            return queued.refuse(Code::Busy, &format!("a bus takes at most {RATE} commands a second"));
        }
        match self.commands.try_send(Box::new(queued)) {
            Ok(()) => {}
            Err(mpsc::error::TrySendError::Full(queued)) => {
                queued.refuse(Code::Busy, &format!("{QUEUE} commands are waiting for this bus already"));
            }
            Err(mpsc::error::TrySendError::Closed(queued)) => queued.refuse(Code::Offline, STOPPING),
        }
    }

    fn is_within_rate(&self) -> bool {
        let (each, now) = (Duration::from_secs(1) / RATE, now());
        let mut paid_until = lock(&self.paid_until);
        let is_within = *paid_until < now + each * BURST;
        if is_within {
            *paid_until = now.max(*paid_until) + each;
        }
        is_within
    }
}
