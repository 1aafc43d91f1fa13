//! What can go wrong on a simulated line, and how often.

use std::str::FromStr;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Fault {
    /// The adapter echoes the request
    Echo,
    /// Stray bytes come before and after the reply
    Stray,
    /// The reply arrives in pieces, 16 ms apart
    Split,
    /// The reply comes 0.7 to 1.6 s late
    Late,
    /// The reply comes a second time, 10 ms later
    Repeat,
    /// The request never reaches the meter
    LostRequest,
    /// The meter obeys, and its reply is lost
    LostReply,
    /// One bit of an RTU or ASCII reply is flipped
    Corrupt,
    /// The reply is cut short
    Truncate,
    /// Another unit's reply, or another master's request, comes first
    Foreign,
    /// A gateway sends a keep-alive byte, and its MAC address on connect
    Chatter,
    /// The meter answers "device busy"
    Busy,
    /// Counters read 0 or far too much, in a reply whose checksum is right
    Glitch,
    /// The connection stays open, but nothing more comes back on it
    Mute,
    /// The connection is closed, or the adapter unplugged for 2 s
    HangUp,
}

/// A fault and the share of exchanges that it hits, written `late:0.05`. Without a share, it hits all.
#[derive(Clone, Copy, Debug)]
pub struct Rate(pub Fault, pub f64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, share) = text.split_once(':').unwrap_or((text, "1"));
        let names =
            Fault::value_variants().iter().filter_map(|fault| Some(fault.to_possible_value()?.get_name().to_owned()));
        let fault = Fault::from_str(name, true).map_err(|_| crate::document::suggest(name, names))?;
        let share = share.parse().ok().filter(|share| (0.0..=1.0).contains(share));
        Ok(Self(fault, share.ok_or("the share after the colon goes from 0 to 1")?))
    }
}

/// Decides which exchanges go wrong. The same seed gives the same decisions.
#[derive(Debug)]
pub struct Faults {
    pub rates: Vec<Rate>,
    /// Each hits the next exchange that it can, once.
    pub once: Vec<Fault>,
    pub random: fastrand::Rng,
}

impl Faults {
    pub fn new(rates: Vec<Rate>, seed: u64) -> Self {
        Self { rates, once: Vec::new(), random: fastrand::Rng::with_seed(seed) }
    }

    pub fn is_possible(&self, fault: Fault) -> bool {
        self.rates.iter().any(|rate| rate.0 == fault)
    }

    /// True if this fault hits the current exchange.
    pub fn strikes(&mut self, fault: Fault) -> bool {
        self.once.iter().position(|once| *once == fault).map(|at| self.once.remove(at)).is_some()
            || self.rates.iter().any(|rate| rate.0 == fault && self.random.f64() < rate.1)
    }
}
