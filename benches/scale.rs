//! 100 and 1,000 AT96L-E3, twenty on each TCP link, each read once a second.

mod stage;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use rumqttc::QoS;
use stage::{Result, Stage, free_port, listen, pause, until};

const PER_LINK: usize = 20;
const SECONDS: f64 = 20.0;

/// Returns the share of a CPU core that the bridge used.
fn run(kind: &str, links: usize, are_slow: bool) -> Result<f64> {
    let (stage, port) = (Stage::new()?, free_port()?);
    let _broker = stage.mosquitto(port)?;
    // Each slow link has a latency of its own, so that the replies come one by one, as real ones would.
    let latency = |link: usize| format!("{}us", if are_slow { 4000 + 4000 * link / links } else { 0 });
    let simulate = |link| stage.meters_with_latency("tcp", PER_LINK, &latency(link));
    let simulators = (0..links).map(simulate).collect::<Result<Vec<_>>>()?;
    let ports: Vec<_> = simulators.iter().map(|(_, port)| format!("tcp://127.0.0.1:{port}")).collect();
    let (heard, meters) = (Arc::new(AtomicU32::new(0)), links * PER_LINK);
    let counter = heard.clone();
    let _mqtt = listen(port, &["meterbridge/+/+/state"], QoS::AtMostOnce, move |message| {
        counter.fetch_add(u32::from(!message.payload.windows(4).any(|word| word == b"null")), Ordering::Relaxed);
    })?;
    let bridge =
        stage.bridge("bench", &format!("kind = '{kind}'\nurl = 'mqtt://127.0.0.1:{port}'"), &ports, PER_LINK, "1s")?;
    until("readings", 60, || heard.load(Ordering::Relaxed) as usize > 5 * meters)?;

    let (before, cpu) = (heard.load(Ordering::Relaxed), bridge.cpu_seconds()?);
    pause(SECONDS);
    let (rate, cpu) = (f64::from(heard.load(Ordering::Relaxed) - before) / SECONDS, bridge.cpu_seconds()? - cpu);
    let (percent, memory) = (cpu / SECONDS * 100.0, bridge.peak_mib()?);
    let meters = if are_slow { format!("{meters} slow meters") } else { format!("{meters} meters") };
    println!("{kind}, {meters}: {rate:.0} whole readings a second, {percent:.1}% of a core, peak {memory:.1} MiB");
    Ok(percent)
}

fn main() -> Result {
    for kind in ["home-assistant", "mqtt"] {
        let (few, many) = (run(kind, 5, false)?, run(kind, 50, false)?);
        println!("{kind}: ten times the meters cost {:.1} times the CPU", many / few);
    }
    run("mqtt", 50, true).map(drop)
}
