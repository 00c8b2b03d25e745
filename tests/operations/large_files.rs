//! A reload that meets a huge file takes memory near the file's size, or refuses it.

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::*;

const MB: usize = 1 << 20;
const HEADER: &str = "name,address\n";
const FLOW: &str = "flow,0\n";
const TOML_FLOW: &str = "[[tag]]\nname = 'flow'\naddress = 0\n";
const LOADS: &str = " reloaded buses=";

fn filled(piece: &str, megabytes: usize) -> String {
    piece.repeat((megabytes * MB - 100) / piece.len())
}

fn numbered(count: usize, piece: impl Fn(usize) -> String) -> String {
    (0..count).map(piece).collect()
}

/// Devices on a port that does not exist, all with the same profile.
fn devices(count: usize, profile: &str) -> String {
    let device = |n| {
        let keys = format!("driver = 'modbus'\naddress = {}\nprofile = '{profile}'", n + 1);
        format!("[[bus.device]]\nname = 'd{n}'\n{keys}\n")
    };
    format!("[[bus]]\nname = 'line'\nport = 'none.tty'\n{}", numbered(count, device))
}

fn peak_memory(gateway: &Program) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * 1024
}

/// Returns how far the peak of the daemon's memory rose.
async fn reload(config: &str, profile: (&str, &str), outcome: &str) -> usize {
    let site = Site::new("");
    let mut gateway = site.run().await;
    let limit = Rlimit { current: Some(1 << 30), maximum: None };
    prlimit(Pid::from_raw(gateway.id() as i32), Resource::As, limit).unwrap();
    let before = peak_memory(&gateway);
    site.write(profile.0, profile.1);
    site.configure(config);
    gateway.signal(Signal::HUP);
    gateway.wait_for_log(" reloaded").await;
    let log = gateway.log();
    assert!(log.contains(outcome), "no `{outcome}`");
    assert!(log.len() < MB / 4, "the log has {} bytes", log.len());
    peak_memory(&gateway) - before
}

/// The copies are the file's bytes, its text, and a long cell on its way into a tag or a message.
async fn assert_modest(config: &str, profile: (&str, &str), outcome: &str) {
    let (rise, size) = (reload(config, profile, outcome).await, config.len() + profile.1.len());
    assert!(rise < 6 * size + 8 * MB, "{} MB for {} MB", rise / MB, size / MB);
}

macro_rules! profiles {
    ($($test:ident: $file:literal, $pieces:expr, $outcome:expr;)+) => {$(
        #[tokio::test]
        async fn $test() {
            assert_modest(&devices(1, $file), ($file, &$pieces.concat()), $outcome).await;
        }
    )+};
}

profiles! {
    empty_rows: "p.csv", [HEADER, &filled(",\n", 16), FLOW], LOADS;
    comment_rows: "p.csv", [HEADER, &filled("#\n", 2), FLOW], LOADS;
    a_row_of_separators: "p.csv", [HEADER, &filled(",", 2), "\n", FLOW], LOADS;
    a_comment_of_many_cells: "p.csv", [HEADER, &filled("#,", 2), "\n", FLOW], LOADS;
    many_untitled_columns: "p.csv", ["name,address", &filled(",", 2), "\n", FLOW], LOADS;
    many_unknown_columns: "p.csv", ["name,address", &",x".repeat(16_000), "\n", FLOW], LOADS;
    too_many_columns: "p.csv", ["name,address", &filled(",x", 2), "\n", FLOW], "columns";
    a_tag_of_many_cells: "p.csv", [HEADER, "flow,0", &filled(",1", 2)], "more cells";
    bad_rows: "p.csv", [HEADER, &filled("x\n", 2)], "more than 100000 tags";
    repeated_rows: "p.csv", [HEADER, &filled("a,1\n", 2)], "more than 100000 tags";
    a_long_description:
        "p.csv", ["name,address,description\nflow,0,", &filled("a ", 4)], LOADS;
    a_long_bad_cell: "p.csv", [HEADER, "flow,", &filled("z", 2)], "p.csv:2: address";
    many_codes:
        "p.csv", ["name,address,values\na,0,", &filled("bit0=a ", 4)], "codes";
    empty_lines: "p.toml", [&filled("\n", 4), TOML_FLOW], LOADS;
    comment_lines: "p.toml", [TOML_FLOW, &filled(" #\n", 4)], LOADS;
    empty_tables: "p.toml", [&*filled("[[tag]]\n", 8)], "too many keys";
    a_long_list: "p.toml", ["tag = [", &filled("1,", 4), "]"], "too many keys";
}

#[tokio::test]
async fn a_config_of_empty_lines_or_of_empty_tables() {
    assert_modest(&filled("\n", 4), ("unused", ""), LOADS).await;
    assert_modest(&format!("bus = [{}]", filled("{},", 4)), ("unused", ""), "too many keys").await;
}

#[tokio::test]
async fn many_errors_do_not_flood_the_log() {
    reload(&"[[bus]]\n".repeat(10_000), ("unused", ""), "9900 more errors").await;
}

#[tokio::test]
async fn a_profile_is_read_once_for_all_its_devices() {
    let profile = format!("name,address,description\n{FLOW}a,1,{}", filled("a", 2));
    assert_modest(&devices(100, "p.csv"), ("p.csv", &profile), LOADS).await;
}

#[tokio::test]
async fn too_many_tags_in_all_are_refused() {
    let profile = HEADER.to_owned() + &numbered(20_000, |n| format!("t{n},{n}\n"));
    let rise = reload(&devices(200, "p.csv"), ("p.csv", &profile), "too large together").await;
    assert!(rise < 128 * MB, "{} MB", rise / MB);
}
