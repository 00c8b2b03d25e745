//! The command line: a file per command.

mod archive;
mod check;
mod demo;
mod generate;
mod health;
mod map;
mod operation;
mod read;
mod run;
mod scan;
mod simulate;
mod tags;
mod write;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::PossibleValuesParser;
use clap::{Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;

use crate::config::{Config, Invalid};
use crate::daemon::logging;

const EXIT_CODES: &str = "\
Exit codes: 0 success; 1 a bad config or another error; 2 a wrong command line, device, tag or \
value; 3 the instrument is offline or not found, or a value is bad; 4 the write was not carried \
out; 5 the write was sent but not confirmed.";

/// Keeps the options that every command has below a command's own.
const LAST: usize = 900;

/// A gateway from serial flow meters and controllers to Modbus TCP and MQTT
#[derive(Parser)]
#[command(name = "flowgate", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log: error, warn, info, debug or trace; or by part, as in
    /// info,flowgate::frames=trace
    #[arg(long, global = true, env = "FLOWGATE_LOG", value_name = "FILTER", value_parser = log_filter)]
    #[arg(display_order = LAST)]
    log: Option<Targets>,
    /// The form of the log
    #[arg(
        long,
        global = true,
        env = "FLOWGATE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "auto",
        display_order = LAST
    )]
    log_format: logging::Format,
}

/// A misspelt level would pass for the name of a part, and silence the log.
fn log_filter(text: &str) -> Result<Targets, String> {
    let filter: Targets = text.parse().map_err(|error| format!("{error}"))?;
    if filter.iter().any(|(part, _)| !part.starts_with("flowgate")) {
        return Err("use error, warn, info, debug or trace, or flowgate::PART=LEVEL".into());
    }
    Ok(filter)
}

#[derive(Subcommand)]
enum Command {
    /// Run simulated instruments, a broker and the gateway on this machine
    Demo(demo::Args),
    /// Run the gateway
    Run(ConfigFile),
    /// Validate a config without opening a port, and print each line's expected load
    Check(ConfigFile),
    /// Print every register and topic
    Map(map::Args),
    /// Find the instruments on a port, with read requests only, and print a config for them
    Scan(scan::Args),
    /// Read a device's tags, through the daemon if it runs, else straight on the port
    Read(read::Args),
    /// Write a tag, through the daemon if it runs, else straight on the port
    Write(write::Args),
    /// Print an instrument's logger as CSV or JSON Lines
    Archive(archive::Args),
    /// Print a driver's tags
    Tags(tags::Args),
    /// Serve a config's instruments on pseudo-terminals
    Simulate(simulate::Args),
    /// Succeed if the daemon runs and all its lines are alive
    Health(ConfigFile),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man,
    /// Print the config's JSON Schema, for editors
    Schema,
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The config file
    #[arg(
        short,
        long,
        env = "FLOWGATE_CONFIG",
        default_value = "/etc/flowgate/flowgate.toml",
        value_name = "FILE"
    )]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config, Invalid> {
        Config::load(&self.config)
    }

    fn load_lines(&self) -> Result<Config, Invalid> {
        Config::load_lines(&self.config)
    }
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    // The other commands print their results, and their errors, themselves.
    let serves = matches!(cli.command, Command::Run(_) | Command::Demo(_) | Command::Simulate(_));
    let usual = Targets::new().with_default(if serves { Level::INFO } else { Level::ERROR });
    let log = logging::start(
        cli.log.unwrap_or(usual.with_target("flowgate::audit", Level::INFO)),
        cli.log_format,
    );
    let result = match cli.command {
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Run(file) => block_on(run::run(file)),
        Command::Check(file) => check::run(&file),
        Command::Map(args) => map::run(&args),
        Command::Scan(args) => block_on(scan::run(args)),
        Command::Read(args) => block_on(read::run(args)),
        Command::Write(args) => block_on(write::run(args)),
        Command::Archive(args) => block_on(archive::run(args)),
        Command::Health(file) => block_on(health::run(file)),
        Command::Completions { shell } => generate::completions(shell),
        Command::Man => generate::man(),
        Command::Schema => generate::schema(),
        Command::Tags(args) => tags::run(&args),
        Command::Simulate(args) => block_on(simulate::run(args)),
    };
    if let (Err(error), true) = (&result, serves && cli.log_format.is_structured()) {
        return log_failure(error);
    }
    drop(log);
    result.map_or_else(|error| report(&error), |()| ExitCode::SUCCESS)
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // These serve the clients, and leave half the cores to the lines' own threads. Each published
    // sample also wakes a spare worker, only for it to find no work.
    let workers =
        std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2).clamp(1, 4);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    let result = runtime.block_on(command);
    // A name lookup in progress must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// For a log that a program reads, which needs the last words in its form too.
fn log_failure(error: &anyhow::Error) -> ExitCode {
    match error.downcast_ref::<Invalid>() {
        Some(invalid) => {
            invalid.0.iter().for_each(|problem| tracing::error!("{}", problem.summary()))
        }
        None => tracing::error!("{error:#}"),
    }
    ExitCode::FAILURE
}

fn report(error: &anyhow::Error) -> ExitCode {
    // Whoever reads our output has seen enough, as with `| head`.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let prefix = if error.is::<Invalid>() { "" } else { "error: " };
    let _ = writeln!(io::stderr(), "{prefix}{error:#}");
    error.downcast_ref().map_or(1, operation::Failed::exit_code).into()
}

fn driver_names() -> PossibleValuesParser {
    PossibleValuesParser::new(crate::driver::families().map(|family| family.name))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Keeps a spreadsheet from running an instrument's text as a formula.
fn spreadsheet_text(text: &str) -> String {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{text}")
    } else {
        text.into()
    }
}

/// A plain table with a header, as every command prints them.
fn table<Row: IntoIterator<Item = String>>(
    header: &[&str],
    rows: impl IntoIterator<Item = Row>,
) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.into_iter().collect::<Vec<_>>()));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}
