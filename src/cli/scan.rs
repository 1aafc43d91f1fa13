//! `meterbridge scan`: runs the search of `setup::scan`, shows its progress, and prints what it found.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tokio::signal::unix::SignalKind;

use super::args::{self, Addresses, BrokerArgs, LineArgs, PORT_HELP, load_profile};
use super::failure::Failure;
use super::signals::stop_signal;
use crate::config::scan_output::{Saved, ScanOutput};
use crate::config::{ConfigStore, Environment, scanned};
use crate::document::Period;
use crate::line::link::{AnyLink, ReadOnlyLink};
use crate::line::{LineSettings, Mode, Port};
use crate::meter::profile::builtin;
use crate::setup::scan::listening::{self, OtherMaster, Survey};
use crate::setup::scan::{self, Event, KnownProfile, ScanResult, Search, summary};
use crate::setup::{FrontEnd, ports, show};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  meterbridge scan                                           list the serial ports
  meterbridge scan /dev/ttyUSB0 --output meterbridge.toml    find the meters, and add them to a config
  meterbridge scan /dev/ttyUSB0 --listen                     find what an inverter reads, and send nothing")]
#[command(mut_arg("baud", |arg| arg.help("The baud rate, as set in the meters [default: try the usual ones]")))]
#[command(mut_arg("format", |arg| arg.help("Parity and stop bits, such as 8E1 [default: try the usual ones]")))]
pub struct Args {
    #[arg(help = format!("{PORT_HELP}. Without it, the serial ports are listed"))]
    port: Option<Port>,
    /// The Modbus addresses to try, such as 1-10,25. The first ten are tried at every baud rate and format
    #[arg(long, value_name = "LIST", default_value = "1-247", value_parser = args::addresses)]
    addresses: Addresses,
    /// Try every address with every kind of request, at every baud rate and format. This is slow
    #[arg(long)]
    thorough: bool,
    /// If nothing answers, go on to try every address at the other baud rates and formats, without asking
    #[arg(long)]
    all_rates: bool,
    /// Send nothing, and find the meters that another master, such as an inverter, reads on this line
    #[arg(long, requires = "port", conflicts_with_all = ["addresses", "thorough", "all_rates"])]
    listen: bool,
    /// How long to listen [default: 12s]
    #[arg(long, value_name = "TIME", requires = "listen", value_parser = duration)]
    duration: Option<Duration>,
    /// A profile of your own to try besides the built-ins; repeatable
    #[arg(long, short, value_name = "FILE")]
    profile: Vec<String>,
    /// Write a new config to this file, or add the new meters to the config that it holds [default: print a config]
    #[arg(long, short, value_name = "FILE", requires = "port")]
    output: Option<PathBuf>,
    /// Print what was found as JSON, instead of a config
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    broker: BrokerArgs,
    #[command(flatten)]
    line: LineArgs,
}

