//! Shared by the benchmarks: child processes and their CPU, memory and disk use, Mosquitto, and an MQTT client.
//! Everything listens on loopback.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use rumqttc::{Client, Event, MqttOptions, Packet, Publish, QoS, SubscribeFilter};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// It also simulates the meters for another build, so that both meet the same.
const OWN_BINARY: &str = env!("CARGO_BIN_EXE_meterbridge");

/// The program to measure. `METERBRIDGE_BINARY` names another, such as an earlier release.
pub fn binary() -> String {
    std::env::var("METERBRIDGE_BINARY").unwrap_or_else(|_| OWN_BINARY.into())
}

pub fn pause(seconds: f64) {
    thread::sleep(Duration::from_secs_f64(seconds));
}

pub fn until(what: &str, seconds: u64, mut is_true: impl FnMut() -> bool) -> Result {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    while !is_true() {
        if Instant::now() > deadline {
            return Err(format!("waited {seconds} s for {what}").into());
        }
        pause(0.01);
    }
    Ok(())
}

/// A port that no earlier call has returned, below the range that the kernel uses for outgoing connections.
pub fn free_port() -> Result<u16> {
    static NEXT: AtomicU16 = AtomicU16::new(30_000);
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed)).take(100);
    Ok(ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).ok_or("no port is free")?)
}

pub fn await_port(port: u16) -> Result {
    until("a server", 30, || TcpStream::connect(("127.0.0.1", port)).is_ok())
}

/// The value below which this share of them lies.
pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(((values.len() as f64 - 1.0) * share) as usize).copied().unwrap_or(f64::NAN)
}

/// A child process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    thread_nanoseconds: RefCell<HashMap<PathBuf, f64>>,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Process {
    pub fn stop(mut self) -> Result {
        Command::new("kill").arg(self.child.id().to_string()).status()?;
        Ok(self.child.wait().map(drop)?)
    }

    /// The CPU time of all its threads. One that has ended counts with what it had at the last call.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let mut nanoseconds = self.thread_nanoseconds.borrow_mut();
        for thread in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let path = thread?.path();
            if let Ok(account) = fs::read_to_string(path.join("schedstat")) {
                nanoseconds.insert(path, account.split(' ').next().unwrap_or_default().parse()?);
            }
        }
        Ok(nanoseconds.values().sum::<f64>() / 1e9)
    }

    /// What it has sent to the disk, in whole blocks.
    pub fn written_bytes(&self) -> Result<f64> {
        let account = fs::read_to_string(format!("/proc/{}/io", self.child.id()))?;
        Ok(account.lines().find_map(|line| line.strip_prefix("write_bytes: ")).ok_or("no write_bytes")?.parse()?)
    }

    /// Its peak resident memory.
    pub fn peak_mib(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }
}

pub struct Stage(tempfile::TempDir);

impl Stage {
    /// Makes its folder under `target`, because /tmp may be in memory.
    pub fn new() -> Result<Self> {
        Ok(Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn spawn(&self, program: &str, words: &[&str]) -> Result<Process> {
        let log = File::options().create(true).append(true).open(self.path("log"))?;
        let mut command = Command::new(program);
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH")?)).current_dir(self.0.path());
        let child = command.args(words).stdout(Stdio::null()).stderr(log).spawn();
        let child = child.map_err(|error| format!("cannot run {program}: {error}; is it installed?"))?;
        Ok(Process { child, thread_nanoseconds: RefCell::default() })
    }

    pub fn mosquitto(&self, port: u16) -> Result<Process> {
        let settings = "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\nmax_inflight_messages 0";
        fs::write(self.path("mosquitto.conf"), format!("listener {port} 127.0.0.1\n{settings}\n"))?;
        let broker = self.spawn("mosquitto", &["-c", "mosquitto.conf"])?;
        await_port(port).map(|()| broker)
    }

    /// So many AT96L-E3 that answer at once. `scheme` is `tcp` or `rtu+tcp`.
    pub fn meters(&self, scheme: &str, count: usize) -> Result<(Process, u16)> {
        self.meters_with_latency(scheme, count, "0s")
    }

    pub fn meters_with_latency(&self, scheme: &str, count: usize, latency: &str) -> Result<(Process, u16)> {
        let port = free_port()?;
        let (url, meters) = (format!("{scheme}://127.0.0.1:{port}"), format!("1-{count}:antin-at96l-e3"));
        let words = ["simulate", &url, &meters, "--latency", latency, "--baud", "4000000"];
        let simulator = self.spawn(OWN_BINARY, &words)?;
        await_port(port).map(|()| (simulator, port))
    }

    /// A bridge with `count` meters on each port. Meter 3 on the first is `m0-3`.
    pub fn bridge(&self, id: &str, uplink: &str, ports: &[String], count: usize, interval: &str) -> Result<Process> {
        let mut config = format!("[bridge]\nid = '{id}'\nstate_dir = '.'\n[uplink.up]\n{uplink}\n");
        for (bus, port) in ports.iter().enumerate() {
            config += &format!("[bus.b{bus}]\nport = '{port}'\n");
            for unit in 1..=count {
                config += &format!("[device.m{bus}-{unit}]\nbus = 'b{bus}'\naddress = {unit}\n");
                config += &format!("profile = 'antin-at96l-e3'\ninterval = '{interval}'\n");
            }
        }
        fs::write(self.path(&format!("{id}.toml")), config)?;
        self.spawn(&binary(), &["run", "--config", &format!("{id}.toml")])
    }
}

/// Returns once it has subscribed. At QoS 1, its session outlasts a connection.
pub fn listen(port: u16, filters: &[&str], qos: QoS, mut hear: impl FnMut(Publish) + Send + 'static) -> Result<Client> {
    let mut options = MqttOptions::new("benchmark", "127.0.0.1", port);
    options.set_max_packet_size(1 << 20, 1 << 20).set_clean_session(qos == QoS::AtMostOnce);
    let (client, mut connection) = Client::new(options, 16);
    let mut network = rumqttc::NetworkOptions::new();
    network.set_tcp_nodelay(true);
    connection.eventloop.set_network_options(network);
    client.subscribe_many(filters.iter().map(|filter| SubscribeFilter::new((*filter).into(), qos)))?;
    while !matches!(connection.recv().map_err(|_| "no broker")??, Event::Incoming(Packet::SubAck(_))) {}
    thread::spawn(move || {
        for event in connection.iter() {
            match event {
                Ok(Event::Incoming(Packet::Publish(message))) => hear(message),
                Ok(_) => {}
                Err(_) => pause(0.5),
            }
        }
    });
    Ok(client)
}

/// A `state` document's `seq`, and its age in seconds.
pub fn seq_and_age(payload: &[u8]) -> Option<(u64, f64)> {
    let (time, rest) = str::from_utf8(payload).ok()?.strip_prefix(r#"{"time":""#)?.split_once(r#"","seq":"#)?;
    let time = SystemTime::try_from(time.parse::<jiff::Timestamp>().ok()?).ok()?;
    Some((rest.split_once(',')?.0.parse().ok()?, time.elapsed().unwrap_or_default().as_secs_f64()))
}
