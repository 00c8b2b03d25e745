use std::path::Path;
use std::time::Duration;

use super::Config;
use crate::driver::Parity;
use crate::input::{Problem, Source};
use crate::tag::Standard;

const RACK: &str = r#"[[bus]]
name = "rack"
port = "/dev/ttyNone0"
[[bus.device]]
name = "argon"
driver = "brooks-s"
address = 1
unit_id = 1
"#;

const SECOND: &str = "[[bus.device]]\nname = \"helium\"\ndriver = \"brooks-s\"\naddress = 2\n";

fn parse(text: &str) -> Result<Config, Vec<String>> {
    Config::parse(&Source::new("f.toml", text))
        .map_err(|invalid| invalid.0.iter().map(Problem::summary).collect())
}

#[track_caller]
fn assert_refused(text: &str, expected: &[&str]) {
    let errors = parse(text).err().unwrap_or_else(|| panic!("accepted:\n{text}")).join("\n");
    assert!(expected.iter().all(|part| errors.contains(part)), "{errors}\nlacks {expected:?}");
}

#[test]
fn defaults_are_the_factory_s_and_nothing_is_writable() {
    let config = parse(RACK).unwrap();
    let (settings, spec) = (&config.buses[0].settings, &config.buses[0].devices[0].spec);
    assert_eq!(
        (settings.medium.framing().baud, settings.medium.framing().parity),
        (19200, Parity::Odd)
    );
    assert_eq!(spec.tags.period(Standard::Flow), Duration::from_millis(250));
    assert_eq!(spec.tags.period(Standard::Total), Duration::from_secs(2));
    assert!(spec.tags.iter().all(|tag| !tag.writable));
    assert!(config.modbus.is_none() && config.mqtt.is_none() && config.http.is_none());
    assert!(config.warnings.is_empty(), "{:?}", config.warnings);
}

