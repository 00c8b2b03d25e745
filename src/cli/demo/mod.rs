//! `flowgate demo`

mod guide;
mod plant;
mod workspace;

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use self::workspace::{Outlets, Workspace};
use super::simulate::{Console, Faults};
use crate::config::Config;
use crate::daemon::{self, Daemon, Signals};
use crate::tag::{Device, LinkState, Table};

const START_LIMIT: Duration = Duration::from_secs(2);
const LOG_PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[command(
    after_help = "All ports are on loopback. Port 0, or one that is taken, gives a free one."
)]
pub struct Args {
    /// The port of the Modbus TCP server
    #[arg(long, default_value_t = 5020, value_name = "PORT")]
    modbus_port: u16,
    /// The port of the MQTT broker
    #[arg(long, default_value_t = 1883, value_name = "PORT")]
    mqtt_port: u16,
    /// The port of the dashboard
    #[arg(long, default_value_t = 8080, value_name = "PORT")]
    http_port: u16,
    #[command(flatten)]
    faults: Faults,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let signals = Signals::new()?;
    let workspace = Workspace::create()?;
    let outlets = choose_outlets(&args)?;
    let path = workspace.write_config(&outlets).context("cannot write the demo's config")?;
    let config = Config::load(&path)?;
    let buses = config.buses.clone();
    let simulator = args.faults.simulate(&buses, |line| plant::start(line, &buses))?;
    let daemon = Daemon::start(config).await?;
    let (table, console) = (daemon.services().table.clone(), Console::open()?);
    let converse = async {
        let _ = tokio::time::timeout(START_LIMIT, first_readings(&table)).await;
        // It goes on even if nobody reads this.
        let _ = writeln!(io::stdout(), "\n{}", guide::text(&outlets, &buses, &path));
        console.serve(&simulator, &buses).await
    };
    tokio::select! {
        result = daemon::serve(daemon, signals) => result,
        never = plant::keep_moving(&simulator, &buses) => match never {},
        never = converse => match never {},
    }
}

/// Waiting for them keeps the log of the start from pushing the guide off the screen.
async fn first_readings(table: &Table) {
    let is_online = |device: &Arc<Device>| device.view().link() == LinkState::Online;
    loop {
        let are_all_online = table.roster().devices().iter().all(is_online);
        tokio::time::sleep(LOG_PAUSE).await;
        if are_all_online {
            return;
        }
    }
}

fn choose_outlets(args: &Args) -> anyhow::Result<Outlets> {
    let broker = start_broker(args.mqtt_port).context("cannot start the MQTT broker")?;
    let listen = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    // Both are held at once, so that they cannot be the same.
    let modbus = or_any_port(args.modbus_port, listen).context("cannot listen for Modbus TCP")?;
    let http = or_any_port(args.http_port, listen).context("cannot listen for HTTP")?;
    Ok(Outlets { modbus: modbus.local_addr()?, broker, http: http.local_addr()?, token: token()? })
}

#[cfg(feature = "demo-broker")]
fn start_broker(port: u16) -> io::Result<Option<SocketAddr>> {
    or_any_port(port, crate::sim::broker::start).map(Some)
}

#[cfg(not(feature = "demo-broker"))]
fn start_broker(_port: u16) -> io::Result<Option<SocketAddr>> {
    Ok(None)
}

fn or_any_port<T>(port: u16, take: impl Fn(u16) -> io::Result<T>) -> io::Result<T> {
    take(port).or_else(|error| {
        tracing::warn!(port, %error, "cannot have this port; taking a free one");
        take(0)
    })
}

fn token() -> anyhow::Result<String> {
    let mut bytes = [0; 16];
    let random = File::open("/dev/urandom").and_then(|mut file| file.read_exact(&mut bytes));
    random.context("cannot read /dev/urandom")?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}