fn duration(text: &str) -> Result<Duration, String> {
    Period(Period::parse(text)?).within(Duration::from_secs(1), Duration::from_secs(3600))
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let Some(port) = &args.port else { return list_ports(args.json) };
    let broker = args.broker.url()?;
    let environment = Environment::of_process();
    let open = |path: &PathBuf| ScanOutput::open(ConfigStore { path: path.clone() }, &environment);
    // A file that cannot be used is refused before the user waits for a scan.
    let mode = if args.listen { Mode::Listen } else { Mode::Poll };
    let line = args::checked(LineSettings { mode, ..args.line.settings(port)? })?;
    args.output.iter().try_for_each(|path| open(path)?.check_mode(&line))?;
    let lines = scan::lines(&line, args.line.format);
    let search = Search {
        lines,
        addresses: args.addresses.0.clone(),
        thorough: args.thorough,
        known: profiles_to_try(&args.profile)?,
        refresh_interval: None,
    };
    let (mut scan_result, mut progress) = (ScanResult::default(), Progress::new());
    let (signal, mut survey) = (stop_signal()?, Survey::new(line));
    let searching = async {
        let result = if args.listen {
            let (duration, connect) = (args.duration.unwrap_or(listening::USUAL_DURATION), &ReadOnlyLink::to);
            let mut tell = |survey: &Survey, share| progress.show_listening(survey, share);
            listening::run(&search.lines, connect, duration, &mut survey, &mut tell).await
        } else if let Some(master) = listening::other_master(&search.lines, &ReadOnlyLink::to).await {
            return Err(match master {
                OtherMaster::Heard(line) => summary::other_master(&line, FrontEnd::CommandLine),
                OtherMaster::Garbled => summary::garbled_master(port),
            });
        } else {
            find_devices(&search, args.all_rates, &mut scan_result, &mut progress).await
        };
        result.map_err(|cause| ports::unusable(port, &cause, FrontEnd::CommandLine))
    };
    let (result, signal) = tokio::select! {
        result = searching => (result, None),
        signal = signal => (Ok(()), Some(signal)),
    };
    if args.listen {
        scan_result = listening::result(&survey, &search.known);
        scan_result.found.iter().for_each(|found| progress.show(Event::Found(found)));
    }
    let ending = match (result, signal) {
        (Err(error), _) => Err(Failure::Other(error)),
        // Ctrl-C is how a user says that all the meters have appeared.
        (_, Some(signal)) if signal != SignalKind::interrupt() || scan_result.found.is_empty() => {
            Err(Failure::Other("the scan was stopped before its end".into()))
        }
        _ => Ok(()),
    };
    progress.bar.finish_and_clear();

    let (name, mut out) = (ports::lasting_name(port, Path::new("/")), io::stdout().lock());
    if args.json && (ending.is_ok() || !scan_result.found.is_empty()) {
        writeln!(out, "{:#}", scanned::json(&name, &scan_result, broker))?;
    } else if !scan_result.found.is_empty() && args.output.is_none() {
        out.write_all(scanned::config(&name, &scan_result, broker).as_bytes())?;
    }
    summary::unusable_addresses(&scan_result).try_for_each(|line| writeln!(io::stderr(), "{line}"))?;
    ending?;
    if scan_result.found.is_empty() && args.listen {
        return Err(Failure::Other(summary::nothing_heard(port, &scan_result)));
    }
    if scan_result.found.is_empty() {
        let go_on = match search.lines_left(&scan_result).len() {
            0 => "",
            _ => {
                "\nTo go on at the other baud rates, scan again with --all-rates, or with the meter's own: --baud 19200"
            }
        };
        return Err(Failure::Other(summary::nothing_found(port, &search, &scan_result, FrontEnd::CommandLine) + go_on));
    }
    let stopped = if signal.is_some() { "Stopped. " } else { "" };
    if let Some(path) = &args.output {
        // It is read again, as it may have been edited during the scan.
        let saved = open(path)?.save(&name, &scan_result, broker)?;
        saved.left_out.iter().try_for_each(|line| writeln!(io::stderr(), "{line}"))?;
        return Ok(writeln!(io::stderr(), "{stopped}{}", saved_in_words(&saved, path)?)?);
    }
    let next = match scanned::usable(&scan_result).count() {
        0 => "No device was identified, so the config needs a `profile` before it runs.".to_owned(),
        count => format!("The config has {}. Next: meterbridge run --config FILE", meters(count)),
    };
    Ok(writeln!(io::stderr(), "{stopped}{next}")?)
}

fn saved_in_words(saved: &Saved, path: &Path) -> Result<String, Failure> {
    let (file, added) = (path.display(), meters(saved.added.len()));
    Ok(match saved {
        _ if saved.added.is_empty() && saved.known == 0 => {
            return Err(Failure::Other(format!(
                "no meter can be added, so nothing was written to {file}. Without --output, the scan prints what it \
                 knows of each device"
            )));
        }
        _ if saved.added.is_empty() => format!("No new meter was added, so {file} stays as it is."),
        Saved { is_new_file: true, .. } => format!("The config has {added}. Next: meterbridge run --config {file}"),
        _ => format!("Added {added} to {file}: {}. Next: start the bridge, or reload it.", saved.added.join(", ")),
    })
}

fn meters(count: usize) -> String {
    format!("{count} meter{}", if count == 1 { "" } else { "s" })
}

/// The usual search, and if that finds nothing, the longer one that the user agrees to. The error is about the port.
async fn find_devices(
    search: &Search,
    all_rates: bool,
    scan_result: &mut ScanResult,
    progress: &mut Progress,
) -> Result<(), String> {
    search.run(&AnyLink::to, scan_result, &mut |event| progress.show(event)).await?;
    let left = search.lines_left(scan_result).len();
    // An address that gave a reply of any kind has heard us, so the baud rate is right.
    let was_silent = scan_result.garbled.is_empty() && scan_result.flawed.is_empty();
    if left > 0 && (all_rates || was_silent && progress.ask_to_go_on(left).await) {
        search.run_lines_left(&AnyLink::to, scan_result, &mut |event| progress.show(event)).await?;
    }
    Ok(())
}