#[test]
fn an_error_shows_file_line_and_remedy() {
    let source = Source::new("plant.toml", &RACK.replace("address", "adress"));
    insta::assert_snapshot!(Config::parse(&source).err().unwrap(), @r"
    error: unknown key `adress`
     --> plant.toml:7:1
      |
    7 | adress = 1
      | ^^^^^^
      |
      = help: did you mean `address`?
    ");
}

#[test]
fn a_mistake_in_a_line_is_named_with_its_remedy() {
    for (right, wrong, expected) in [
        (
            "brooks-s\"\naddress = 1",
            "modbus\"\naddress = 0\ntag = [{ name = \"flow\", address = 0 }]",
            &["broadcast"][..],
        ),
        ("brooks-s", "Brooks", &["f.toml:6:", "did you mean `brooks-s`?"][..]),
        ("driver", "drivr", &["f.toml:6:", "did you mean `driver`?"]),
        ("unit_id", "Unit_ID", &["did you mean `unit_id`?"]),
        ("unit_id = 1", "unit_id = 255", &["f.toml:8:", "from 1 to 247"]),
        ("\"argon\"", "\"gas/1\"", &["f.toml:5:", "unfit for an MQTT topic"]),
        ("\"argon\"", "\"a+\"", &["holds '+'"]),
        ("\"argon\"", "\"status\"", &["taken by an MQTT topic"]),
        ("\"argon\"", "“argon”", &["f.toml:5:", "straight quotes"]),
        ("[[bus.device]]", "[bus.device]", &["double brackets"]),
        ("/dev/ttyNone0", "tcp://host", &["f.toml:3:", "tcp://HOST:PORT"]),
        ("/dev/ttyNone0", "modbus-tcp://host", &["does not speak Modbus"]),
        ("name = \"rack\"", "", &["`name` is missing"]),
        (
            "name = \"rack\"",
            "name = \"r\"\nparity = \"Even\"",
            &["f.toml:3:", "did you mean `even`?"],
        ),
        ("name = \"rack\"", "name = \"r\"\nbaud = 0", &["from 300"]),
        ("name = \"rack\"", "name = \"r\"\nrs485 = { delay_after = \"1s\" }", &["0s to 100ms"]),
    ] {
        assert_refused(&RACK.replace(right, wrong), expected);
    }
}

#[test]
fn a_mistake_in_a_device_is_named_with_its_remedy() {
    for (added, expected) in [
        ("poll = 100", &["f.toml:9:", "like \"250ms\""][..]),
        ("poll = \"9999years\"", &["0s to 24h"]),
        ("flow_unit = \"sccm2\"", &["unknown unit"]),
        ("flow_unit = \"Nl\"", &["did you mean Nl/min?"]),
        ("total_unit = \"l/s\"", &["not a volume or a mass"]),
        ("full_scale = \"2 kg/h\"\nflow_unit = \"l/s\"", &["cannot be converted"]),
        ("max_setpoint_percent = 80,5", &["decimal point"]),
        ("max_setpoint_percent = nan", &["from 0 to 150"]),
        ("min_setpoint_percent = 60\nmax_setpoint_percent = 50", &["from 0 to 50"]),
        ("writable = [\"setpiont\"]", &["f.toml:9:", "did you mean `setpoint`?"]),
        ("writable = [\"flow\"]", &["`flow` is read only"]),
        ("writable = \"setpoint\"", &["a list in brackets"]),
        ("framing = \"ascii\"", &["unknown key `framing`"]),
        ("failsafe = { after = \"1s\" }", &["nothing to write"]),
        ("failsafe = { after = \"1s\", valve_mode = \"close\" }", &["did you mean `closed`?"]),
        ("failsafe = { after = \"1s\", valve_mode = \"other\" }", &["unknown value `other`"]),
        (
            "[[bus.device.tag]]\nname = \"temprature\"",
            &["f.toml:10:", "did you mean `temperature`?"],
        ),
        ("[[bus.device.tag]]\nname = \"flow\"\nexpose_at = 99", &["from 100"]),
        ("[[bus.device.tag]]\nname = \"flow\"\nexpose_at = 65535", &["to 65534"]),
        ("[[bus.device.tag]]\nname = \"flow\"\nexpose_scale = 10", &["needs `expose_at`"]),
        ("[[bus.device.tag]]\nname = \"flow\"\ndeadband = -1", &["0 or more"]),
        ("tag = [{ name = \"flow\" }, { name = \"flow\" }]", &["listed twice"]),
        (
            "tag = [{ name = \"total\", expose_at = 100 }, { name = \"flow\", expose_at = 103 }]",
            &["`flow` overlaps `total`", "104 is free"],
        ),
    ] {
        assert_refused(&format!("{RACK}{added}"), expected);
    }
}

#[test]
fn what_must_be_unique_is() {
    let other_bus = RACK.replace("argon", "helium").replace("unit_id = 1", "");
    for (added, expected) in [
        (SECOND.replace("helium", "argon"), "the name `argon` is already used"),
        (SECOND.replace('2', "1"), "already used by device `argon`"),
        (format!("{SECOND}unit_id = 1"), "unit id 1 is already used by device `argon`"),
        (other_bus.replace("None0", "None1"), "the name `rack` is already used"),
        (
            other_bus.replace("rack", "bench"),
            "the port /dev/ttyNone0 is already used by bus `rack`",
        ),
        (SECOND.replace("brooks-s", "bronkhorst-propar"), "cannot share a line"),
    ] {
        assert_refused(&format!("{RACK}{added}"), &[expected]);
    }
    assert!(
        parse(&format!("{RACK}{}", other_bus.replace("rack", "bench").replace("None0", "None1")))
            .is_ok()
    );
}

#[test]
fn two_names_of_one_port_are_one_port() {
    let directory = tempfile::tempdir().unwrap();
    let (port, link) = (directory.path().join("port"), directory.path().join("link"));
    std::fs::write(&port, "").unwrap();
    std::os::unix::fs::symlink(&port, &link).unwrap();
    let on = |path: &Path| {
        RACK.replace("/dev/ttyNone0", path.to_str().unwrap()).replace("unit_id = 1", "")
    };
    let text = on(&port) + &on(&link).replace("rack", "bench").replace("argon", "helium");
    assert_refused(&text, &["already used by bus `rack`"]);
}

#[test]
fn each_table_reports_its_own_error() {
    let text = format!("{RACK}pol = 1\n{SECOND}poll = 1\n[gateway]\nnmae = \"x\"");
    assert_eq!(parse(&text).err().unwrap().len(), 3);
}

#[test]
fn service_tags_need_the_service_key() {
    let catalogue = crate::driver::family("brooks-s").unwrap().catalogue;
    let name = &catalogue.entries().iter().find(|entry| entry.def.access.service).unwrap().def.name;
    let text = format!("{RACK}writable = [\"{name}\"]\n");
    assert_refused(&text, &["service = true"]);
    let config = parse(&format!("{text}service = true")).unwrap();
    assert!(config.buses[0].devices[0].spec.tags.named(name).unwrap().writable);
}

#[test]
fn setpoint_covers_its_percent_and_a_failsafe_opens_keepalive() {
    let added = "writable = [\"setpoint\"]\nfailsafe = { after = \"10s\", setpoint_percent = 0 }";
    let config = parse(&format!("{RACK}{added}")).unwrap();
    let tags = config.buses[0].devices[0].spec.tags.iter();
    let writable: Vec<_> =
        tags.filter(|tag| tag.writable).map(|tag| tag.def.name.as_str()).collect();
    assert_eq!(writable, ["setpoint", "setpoint_percent", "keepalive"]);
}

#[test]
fn asking_more_than_the_line_carries_is_a_warning() {
    let config = parse(&format!("{RACK}poll = \"10ms\"")).unwrap();
    assert!(
        config.warnings[0].summary().contains("each device can reach about"),
        "{:?}",
        config.warnings
    );
    assert!(parse(&format!("{RACK}poll = \"0ms\"")).unwrap().warnings.is_empty());
}

#[test]
fn no_error_shows_a_secret() {
    for text in [
        "[mqtt]\nurl = \"mqtt://b\"\npassword = \"4711",
        "[mqtt]\nurl = \"mqtt://b\"\npassword = 4711",
        "[mqtt]\nurl = \"mqtt://b\"\npasword = \"4711\"",
        "[mqtt]\nurl = \"mtqq://user:4711@b\"",
        "[mqtt]\nurl = \"user:4711@b\"",
        "[mqtt]\nurl = \"mqtt://b\"\npwd = \"4711\"",
        "[http]\nlisten = \"127.0.0.1:0\"\ntoken = 4711",
        &RACK.replace("brooks-s", "millennium-dpp").replace("unit_id = 1", "access_code = -4711"),
    ] {
        let invalid = Config::parse(&Source::new("f.toml", text)).err().unwrap();
        let said = format!("{invalid} {}", invalid.0[0].summary());
        assert!(said.contains("f.toml:") && !said.contains("4711"), "{said}");
    }
}

#[test]
fn a_file_beyond_the_size_limit_is_refused() {
    let error = Config::load(Path::new("/dev/zero")).err().unwrap();
    assert!(error.to_string().contains("larger than 16 MiB"), "{error}");
}

#[test]
fn a_tag_name_beside_an_instrument_that_answers_broadcasts_is_a_warning() {
    let line = RACK.replace("\nport", "\nbaud = 19200\nparity = \"odd\"\nport")
        + &SECOND.replace("brooks-s", "burkert-serial");
    assert!(parse(&line).unwrap().warnings.is_empty());
    let warnings = parse(&line.replace("address = 1", "tag_name = \"MFC-1\"")).unwrap().warnings;
    assert!(
        warnings[0].summary().contains("`helium` may keep this device offline"),
        "{warnings:?}"
    );
}
