//! A write that passes every check expires here with 06, and the audit shows what it would have set.

use tokio::time::Instant;

use super::*;
use crate::outlet::modbus::words;
use crate::protocol::modbus::Order;

fn setpoint(transaction: u16, hundredths: u16) -> Vec<u8> {
    let [high, low] = hundredths.to_be_bytes();
    frame(transaction, 1, &[6, 0, 34, high, low])
}

#[tokio::test(start_paused = true)]
async fn registers_become_the_values_of_their_tags() {
    let mut rig = Rig::with(ModbusConfig { order: Order::Dcba, ..ModbusConfig::default() });
    rig.ask(1, &[16, 0, 30, 0, 2, 4, 0, 0, 0x48, 0x41]).await;
    rig.ask(255, &[16, 0, 234, 0, 2, 4, 0x09, 0xC5, 0, 1]).await;
    rig.ask(1, &[16, 0, 100, 0, 5, 10, 0xFF, 0xF3, 1, 0, 0, 0, 0, 0, 0, 0x80]).await;
    rig.ask(1, &[16, 0, 110, 0, 2, 4, b'N', b'2', b' ', 0]).await;
    let expected = [
        "setpoint=12.5",
        "setpoint_percent=25.01",
        "valve_mode=closed",
        "gain=-1.3",
        "count=9223372036854775809",
        "label=N2",
    ];
    assert_eq!(rig.audit(), expected.map(|write| format!("{write} expired")));
    assert_eq!(rig.services.status.writes.lock().recent[1].device, "device-2");
}

#[test]
fn a_scale_does_not_make_a_whole_number_fractional() {
    let place = Exposure { address: 100, registers: 1, kind: Type::U16, scale: 1.1 };
    assert_eq!(words::decode(&[33], &place, Order::Abcd, Type::U8), Some(Value::F64(30.0)));
}

#[tokio::test(start_paused = true)]
async fn refused_writes_are_answered_at_once_audited_and_shown_in_register_5() {
    for (why, unit, pdu, code) in [
        ("first half", 1, &[6, 0, 30, 0x41, 0x48][..], 2),
        ("second half", 1, &[6, 0, 31, 0, 0], 2),
        ("straddling", 1, &[16, 0, 31, 0, 2, 4, 0, 0, 0, 0], 2),
        ("whole, then half", 1, &[16, 0, 100, 0, 2, 4, 0, 0, 0, 0], 2),
        ("status", 1, &[6, 0, 0, 0, 0], 2),
        ("gap", 1, &[6, 0, 38, 0, 0], 2),
        ("read only", 1, &[16, 0, 10, 0, 2, 4, 0, 0, 0, 0], 2),
        ("not in writable", 1, &[6, 0, 36, 0, 1], 2),
        ("two spellings", 1, &[16, 0, 32, 0, 3, 6, 0, 0, 0, 0, 0, 0], 2),
        ("its read is unmapped", 1, &[23, 1, 0, 0, 1, 0, 35, 0, 1, 2, 0, 1], 2),
        ("leaves its block", 255, &[16, 0, 199, 0, 2, 4, 0, 0, 0, 0], 2),
        ("NaN", 1, &[16, 0, 30, 0, 2, 4, 0x7F, 0xC0, 0, 0], 3),
        ("above 100 %", 1, &[6, 0, 34, 0x27, 0x11], 3),
        ("good, then bad", 1, &[16, 0, 34, 0, 2, 4, 0, 1, 0, 4], 3),
        ("line break", 1, &[16, 0, 110, 0, 2, 4, b'a', b'\n', b'b', 0], 3),
    ] {
        let (mut rig, start) = (Rig::new(), Instant::now());
        assert_eq!(rig.ask(unit, pdu).await, [pdu[0] | 0x80, code], "{why}");
        assert_eq!(start.elapsed(), Duration::ZERO, "{why}");
        assert_eq!(rig.read(1, 5, 1).unwrap(), [u16::from(code)], "{why}");
        assert!(!rig.audit().is_empty(), "{why}");
    }
}

