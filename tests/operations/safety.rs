//! `failsafe` and `expect`, as clients and operators of the real binary meet them.

use tokio_modbus::prelude::Reader;

use crate::support::*;
use crate::{bus, count, device};

const WRONG_INSTRUMENT: u16 = 4;

async fn start(keys: &str) -> Rig {
    Rig::start(&format!("{}write_timeout = '30s'\n{}{keys}\n", bus("rack"), device("argon", 1)))
        .await
}

#[tokio::test]
async fn a_wrong_instrument_shows_who_it_is_and_nothing_else() {
    let rig = start("expect = { fluid = 'Xenon' }").await;
    let mut plc = rig.modbus(1).await;
    plc.wait_for_quality(WRONG_INSTRUMENT).await;
    assert!(plc.f32(FLOW).await.unwrap().is_nan());
    assert!(!plc.text(SERIAL_NUMBER, 8).await.unwrap().is_empty());
    assert_eq!(
        plc.write_f32(SETPOINT_PERCENT, 50.0).await,
        Err(ExceptionCode::ServerDeviceFailure)
    );
    let refusal = rig.mqtt().await.set("argon/setpoint_percent", "20").await;
    assert_eq!(refusal["error"], "rejected");
    rig.gateway.wait_for_log("wrong instrument: its fluid is").await;
    assert_eq!(rig.sim.process("argon", |process| process.setpoint_percent), 0.0);
}

#[tokio::test]
async fn function_23_reads_what_it_has_just_written() {
    let rig = start("").await;
    let mut plc = rig.modbus(1).await;
    plc.wait_for_quality(GOOD).await;
    // 10.0 and 20.0
    for words in [[0x4120, 0], [0x41A0, 0]] {
        let read =
            plc.0.read_write_multiple_registers(SETPOINT_PERCENT, 2, SETPOINT_PERCENT, &words);
        assert_eq!(read.await.unwrap().unwrap(), words);
    }
}

#[tokio::test]
async fn a_stop_writes_the_safe_value_or_says_that_it_could_not() {
    for is_silent in [false, true] {
        let mut rig =
            start("failsafe = { after = '1h', setpoint_percent = 0, on_stop = true }").await;
        let mut plc = rig.modbus(1).await;
        plc.wait_for_quality(GOOD).await;
        plc.write_f32(SETPOINT_PERCENT, 50.0).await.unwrap();
        is_silent.then(|| rig.sim.cause("argon", Fault::Silent));
        assert!(rig.gateway.stop().await.success());
        let errors = count(&rig.gateway, &["ERROR", "the safe value was not confirmed"]);
        let setpoint = rig.sim.process("argon", |process| process.setpoint_percent);
        assert_eq!((errors, setpoint), if is_silent { (1, 50.0) } else { (0, 0.0) });
    }
}
