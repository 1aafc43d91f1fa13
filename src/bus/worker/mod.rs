//! The task that owns a port. Between any two exchanges it serves, in this order: pulses, commands and readings.
//! Errands get the time that is left, and a share of the readings' time.

mod commands;
mod guests;
mod polling;
mod retune;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::handle::{Errand, STOPPING};
use super::health::{Gauge, Health};
use super::link::Link;
use super::master::Master;
use super::memory::Saved;
use super::pulse::Pulses;
use super::schedule::{Schedule, Turn};
use super::station::Station;
use super::tally::Tally;
use super::{Board, Handle, Memory, Order, Settings};
use crate::clock::{Backoff, now, sleep_until};
use crate::document::Id;
use crate::lock::lock;
use crate::meter::{Code, Outcome};
use crate::stop::Stop;

/// After so many commands in a row, readings get every other turn.
const COMMAND_RUN: u32 = 32;
/// The longest that the task sleeps, so that the watchdog sees it alive.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub struct Worker<L> {
    settings: Arc<Settings>,
    master: Master<L>,
    stations: Vec<Station>,
    saved: Vec<Saved>,
    schedule: Schedule,
    pulses: Pulses,
    orders: mpsc::Receiver<Order>,
    /// An order that cut a wait short, and goes next.
    waiting: Option<Order>,
    /// The latest results of commands with an id, by device.
    answered: VecDeque<(Id, Outcome)>,
    errands: mpsc::Receiver<Errand>,
    /// The next of them.
    errand: Option<Errand>,
    /// Until then, a reading that is due goes before any guest.
    guests_wait_until: Instant,
    /// While the port cannot be opened: when to try again.
    reopen_at: Option<Instant>,
    reopening: Backoff,
    /// How old a link on which nobody answers gets before it is reopened.
    stale_after: Duration,
    board: Board,
    memory: Memory,
    gauge: Gauge,
    health: Arc<Mutex<Health>>,
    tally: Tally,
    stop: Stop,
}

/// What the bus does next, unless a command comes first.
enum Chore {
    Poll(usize),
    Errand,
    IdleUntil(Instant),
}

impl<L: Link> Worker<L> {
    pub fn new(settings: Settings, link: L, board: Board, memory: Memory, stop: Stop) -> (Self, Handle) {
        let (settings, gauge) = (Arc::new(settings), Gauge::new(now()));
        let health = Arc::new(Mutex::new(gauge.health));
        let master = Master::new(link, settings.clone());
        let (handle, orders, errands) = Handle::new(settings.clone(), health.clone(), master.trace.clone());
        let mut stations: Vec<_> =
            settings.devices.iter().map(|device| Station::new(&settings, device.clone())).collect();
        let worker = Self {
            saved: stations.iter_mut().map(|station| memory.recall(station, now())).collect(),
            schedule: Schedule::new(stations.iter().map(Station::timers).collect(), now()),
            pulses: Pulses::recall(memory.pulses.clone(), settings.devices.iter().map(|device| &**device)),
            waiting: None,
            answered: VecDeque::new(),
            errand: None,
            guests_wait_until: now(),
            tally: handle.tally.clone(),
            reopen_at: None,
            reopening: Backoff::new(Duration::from_millis(250), Duration::from_secs(4)),
            stale_after: polling::FIRST_STALE_AFTER,
            settings,
            stations,
            master,
            orders,
            errands,
            board,
            memory,
            gauge,
            health,
            stop,
        };
        (worker, handle)
    }

    pub async fn run(mut self) {
        let mut commands_in_a_row = 0;
        while !self.stop.is_requested() {
            self.show_health();
            if let Some((_, station, point)) = self.next_pulse().filter(|(due, ..)| *due <= now()) {
                Box::pin(self.end_pulse(station, point)).await;
                continue;
            }
            let chore = self.next_chore();
            match self.waiting.take().or_else(|| self.orders.try_recv().ok()) {
                Some(order) if commands_in_a_row <= COMMAND_RUN || matches!(chore, Chore::IdleUntil(_)) => {
                    commands_in_a_row = (commands_in_a_row + 1).min(COMMAND_RUN + 1);
                    Box::pin(self.obey(order)).await;
                    continue;
                }
                Some(order) => (self.waiting, commands_in_a_row) = (Some(order), COMMAND_RUN),
                None => commands_in_a_row = 0,
            }
            match chore {
                Chore::Poll(station) => drop(self.poll(station).await),
                Chore::Errand => Box::pin(self.run_errand()).await,
                Chore::IdleUntil(until) => self.idle(until).await,
            }
        }
        Box::pin(self.finish()).await;
    }

    fn next_chore(&mut self) -> Chore {
        if self.errand.is_none() {
            self.errand = self.errands.try_recv().ok();
        }
        let may_pass = |errand: &Errand| match errand {
            // One that is too old only needs to be told so.
            Errand::Host(guest) => now() >= self.guests_wait_until.min(guest.deadline),
            Errand::Release(..) | Errand::Retune(..) => true,
        };
        let turn = match self.reopen_at {
            Some(at) if at > now() => Turn::NobodyUntil(at),
            _ => self.schedule.next(now()),
        };
        match turn {
            Turn::Of(station) if !self.errand.as_ref().is_some_and(may_pass) => Chore::Poll(station),
            Turn::NobodyUntil(until) if self.errand.is_none() => Chore::IdleUntil(until),
            _ => Chore::Errand,
        }
    }

    async fn run_errand(&mut self) {
        match self.errand.take() {
            Some(Errand::Host(guest)) => self.host(guest).await,
            Some(Errand::Release(next, _done)) => self.release(&next).await,
            Some(Errand::Retune(next, _done)) => self.retune(next).await,
            None => {}
        }
    }

    async fn idle(&mut self, until: Instant) {
        let until = self.next_pulse().map_or(until, |(due, ..)| due.min(until)).min(now() + HEARTBEAT);
        tokio::select! {
            Some(order) = self.orders.recv() => self.waiting = Some(order),
            Some(errand) = self.errands.recv() => self.errand = Some(errand),
            () = sleep_until(until) => {}
            () = self.stop.requested() => {}
        }
    }

    /// Nobody would switch a relay back while the bridge is stopped, so pulses end now.
    async fn finish(&mut self) {
        self.orders.close();
        while let Some(order) = self.waiting.take().or_else(|| self.orders.try_recv().ok()) {
            order.refuse(Code::Offline, STOPPING);
        }
        self.end_pulses_early(|_| true).await;
        self.stations.iter().for_each(|station| self.memory.conclude(station, now()));
        self.master.close();
    }

    fn is_online(&self, station: usize) -> bool {
        self.stations.get(station).is_some_and(|station| station.online == Some(true))
    }

    /// The earliest pulse whose meter can be reached: when it is due, its station and its point.
    fn next_pulse(&self) -> Option<(Instant, usize, usize)> {
        let reachable = self.pulses.pending.iter().filter(|pulse| self.is_online(pulse.station));
        reachable.map(|pulse| (pulse.due, pulse.station, pulse.point)).min()
    }

    fn publish(&mut self, index: usize) {
        if let (Some(station), Some(saved)) = (self.stations.get_mut(index), self.saved.get_mut(index)) {
            self.board.post(station.reading(now()));
            if let Some(problems) = station.new_problems.take() {
                self.board.explain(&station.device().id, problems);
            }
            self.memory.keep(station, saved, now());
        }
    }

    fn show_health(&mut self) {
        self.gauge.update(&self.settings.id, self.schedule.slip(), now());
        self.gauge.health.connected = self.master.opened().is_some();
        *lock(&self.health) = self.gauge.health;
    }
}
