//! Transcripts of protocol data units, to which unit 1 and the CRC are added.

use crc::{CRC_16_MODBUS, Crc};

use super::{bench, bytes, columns, set, shown};
use crate::driver::Error;
use crate::driver::testing::Bench;
use crate::protocol::to_hex;
use crate::tag::{Alarms, Standard, ValveMode};

fn script(text: &str) -> String {
    let frame = |line: &str| {
        let (direction, data) = line.trim().split_at(1);
        let mut frame = [vec![1], bytes(data)].concat();
        frame.extend(Crc::<u16>::new(&CRC_16_MODBUS).checksum(&frame).to_le_bytes());
        format!("{direction} {}\n", to_hex(&frame))
    };
    text.lines().map(frame).collect()
}

async fn identified(model: &str, tags: &[&str]) -> Bench {
    let mut bench = bench("millennium-modbus", "address = 1", tags);
    let text = format!(
        r"> 6E 'MODSV?,FRVPC?\r'
        < 6E '{model} VER.3.60 Apr 14 2008,%,0\r\n'
        > 6E 'SRNUM?,FRVPC?\r'
        < 6E '4711,%,0\r\n'"
    );
    let out = bench.identify(&script(&text)).await.unwrap();
    assert_eq!([Standard::Model, Standard::Firmware].map(|tag| shown(&out, tag)), [model, "3.60"]);
    bench
}

#[tokio::test]
async fn a_flow_that_no_longer_fits_its_range_is_read_with_its_unit() {
    let mut bench = identified("ML 110", &[]).await;
    let range = |answer| {
        format!(
            "> 6E 'FRSRN?,FRFS1?,FRFS2?,FRVTU?,FRVPC?\\r'\n< 6E '1:CMD ERR,{answer},%,25\\r\\n'"
        )
    };
    let registers = |flow| format!("> 03 0000 0004\n< 03 08 41C80000 {flow}");
    bench.poll(Standard::FullScale, &script(&range("10.000,1:CMD ERR,dm3/s,2.5"))).await.unwrap();
    for (text, expected) in [
        (registers("40200000"), "2.5 l/s"),
        (
            format!("{}\n{}", registers("41100000"), range("36.000,1:CMD ERR,m3/h,9.001")),
            "9.001 m3/h",
        ),
        (registers("41100000"), "9 m3/h"),
    ] {
        let out = bench.poll(Standard::Flow, &script(&text)).await.unwrap();
        assert_eq!(
            [Standard::Flow, Standard::FlowPercent].map(|tag| shown(&out, tag)),
            [expected, "25"]
        );
    }
}

#[tokio::test]
async fn an_ml212_shows_its_regulator() {
    let mut bench = identified("ML 212", &[]).await;
    let text = "> 03 001C 000A\n< 03 14 42200000 42300000 40000000 0080 0000 0000 0012";
    let out = bench.poll(Standard::Alarms, &script(text)).await.unwrap();
    assert_eq!(
        [Standard::SetpointPercent, Standard::ValvePercent].map(|tag| shown(&out, tag)),
        ["40", "44"]
    );
    assert_eq!(out.value(Standard::ValveMode), Some(&ValveMode::Other.into()));
    let alarms = Alarms::FAILURE | Alarms::DEVIATION | Alarms::FUNCTION_CHECK;
    assert_eq!(out.value(Standard::Alarms), Some(&alarms.into()));
    for (regulator, alarms) in [("0020", Alarms::FUNCTION_CHECK), ("0000", Alarms::NONE)] {
        let text = text.replace("0080", "0000").replace("0012", regulator);
        let out = bench.poll(Standard::Alarms, &script(&text)).await.unwrap();
        assert_eq!(out.value(Standard::Alarms), Some(&alarms.into()), "{regulator}");
    }
}

#[tokio::test]
async fn a_batch_starts_by_its_coil_and_says_when_the_function_is_off() {
    let mut bench = identified("ML 210", &["batch_start", "batch_memory"]).await;
    let start = set(&bench, "batch_start", true);
    let text = "> 01 0000 0002\n< 01 01 02\n> 05 0000 FF00\n< 05 0000 FF00";
    let toggled = bench.write(start.clone(), &script(text)).await;
    assert!(matches!(toggled, Err(Error::NotShown(_))));
    bench.confirm(start.clone(), &script("> 01 0000 0002\n< 01 01 01")).await.unwrap();
    let error = bench.write(start, &script("> 01 0000 0002\n< 81 04")).await.unwrap_err();
    assert_eq!(error, Error::Refused("the converter's batch function is off".into()));
    let text = "> 10 0BB8 0001 02 0007\n< 10 0BB8 0001";
    bench.write(set(&bench, "batch_memory", 7), &script(text)).await.unwrap();
}

#[tokio::test]
async fn empty_places_of_a_logger_are_no_records() {
    let mut bench = identified("ML 210", &[]).await;
    let text =
        format!("> 03 04C8 0020\n< 03 40 FFFFFFFF FFFFFFFF 00000E10 01000002 {}", "FF".repeat(48));
    let page = bench.archive("events", 56, &script(&text)).await.unwrap();
    let records: Vec<_> = page.records.iter().map(|record| columns(record)).collect();
    assert_eq!(records, ["index=57; clock_seconds=3600; events=high_flow actuator"]);
    assert_eq!(page.next, None);
}
