//! `meterbridge demo`

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::failure::Failure;
use super::signals::termination;
use crate::bridge::Bridge;
use crate::config::{Config, Environment, WebSettings, random_token, read_secret};
use crate::document::{Document, Secret};
use crate::line::{Port, Transport};
use crate::meter::Reading;
use crate::modbus::Framing;
use crate::sim::{self, Line, Master, Meter, Poll};
use crate::uplink::{self, Broker, Discovery, Platform};
use crate::web::StatusPage;

const CONFIG: &str = include_str!("../../conf/demo.toml");
const TABLE_INTERVAL: Duration = Duration::from_secs(5);
/// The points to print, for each meter that has them.
const SHOWN: [&str; 12] = [
    "voltage_l1",
    "voltage",
    "current_l1",
    "current",
    "power",
    "energy_import",
    "relay_1",
    "backlight",
    "process_value",
    "setpoint",
    "state",
    "last_action",
];

#[derive(clap::Args)]
pub struct Args {
    /// Your own broker, such as mqtt://homeassistant.local:1883, in place of the embedded one
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
    /// The login for your broker; its password comes from METERBRIDGE_PASSWORD or --password-file
    #[arg(long, requires = "broker")]
    username: Option<String>,
    /// A file that holds the password
    #[arg(long, value_name = "FILE", requires = "username")]
    password_file: Option<PathBuf>,
    /// The certificate of the authority (CA) that signed your broker's certificate
    #[arg(long, value_name = "FILE", requires = "broker")]
    ca_file: Option<PathBuf>,
    /// The embedded broker's port [default: a free one]
    #[arg(long, conflicts_with = "broker")]
    port: Option<u16>,
    /// The page's port [default: a free one]
    #[arg(long, value_name = "PORT")]
    web_port: Option<u16>,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let mut terminated = std::pin::pin!(termination()?);
    let state = tempfile::tempdir()?;
    let parse =
        |text: &str| Config::parse(Document::new("the demo's config", text), state.path(), &Environment::default());
    let (text, _servers) = simulate_meters(&parse(CONFIG)?)?;
    let mut config = parse(&text)?;
    let broker = match &args.broker {
        Some(url) => Some(url.parse().map_err(|cause| Failure::Usage(format!("--broker: {cause}")))?),
        None => embedded_broker(args.port)?,
    };
    if let Some(broker) = &broker {
        let platform = Platform::HomeAssistant(Discovery::default());
        let mut settings = uplink::Settings::new(config.id.clone(), platform, vec![broker.clone()]);
        (settings.login, settings.tls.ca, settings.leave_no_trace) = (login(&args)?, args.ca_file, true);
        if args.broker.is_none() {
            // The embedded broker listens for this version only.
            settings.protocol = uplink::Protocol::V3;
        }
        config.uplinks.push(settings);
    }
    let token = random_token().ok_or_else(|| Failure::Other("the system gives no random numbers".into()))?;
    let listen = SocketAddr::from((Ipv4Addr::LOCALHOST, args.web_port.unwrap_or(0)));
    config.web = Some(WebSettings { listen, token: Some(token.clone()), read_token: None, hosts: Vec::new() });

    let mut bridge = Bridge::start(config, StatusPage::default()).await?;
    let Some(page) = bridge.page_address() else {
        bridge.stop().await;
        return Err(Failure::Other(format!("the page cannot listen on {listen}; choose another --web-port")));
    };
    let link = format!("http://{page}/#token={}", token.reveal());
    let readings = bridge.handles().borrow().readings.clone();
    let mut result = print_instructions(&link, broker).map_err(Failure::from);
    let mut tables =
        tokio::time::interval_at(tokio::time::Instant::now() + Duration::from_millis(1500), TABLE_INTERVAL);
    while result.is_ok() {
        result = tokio::select! {
            () = &mut terminated => break,
            failure = bridge.breakdown() => Err(failure.into()),
            _ = tables.tick() => print_readings(readings.latest()).map_err(Failure::from),
        };
    }
    bridge.stop().await;
    result
}

