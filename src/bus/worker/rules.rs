//! The bus's side of the rules. It tells them the state of each relay, and gets their `Permit` before every write.

use std::time::{Duration, Instant};

use super::Worker;
use super::commands::Origin;
use crate::bus::poll::device_poller::DevicePoller;
use crate::bus::rules::{Permit, RelayRead};
use crate::line::link::Link;
use crate::meter::{Change, Code, Intent, Prepared, Purpose, Value};
use crate::modbus::Span;
use crate::rules::{Denial, Relay, RelayState, RelayWrite};
use crate::runtime::clock::{now, sleep_until};

/// How long a write waits for other buses to read their relays. A bus that is lent to a scan is back within this.
const OTHER_BUS_TIMEOUT: Duration = Duration::from_secs(3);

impl<L: Link> Worker<L> {
    /// The relays of this device that a rule names.
    fn ruled_relays(&self, index: usize) -> Vec<Relay> {
        let Some(unit) = self.pollers.get(index).map(|poller| poller.device().unit) else { return Vec::new() };
        let is_here = |relay: &&Relay| relay.place.address == unit && relay.place.port == self.port_name;
        self.saved_state.rules.engine().relays().iter().filter(is_here).cloned().collect()
    }

    /// Call this whenever the device has been read, or has gone offline.
    pub(super) fn note_relays(&self, index: usize) {
        let Some(poller) = self.pollers.get(index) else { return };
        for relay in self.ruled_relays(index) {
            self.saved_state.rules.engine().note_relay(&relay.place, state_of(poller, &relay), now());
        }
    }

    pub(super) fn note_off_command(&self, index: usize, point: usize, origin: Origin) {
        let relay = self.pollers.get(index).and_then(|poller| Relay::new(&self.port_name, poller.device(), point));
        if let Some(relay) = relay {
            self.saved_state.rules.engine().note_off_command(&relay.place, origin.rule, now());
        }
    }

    /// Takes a write that has just been prepared. If it has to wait for anything, it prepares the write again.
    pub(super) async fn ask_rules(
        &mut self,
        index: usize,
        change: &Change,
        prepared: Prepared,
        origin: Origin<'_>,
    ) -> Result<(Prepared, Permit), Denial> {
        if origin.rule.is_none() && self.ruled_relays(index).is_empty() {
            return Ok((prepared, Permit::unneeded()));
        }
        let (rules, write) = (self.saved_state.rules.clone(), self.relay_write(index, change, &prepared, origin)?);
        let admission = rules.engine().admit(&write, now())?;
        let permit = Permit::new(rules.clone(), admission.number);
        let give_up = now() + OTHER_BUS_TIMEOUT;
        for partner in &admission.partners {
            let denial = match self.read_relay_anywhere(&partner.relay, give_up).await {
                Ok(false) => continue,
                Ok(true) => partner.is_on(),
                Err(cause) => partner.is_unknown(&cause),
            };
            return Err(rules.engine().deny(partner, &write, denial, now()));
        }
        if !rules.engine().begin_write(&admission, &write, now()) {
            return Ok((prepared, permit));
        }
        rules.save().await;
        let prepared = self.prepare(index, change).await?;
        let again = self.relay_write(index, change, &prepared, origin)?;
        rules.engine().check_still_called_for(&again, now())?;
        if !again.is_within(&write) {
            return Err(Code::Busy.because("a relay has moved while the rules were asked; try again").into());
        }
        Ok((prepared, permit))
    }

    fn relay_write(
        &mut self,
        index: usize,
        change: &Change,
        prepared: &Prepared,
        origin: Origin,
    ) -> Result<RelayWrite, Denial> {
        self.note_relays(index);
        let write = RelayWrite::new(self.ruled_relays(index), &self.poller(index)?.meter, change, prepared);
        let pulse_ends_on = self.pulses.get(index, change.index).map(|pulse| pulse.back_to());
        Ok(RelayWrite { by: origin.rule.cloned(), pulse_ends_on, ..write })
    }

    async fn read_relay_anywhere(&mut self, relay: &Relay, give_up: Instant) -> Result<bool, String> {
        if relay.place.port == self.port_name {
            return self.read_relay(relay).await;
        }
        let mut reply = self.saved_state.rules.request_read(relay);
        loop {
            // The other bus may be waiting for this one in the same way.
            tokio::select! {
                biased;
                result = &mut reply => return result.unwrap_or_else(|_| Err("its bus is not running".into())),
                () = sleep_until(give_up) => return Err("its bus is busy".into()),
                Some(read) = self.relay_reads.recv() => self.serve_relay_read(read).await,
            }
        }
    }

    pub(super) async fn serve_relay_read(&mut self, RelayRead { relay, reply }: RelayRead) {
        if !reply.is_closed() {
            let _ = reply.send(self.read_relay(&relay).await);
        }
    }

    /// Whether the relay is on. It takes the same reads and checks as a write that switches it off.
    async fn read_relay(&mut self, relay: &Relay) -> Result<bool, String> {
        let found = self.pollers.iter().enumerate().find(|(_, poller)| poller.device().unit == relay.place.address);
        let point = found.and_then(|(_, poller)| relay.place.point_in(&poller.device().model));
        let ((index, poller), point) = found.zip(point).ok_or("its meter is not running")?;
        if !poller.can_be_written() {
            return Err("its meter is offline".into());
        }
        let off =
            Change::new(&poller.meter, point, Intent::Set(Value::Bool(false))).map_err(|refusal| refusal.error)?;
        self.master.check_fresh_reads();
        let prepared = self.prepare(index, &off).await.map_err(|refusal| refusal.error)?;
        self.note_relays(index);
        // The write may be older than the interlock.
        let may_go_on = self.pollers.get(index).is_some_and(|poller| poller.unconfirmed.may_switch_on(point, now()));
        match prepared.old {
            Some(Value::Bool(true)) => Ok(true),
            _ if may_go_on => Err("its meter has not yet shown an earlier write to it".into()),
            _ if prepared.is_needless => Ok(false),
            _ => Err("its meter does not show it as off".into()),
        }
    }

    /// An interlocked relay in these registers of any device on the bus.
    pub(super) fn interlocked_relay_in(&self, span: Span) -> Option<Relay> {
        let engine = self.saved_state.rules.engine();
        let is_there = |relay: &&Relay| relay.place.port == self.port_name && relay.coding.span.overlaps(span);
        engine.relays().iter().filter(is_there).find(|relay| engine.is_interlocked(relay)).cloned()
    }
}

/// A measurement that is out of range withholds the relay from readings, and yet it can be trusted, and switched off.
fn state_of(poller: &DevicePoller, relay: &Relay) -> RelayState {
    let Some(point) = relay.place.point_in(&poller.device().model).filter(|_| poller.can_be_written()) else {
        return RelayState::Away;
    };
    match poller.meter.mapping_to_write(point, Purpose::SwitchOff).ok().and(poller.meter.unchecked(point)) {
        Some(Value::Bool(true)) => RelayState::On,
        Some(Value::Bool(false)) => RelayState::Off,
        _ => RelayState::Unknown,
    }
}
