//! Counts what was sent recently, to keep within one rate.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::limits::Rate;

/// A window is divided into about this many buckets, which bounds its memory.
const BUCKETS: u32 = 32;

/// The amount sent in one slice of the window.
#[derive(Debug)]
struct Bucket {
    began: Instant,
    expires: Instant,
    amount: u64,
}

/// A sliding window. Staying within it also stays within a fixed window or a token bucket of the same rate.
#[derive(Debug)]
pub struct SlidingWindow {
    rate: Rate,
    buckets: VecDeque<Bucket>,
    /// Of all buckets, even those that have expired.
    amount: u64,
}

impl SlidingWindow {
    pub fn new(rate: Rate) -> Self {
        Self { rate, buckets: VecDeque::new(), amount: 0 }
    }

    /// `None` if `cost` fits now, or else the time at which it will. A cost above the whole rate fits an empty window.
    pub fn blocked_until(&self, cost: u64, now: Instant) -> Option<Instant> {
        if self.amount + cost <= self.rate.amount {
            return None;
        }
        let mut total = cost;
        for bucket in self.buckets.iter().rev().take_while(|bucket| bucket.expires > now) {
            total += bucket.amount;
            if total > self.rate.amount {
                return Some(bucket.expires);
            }
        }
        None
    }

    pub fn spend(&mut self, amount: u64, now: Instant) {
        while let Some(expired) = self.buckets.pop_front_if(|bucket| bucket.expires <= now) {
            self.amount -= expired.amount;
        }
        self.amount += amount;
        // The margin is for the network, which can bring messages closer together than they left.
        let expires = now + self.rate.per + (self.rate.per / 10).min(Duration::from_secs(5));
        match self.buckets.back_mut().filter(|bucket| now < bucket.began + self.rate.per / BUCKETS) {
            Some(bucket) => (bucket.expires, bucket.amount) = (expires, bucket.amount + amount),
            None => self.buckets.push_back(Bucket { began: now, expires, amount }),
        }
    }
}
