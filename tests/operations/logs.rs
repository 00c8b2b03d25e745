//! What the log holds, and in which form.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::support::*;
use crate::{bus, count, device};

#[tokio::test]
async fn a_lasting_fault_gets_one_line() {
    let quiet = bus("quiet").replace("5s", "100ms") + &device("dead", 1);
    let full = bus("full") + &device("eager", 2).replace("100ms", "1ms");
    let site = Site::new(&(quiet + &full + &bus("gone") + &device("absent", 3)));
    let sim = site.simulate();
    sim.cause("dead", Fault::Silent);
    sim.cause("gone", Fault::Unplug);
    eventually("the port goes", async || !site.path("gone.tty").exists()).await;
    let mut gateway = site.run().await;

    // The overload is told once as the config's forecast, and once as measured.
    let faults = [
        "offline: no answer",
        "offline: the port",
        "cannot open",
        "the polls ask for",
        "cannot carry the polls",
    ];
    for fault in faults {
        gateway.wait_for_log(fault).await;
    }
    // These probes span two measurements of the load, and many attempts at the port.
    sim.wait_for_requests("quiet", 4).await;
    assert_eq!(faults.map(|fault| count(&gateway, &["WARN", fault])), [1; 5]);
    assert_eq!(count(&gateway, &["WARN"]), 5);

    sim.clear("dead");
    sim.replug("gone");
    gateway.wait_for_log_count(" online ", 3).await;
    gateway.stop().await;
    assert_eq!(count(&gateway, &[" opened ", "bus=\"gone\""]), 1);
}

#[tokio::test]
async fn json_has_one_object_on_each_line() {
    let site = Site::new(&(bus("rack") + &device("argon", 1)));
    let mut gateway = site.spawn(&["run", "--log-format=json"]);
    gateway.wait_for_log("cannot open").await;
    site.configure("[[bus");
    gateway.signal(Signal::HUP);
    gateway.wait_for_log("not reloaded").await;
    gateway.stop().await;

    let lines: Vec<Value> =
        gateway.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let warning = lines.iter().find(|line| line["level"] == "WARN").unwrap();
    assert_eq!(warning["bus"], "rack");
    assert!(warning["message"].as_str().unwrap().starts_with("cannot open"));
    humantime::parse_rfc3339(warning["timestamp"].as_str().unwrap()).unwrap();
}

/// The log of a gateway whose standard error is a file, given what `JOURNAL_STREAM` says of that.
async fn log_with_stream(stream: impl Fn(u64, u64) -> String) -> String {
    let site = Site::new(&(bus("rack") + &device("argon", 1)));
    let file = File::create(site.path("log")).unwrap();
    let identity = file.metadata().unwrap();
    let mut command = flowgate();
    command.arg("run").arg("--config").arg(site.config_path()).stderr(file);
    command.env("JOURNAL_STREAM", stream(identity.dev(), identity.ino()));
    let _gateway = tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
    eventually("a start and a warning", async || {
        let log = fs::read_to_string(site.path("log")).unwrap();
        (log.contains("started") && log.contains("cannot open")).then_some(log)
    })
    .await
}

#[tokio::test]
async fn the_journal_gets_priorities_and_no_times() {
    let log = log_with_stream(|device, inode| format!("{device}:{inode}")).await;
    assert!(log.lines().any(|line| line.starts_with("<6>started ")), "{log}");
    assert!(log.lines().any(|line| line.starts_with("<4>cannot open ")), "{log}");
}

#[tokio::test]
async fn an_inherited_journal_stream_is_not_taken_for_the_journal() {
    let log = log_with_stream(|device, inode| format!("{device}:{}", inode + 1)).await;
    assert!(log.contains(" WARN cannot open ") && !log.contains("<4>"), "{log}");
}