/// Shows on standard error how far the scan is, and each meter as it is found.
struct Progress {
    bar: ProgressBar,
    /// The baud rate and format that are being tried.
    setting: String,
}

impl Progress {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} [{bar:30}] {elapsed}");
        let style = style.map_or(ProgressStyle::default_bar(), |style| style.progress_chars("=> "));
        Self { bar: ProgressBar::new(0).with_style(style), setting: String::new() }
    }

    fn show_listening(&mut self, survey: &Survey, share: f64) {
        self.advance(&survey.line, "listening", ((share * 100.0) as usize, 100));
    }

    fn advance(&mut self, line: &LineSettings, activity: &str, (done, total): (usize, usize)) {
        let setting = summary::line_setting(line);
        self.bar.set_length(total as u64);
        self.bar.set_position(done as u64);
        self.bar.set_message(format!("{setting:>11}, {activity}"));
        // Without a terminal there is no bar, so print a line for each new setting.
        if setting != self.setting && self.bar.is_hidden() {
            self.print(&format!("trying {setting}"));
        }
        self.setting = setting;
    }

    fn show(&mut self, event: Event) {
        match event {
            Event::Asking { line, unit, done, total } => {
                self.advance(line, &format!("address {unit:3}"), (done, total))
            }
            Event::Found(found) => {
                self.print(&summary::summary(found));
                found.heard.iter().for_each(|read| self.print(&format!("  {}", summary::heard_read(read))));
            }
            Event::Damaged { unit } => self.print(&summary::damaged(unit)),
            Event::Refreshed { .. } => {}
        }
    }

    /// False without a terminal.
    async fn ask_to_go_on(&mut self, settings_left: usize) -> bool {
        if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            return false;
        }
        self.bar.finish_and_clear();
        let question = format!(
            "Nothing has answered. Try every address at the {settings_left} other baud rates and formats? \
             Each takes up to a minute. [y/N] "
        );
        // On a thread of its own, so that Ctrl-C still works.
        let ask = move || {
            let mut answer = String::new();
            let asked = write!(io::stderr(), "{question}").and_then(|()| io::stdin().read_line(&mut answer));
            asked.is_ok() && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
        };
        let agrees = tokio::task::spawn_blocking(ask).await.unwrap_or(false);
        *self = Self::new();
        agrees
    }

    fn print(&self, line: &str) {
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "{line}"));
    }
}

/// The user's own profiles, and then the built-in ones.
fn profiles_to_try(own: &[String]) -> Result<Vec<KnownProfile>, Failure> {
    let load = |name: &String| {
        // The path must be absolute, because the config may be saved in any folder.
        let path = std::path::absolute(name)?.to_string_lossy().into_owned();
        KnownProfile::new(path, load_profile(name)?, true).map_err(|problem| Failure::Usage(problem.to_string()))
    };
    let own = own.iter().filter(|name| builtin::names().all(|built_in| built_in != *name));
    own.map(load).chain(KnownProfile::built_in().map(Ok)).collect()
}

fn list_ports(as_json: bool) -> Result<(), Failure> {
    let (ports, mut out) = (ports::list(Path::new("/")), io::stdout().lock());
    let row = |known: &ports::SerialPort| {
        [&known.port, &known.device].map(|path| Port::Serial(path.clone()).to_string()).to_vec()
    };
    if as_json {
        writeln!(out, "{}", serde_json::to_string_pretty(&ports).map_err(io::Error::other)?)?;
    } else {
        out.write_all(show::table("<<", &ports.iter().map(row).collect::<Vec<_>>()).as_bytes())?;
    }
    let advice = match ports.is_empty() {
        true => {
            "No serial port was found. Plug the adapter in; a container or virtual machine must be given the device. \
                 For a gateway: meterbridge scan tcp://HOST:502"
        }
        false => "Next: meterbridge scan PORT, with a name from the first column.",
    };
    Ok(writeln!(io::stderr(), "{advice}")?)
}