#[tokio::test]
async fn writes_that_have_no_instrument_to_go_to() {
    let mut rig = Rig::new();
    assert_eq!(rig.ask(9, &[6, 0, 35, 0, 1]).await, [0x86, 0x0A]);
    assert_eq!(rig.ask(255, &[6, 0, 35, 0, 1]).await, [0x86, 2]);
    rig.devices[0].set_link(LinkState::NoAnswer);
    assert_eq!(rig.ask(1, &[6, 0, 35, 0, 1]).await, [0x86, 0x0B]);
}

#[tokio::test]
async fn accepted_writes_are_confirmed_as_each_function_asks() {
    let mut rig = Rig::new();
    assert_eq!(rig.ask(1, &[6, 0, 37, 0xAB, 0xCD]).await, [6, 0, 37, 0xAB, 0xCD]);
    assert_eq!(rig.ask(0, &[16, 0, 136, 0, 2, 4, 0, 0, 0, 9]).await, [16, 0, 136, 0, 2]);
    rig.devices[0].set_last_write(4);
    let reply = rig.ask(1, &[23, 0, 5, 0, 1, 0, 37, 0, 1, 2, 0, 1]).await;
    assert_eq!(reply, [23, 2, 0, 0], "the write comes before the read");
}

#[tokio::test]
async fn a_client_that_may_not_write_is_audited_and_changes_nothing() {
    let mut rig = Rig::new();
    rig.session = Session::new(&rig.config, &rig.services, ([192, 0, 2, 1], 1).into());
    assert_eq!(rig.ask(1, &[6, 0, 35, 0, 1]).await, [0x86, 1]);
    assert_eq!(rig.ask(1, &[16, 0]).await, [0x90, 1]);
    assert_eq!(rig.audit(), ["valve_mode=? not_writable", "?=? not_writable"]);
    assert_eq!(rig.read(1, 5, 1).unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn pipelined_writes_count_their_time_from_arrival_and_replies_keep_their_order() {
    let (mut rig, start) = (Rig::new(), Instant::now());
    let read = frame(2, 1, &[3, 0, 5, 0, 1]);
    let requests = [setpoint(1, 100), read, frame(3, 1, &[6, 0, 35, 0, 1])].concat();
    assert!(rig.send(&requests).is_empty());
    let expected = [frame(1, 1, &[0x86, 6]), frame(2, 1, &[3, 2, 0, 6]), frame(3, 1, &[0x86, 6])];
    assert_eq!(rig.late_replies().await, expected.concat());
    assert_eq!(start.elapsed(), Rules::default().timeout);
}

#[tokio::test(start_paused = true)]
async fn of_pipelined_setpoints_only_the_latest_waits_for_the_line() {
    let mut rig = Rig::new();
    rig.send(&[setpoint(1, 100), setpoint(2, 200), setpoint(3, 300)].concat());
    assert_eq!(rig.audit(), ["setpoint_percent=1 superseded", "setpoint_percent=2 superseded"]);
    assert_eq!(rig.late_replies().await, [1, 2, 3].map(|id| frame(id, 1, &[0x86, 6])).concat());
}

#[tokio::test(start_paused = true)]
async fn past_the_pipelining_limit_requests_are_refused_at_once() {
    let mut rig = Rig::with(ModbusConfig { max_pipelined: 1, ..ModbusConfig::default() });
    let replies =
        rig.send(&[setpoint(1, 1), setpoint(2, 2), frame(3, 1, &[3, 0, 0, 0, 1])].concat());
    assert_eq!(replies, [frame(2, 1, &[0x86, 6]), frame(3, 1, &[0x83, 6])].concat());
    assert_eq!(rig.audit(), ["setpoint_percent=? busy"]);
}
