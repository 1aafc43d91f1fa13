//! Tells a late reply from the right one.
//!
//! A read's reply names neither its request nor its register. So a reply that comes after we have given up on it can
//! pass for the reply to the next request, however long the line was kept quiet in between. On Modbus TCP the same
//! happens when a gateway hands it on under the next request's transaction id.
//!
//! We therefore remember each request that got no reply. A reply is accepted only if every remembered request that it
//! could belong to asked for the same thing.

use std::time::{Duration, Instant};

use super::query::Query;
use crate::modbus::{Field, Reply, Request};

/// No reply is expected this long after we have given up on it.
const LIFETIME: Duration = Duration::from_secs(15);
pub const MOST_PER_UNIT: usize = 16;

#[derive(Debug)]
struct UnansweredRequest {
    unit: u8,
    request: Request,
    sent: Instant,
    expires: Instant,
    /// Another master sent it.
    is_foreign: bool,
}

impl UnansweredRequest {
    /// True if a reply that fits `query` could be this one's as well.
    fn could_get(&self, query: &Query, reply: &Reply) -> bool {
        let request = query.request;
        // Where a wrong unit address is tolerated, it no longer tells one device's reply from another's.
        (self.unit == query.unit || query.tolerated.contains(Field::Unit))
            && match reply {
                Reply::Refused(_) => self.request.function() == request.function(),
                _ => self.request.is_answered_like(request),
            }
    }
}

/// The requests that may still be answered, oldest first.
#[derive(Debug, Default)]
pub struct LateReplies(Vec<UnansweredRequest>);

impl LateReplies {
    pub fn add(&mut self, unit: u8, request: Request, sent: Instant, now: Instant) {
        self.push(UnansweredRequest { unit, request, sent, expires: now + LIFETIME, is_foreign: false }, now);
    }

    pub fn add_foreign(&mut self, unit: u8, request: Request, now: Instant) {
        self.push(UnansweredRequest { unit, request, sent: now, expires: now + LIFETIME, is_foreign: true }, now);
    }

    fn push(&mut self, new: UnansweredRequest, now: Instant) {
        self.0.retain(|old| old.expires > now);
        if self.0.iter().filter(|old| old.unit == new.unit).count() >= MOST_PER_UNIT
            && let Some(oldest) = self.0.iter().position(|old| old.unit == new.unit)
        {
            self.0.remove(oldest);
        }
        self.0.push(new);
    }

    /// True if a frame from this unit may be a late reply to us.
    pub fn may_come_from(&self, unit: u8) -> bool {
        self.0.iter().any(|old| old.unit == unit && !old.is_foreign)
    }

    /// True if this PDU from `unit` answers an earlier request, ours or another master's.
    pub fn is_answered_by(&self, unit: u8, pdu: &[u8]) -> bool {
        self.0.iter().any(|old| old.unit == unit && Reply::parse(&old.request, pdu).is_some())
    }

    /// The request that was sent at this time has had its reply after all, so none before it will.
    pub fn settle(&mut self, unit: u8, sent: Instant) {
        self.0.retain(|old| old.unit != unit || old.sent > sent);
    }

    /// Notes a reply that came for `query`, and says whether it can be accepted. A late reply to an earlier copy of
    /// the same request is as good, unless that copy was sent before the query's `fresh_since`.
    pub fn accept(&mut self, query: &Query, sent: Instant, reply: &Reply) -> bool {
        let Query { unit, request, fresh_since, .. } = *query;
        self.0.retain(|old| old.expires > sent);
        let rivals = || self.0.iter().enumerate().filter(|(_, old)| old.could_get(query, reply));
        let is_as_good = |old: &UnansweredRequest| {
            (old.unit, &old.request) == (unit, request) && fresh_since.is_none_or(|since| old.sent >= since)
        };
        let is_accepted = rivals().all(|(_, old)| is_as_good(old));
        // A device answers in order, if at all. So the requests before the one that this reply belongs to are over.
        match rivals().next().map(|(place, old)| (place, old.unit, old.expires)) {
            None => self.0.retain(|old| old.unit != unit),
            Some((oldest, its_unit, expires)) => {
                self.0.extract_if(..=oldest, |old| old.unit == its_unit).for_each(drop);
                // If the reply was that old request's, the one to ours is still to come. That doubt is as old as
                // the old request, so it expires with it.
                self.0.push(UnansweredRequest { unit, request: request.clone(), sent, expires, is_foreign: false });
            }
        }
        is_accepted
    }
}