/// Serves simulated meters for each bus on loopback, and gives the text of a config that points at them.
fn simulate_meters(config: &Config) -> io::Result<(String, Vec<sim::Server>)> {
    let (mut text, mut servers) = (CONFIG.to_owned(), Vec::new());
    for bus in &config.buses {
        let meters = bus.devices.iter().map(|device| Meter::new(device.model.clone(), device.unit)).collect();
        let polls = bus.devices.iter().flat_map(|device| Poll::all_of(bus, device, Duration::from_secs(1)));
        let inverter = bus.line.listens().then(|| Master::new(polls));
        let (framing, transport) = (Framing::Rtu, Transport::Tcp);
        let loopback = Port::Network { framing, transport, host: "127.0.0.1".into(), port: 0 };
        let server = sim::serve(Line::new(meters, framing, bus.line.character()), inverter, &loopback)?;
        text = text.replace(&format!("\"{}\"", bus.line.port), &format!("\"{}\"", server.port));
        servers.push(server);
    }
    Ok((text, servers))
}

#[cfg(feature = "embedded-broker")]
fn embedded_broker(port: Option<u16>) -> Result<Option<Broker>, Failure> {
    let started = sim::broker::start(port.unwrap_or(0));
    let port = started.map_err(|error| Failure::Other(format!("cannot start the broker: {error}")))?;
    Ok(Some(Broker::tcp("127.0.0.1".into(), port, false)))
}

#[cfg(not(feature = "embedded-broker"))]
fn embedded_broker(port: Option<u16>) -> Result<Option<Broker>, Failure> {
    port.map_or(Ok(None), |_| Err(Failure::Usage("this build has no embedded broker: name yours with --broker".into())))
}

fn login(args: &Args) -> Result<Option<(String, Secret)>, Failure> {
    let password = match &args.password_file {
        Some(path) => read_secret(path).map_err(|cause| Failure::Usage(format!("--password-file: {cause}")))?,
        None => Secret::new(std::env::var("METERBRIDGE_PASSWORD").unwrap_or_default()),
    };
    Ok(args.username.clone().map(|username| (username, password)))
}

fn print_instructions(link: &str, broker: Option<Broker>) -> io::Result<()> {
    let Some(broker) = broker else {
        return writeln!(
            io::stdout(),
            "Six simulated instruments are being read. To publish them too, name a broker with --broker.\n\n\
             Open the page:   {link}\n\
             Overload it:     switch on the workshop's relays 1 and 2, and see under Rules how one is shed\n\
             Stop with Ctrl-C."
        );
    };
    let at = format!("-h {} -p {}", broker.host, broker.port);
    writeln!(
        io::stdout(),
        "Six simulated instruments are being read and published to {broker}\n\n\
         Open the page:   {link}\n\
         Watch them:      mosquitto_sub {at} -v -t 'meterbridge/demo/#'\n\
         Switch a heater: mosquitto_pub {at} -t meterbridge/demo/main/set/relay_1 -m TOGGLE\n\
         Overload it:     switch on the workshop's relays 1 and 2, and see under Rules how one is shed\n\
         Stop with Ctrl-C, which also takes the demo off the broker."
    )
}

fn print_readings(mut readings: Vec<Arc<Reading>>) -> io::Result<()> {
    let mut out = io::stdout().lock();
    // A summed meter and a rule have no address, and come last.
    readings.sort_unstable_by_key(|reading| (reading.device.unit.wrapping_sub(1), reading.device.id.clone()));
    writeln!(out)?;
    for reading in readings {
        let cell = |name: &&str| {
            let (_, point) = reading.device.model.find(name)?;
            let value = match (reading.value(name), point.precision) {
                (None, _) => "?".to_owned(),
                (Some(crate::meter::Value::Number(number)), Some(digits)) => {
                    format!("{:.1$}", number.round_dp(digits), digits as usize)
                }
                (Some(value), _) => value.to_string().replace('"', ""),
            };
            Some(point.unit.as_ref().map_or(format!("{name} {value}"), |unit| format!("{value} {unit}")))
        };
        let cells: Vec<String> = SHOWN.iter().filter_map(cell).map(|cell| format!("{cell:>11}")).collect();
        writeln!(out, "{:13} {}", reading.device.id, cells.join("  "))?;
    }
    Ok(())
}
