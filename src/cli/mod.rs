//! The command line. `main` parses the arguments, starts the log, runs one command, and turns its `Failure` into a
//! message and an exit status.
//!
//! Each command has a file or folder of its name, which calls the layers below and prints the result. The commands
//! share `args`, `failure`, `logging` and `signals`.

mod args;
mod check;
mod demo;
mod failure;
mod forget;
mod import;
mod logging;
mod profiles;
mod read;
mod reference;
mod run;
mod scan;
mod serve;
mod signals;
mod simulate;
mod spool;
mod systemd;
mod thing_model;
mod write;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::args::ConfigArgs;
use self::failure::Failure;

/// Connects Modbus power meters to MQTT and Home Assistant
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log to standard error: error, warn, info, debug, or trace for every request and reply
    #[arg(long, global = true, env = "METERBRIDGE_LOG", value_name = "LEVEL")]
    log: Option<tracing::Level>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the bridge, with a page in which to find the meters and set everything up. Start here
    Serve(serve::Args),
    /// Run the bridge: read the meters and publish their values. SIGHUP reloads the config
    Run(ConfigArgs),
    /// Check a config for mistakes, and show what it would read, send and switch; opens no port
    Check(check::Args),
    /// Ask the running bridge whether it is healthy, as for a container's health check
    Health(serve::health::Args),
    /// Try it out: simulated meters, a broker and the bridge in one process
    Demo(demo::Args),
    /// Simulate meters on a virtual serial port or a network port
    Simulate(simulate::Args),
    /// Find the meters on a port, and make a config for them; changes nothing in the meters
    Scan(scan::Args),
    /// Show one meter's values, or its raw registers if there is no profile for its model
    Read(read::Args),
    /// Switch a relay or change a setting in a meter, and confirm it by reading it back
    Write(write::Args),
    /// Remove from Home Assistant the devices that the bridge had under an earlier id
    Forget(forget::Args),
    /// Print the readings that wait on disk to be sent, one JSON document a line; changes nothing
    Spool(spool::Args),
    /// List the built-in profiles (one describes a meter model), or print one
    Profiles(profiles::Args),
    /// Make a profile from a register table, ESPHome's YAML or modpoll's CSV, or a config from Home Assistant's YAML
    Import(import::Args),
    /// Print a meter's thing model, to import into Alibaba Cloud IoT (an aliyun uplink)
    ThingModel(thing_model::Args),
    /// Print the JSON Schema of configs or of profiles, for an editor
    Schema(reference::SchemaArgs),
    /// Print a shell's completion script
    Completions(reference::CompletionsArgs),
    /// Print the man page
    Man(reference::ManArgs),
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let usual_level = match cli.command {
        Command::Demo(_) => tracing::Level::WARN,
        // These commands print their own errors, which warnings in the log would repeat.
        Command::Scan(_) | Command::Read(_) | Command::Write(_) => tracing::Level::ERROR,
        _ => tracing::Level::INFO,
    };
    logging::start(cli.log, usual_level);
    let result = match cli.command {
        Command::Serve(args) => block_on(serve::run(args)),
        Command::Health(args) => block_on(serve::health::run(args)),
        Command::Run(args) => block_on(run::run(args)),
        Command::Check(args) => check::run(&args),
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Simulate(args) => block_on(simulate::run(args)),
        Command::Scan(args) => block_on(scan::run(args)),
        Command::Read(args) => block_on(read::run(args)),
        Command::Write(args) => block_on(write::run(args)),
        Command::Forget(args) => block_on(forget::run(args)),
        Command::Spool(args) => spool::run(&args),
        Command::Profiles(args) => profiles::run(&args),
        Command::Import(args) => import::run(&args),
        Command::ThingModel(args) => thing_model::run(&args),
        Command::Schema(args) => reference::schema(&args),
        Command::Completions(args) => reference::completions(&args, Cli::command()),
        Command::Man(args) => reference::man(&args, Cli::command()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of our output, such as `head`, has closed the pipe.
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(failure) => {
            let _ = writeln!(io::stderr(), "{failure}");
            ExitCode::from(failure.exit_status())
        }
    }
}

fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.on_thread_park(crate::line::link::gather_replies);
    // Tokio makes a system call to look at the sockets after so many turns of tasks. With many buses, that adds up.
    let runtime = builder.enable_all().event_interval(255).max_blocking_threads(64).build()?;
    let result = runtime.block_on(command);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_timeout(std::time::Duration::from_millis(500));
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_of_every_command_fit_together() {
        Cli::command().debug_assert();
    }
}
