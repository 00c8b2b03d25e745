//! What the outlets serve: devices that have been read once, on a line that never takes a write.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use flowgate::bus::Handle;
use flowgate::config::{Config, DeviceConfig};
use flowgate::daemon::Lines;
use flowgate::input::Source;
use flowgate::outlet::Services;
use flowgate::write::Route;
use futures_util::FutureExt;

use super::drivers::Bench;
use super::tamper::Tamper;
use super::tape::Tape;

const PLANT: &str = r#"
    gateway.name = "g"
    [[bus]]
    name = "line"
    port = "none"
    [[bus.device]]
    name = "d"
    driver = "bronkhorst-propar"
    unit_id = 1
    writable = ["setpoint", "valve_mode", "reset_total", "user_tag", "counter_limit"]
    failsafe = { after = "10s", setpoint_percent = 0 }
    tag = [
        { name = "counter_limit", expose_at = 100, expose_type = "i16", expose_scale = 10 },
        { name = "user_tag", expose_at = 101 },
        { name = "total", expose_at = 65532, expose_type = "u64" },
    ]
"#;

/// The path of a file in config/, whether the fuzz crate or the main package is being built.
pub fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR").trim_end_matches("/fuzz")).join("config").join(name)
}

pub fn parse(text: &str) -> Config {
    Config::parse(&Source::new("fuzz.toml", text)).unwrap_or_else(|invalid| panic!("{invalid}"))
}

/// Needs a runtime.
pub fn services() -> Services {
    static CONFIG: LazyLock<Config> = LazyLock::new(|| parse(PLANT));
    let services = Lines::new(CONFIG.gateway.clone()).services;
    let route = |config: &DeviceConfig| {
        let device = services.table.new_device(config.spec.clone());
        let wire = Tamper::new(config, Tape(&[])).expect("a simulator");
        Bench::new(config, device.clone(), wire).step().now_or_never();
        Route { device, bus: Handle::default(), rules: config.rules.clone(), failsafe: None }
    };
    let routes: Vec<_> = CONFIG.devices().map(route).collect();
    services.table.set_devices(routes.iter().map(|route| route.device.clone()).collect());
    services.gate.set_routes(routes);
    services
}
