//! Expected registers are IEEE 754 bit patterns: 12.5 is 4148 0000, 1234.5678 is 4093 4A45 6D5C FAAD.

use super::*;
use crate::config::OnOffline;
use crate::outlet::modbus::Unframed;
use crate::protocol::modbus::Order;
use crate::tag::Alarms;

const NAN: [u16; 2] = [0x7FC0, 0];

fn offline_as(on_offline: OnOffline) -> ModbusConfig {
    ModbusConfig { on_offline, ..ModbusConfig::default() }
}

#[tokio::test(start_paused = true)]
async fn the_standard_block() {
    let mut rig = Rig::new();
    rig.set(Standard::Alarms, Alarms::LOW_FLOW);
    tokio::time::advance(Duration::from_millis(350)).await;
    let mut expected = [0; 100];
    for (at, words) in [
        (0, &[192, 3, 1, 0b1_1110_0111, 0x10, 0][..]),
        (10, &[0x4148, 0, 0x41C8, 0, 0x4248, 0, 0x7FC0, 0, 0x7FC0, 0, 0x449A, 0x522B]),
        (22, &[0x4093, 0x4A45, 0x6D5C, 0xFAAD, 2500]),
        (30, &[0x41A0, 0, 0x4220, 0, 4000, 3]),
        (40, &[0x4E6D, 0x6C2F, 0x6D69, 0x6E00]),
        (48, &[0x4E6C]),
        (56, &[0x4172, 0xB000]),
    ] {
        expected[at..at + words.len()].copy_from_slice(words);
    }
    assert_eq!(rig.read(1, 0, 100).unwrap(), expected);
    for (address, word) in (0..).zip(expected) {
        assert_eq!(rig.read(1, address, 1), Ok(vec![word]), "register {address}");
    }
    assert_eq!(rig.ask(1, &[4, 0, 10, 0, 2]).await, [4, 4, 0x41, 0x48, 0, 0]);
    tokio::time::advance(Duration::from_secs(7000)).await;
    assert_eq!(rig.read(1, 1, 1), Ok(vec![65535]));
}

#[test]
fn the_order_moves_wide_numbers_and_nothing_else() {
    for (order, total) in [
        (Order::Abcd, [0x449A, 0x522B, 0x4093, 0x4A45, 0x6D5C, 0xFAAD, 2500]),
        (Order::Cdab, [0x522B, 0x449A, 0xFAAD, 0x6D5C, 0x4A45, 0x4093, 2500]),
        (Order::Badc, [0x9A44, 0x2B52, 0x9340, 0x454A, 0x5C6D, 0xADFA, 2500]),
        (Order::Dcba, [0x2B52, 0x9A44, 0xADFA, 0x5C6D, 0x454A, 0x9340, 2500]),
    ] {
        let mut rig = Rig::with(ModbusConfig { order, ..ModbusConfig::default() });
        assert_eq!(rig.read(1, 20, 7).unwrap(), total, "{order}");
        assert_eq!(rig.read(1, 56, 2).unwrap(), [0x4172, 0xB000], "{order}");
    }
}

#[test]
fn before_the_first_poll_there_is_no_reading_and_never_a_zero_total() {
    let mut rig = Rig::unpolled(ModbusConfig::default());
    assert_eq!(rig.read(1, 0, 10).unwrap(), [32, 65535, 0, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(rig.read(1, 0, 11), Err(0x0B));
    for on_offline in [OnOffline::Nan, OnOffline::Hold] {
        let mut rig = Rig::unpolled(offline_as(on_offline));
        assert_eq!(rig.read(1, 20, 7).unwrap(), [0x7FC0, 0, 0x7FF8, 0, 0, 0, 0x8000]);
        assert_eq!(rig.read(1, 34, 2).unwrap(), [0xFFFF, 0xFFFF]);
    }
}

#[test]
fn an_offline_instrument_follows_on_offline_except_in_the_overview() {
    for (on_offline, flow) in [
        (OnOffline::Exception, Err(0x0B)),
        (OnOffline::Nan, Ok(NAN.to_vec())),
        (OnOffline::Hold, Ok(vec![0x4148, 0])),
    ] {
        let mut rig = Rig::with(offline_as(on_offline));
        for (link, quality) in [(LinkState::NoAnswer, 24), (LinkState::PortClosed, 8)] {
            rig.devices[0].set_link(link);
            assert_eq!(rig.read(1, 10, 2), flow);
            assert_eq!(rig.read(1, 0, 1).unwrap(), [quality]);
            assert_eq!(rig.read(1, 3, 1).unwrap(), [0]);
            assert_eq!(rig.read(255, 110, 2).unwrap(), NAN);
        }
    }
}

#[test]
fn a_value_that_the_instrument_calls_bad_is_not_held() {
    let mut rig = Rig::with(offline_as(OnOffline::Hold));
    rig.set(Standard::Alarms, Alarms::OUT_OF_SPECIFICATION);
    assert_eq!(rig.read(1, 0, 1).unwrap(), [64]);
    assert_eq!(rig.read(1, 10, 2).unwrap(), [0x4148, 0]);
    rig.set(Standard::Alarms, Alarms::FAILURE);
    assert_eq!(rig.read(1, 0, 1).unwrap(), [12]);
    assert_eq!(rig.read(1, 3, 1).unwrap(), [0b1_1110_0100]);
    assert_eq!(rig.read(1, 10, 2).unwrap(), NAN);
    rig.set(Standard::Total, f64::INFINITY);
    assert_eq!(rig.read(1, 20, 2).unwrap(), NAN);
}

#[test]
fn the_overview_lays_the_blocks_end_to_end() {
    let mut rig = Rig::new();
    rig.devices[1].set_link(LinkState::NoAnswer);
    for unit in [255, 0] {
        let words = rig.read(unit, 110, 102).unwrap();
        assert_eq!((words[0], words[90], words[100]), (0x4148, 24, 0x7FC0));
        assert_eq!(rig.read(unit, 99, 2), Err(2));
        assert_eq!(rig.read(unit, 299, 2), Err(2));
        assert_eq!(rig.read(unit, 25_700, 1), Err(2), "257 is not unit 1");
    }
}

#[test]
fn a_value_that_does_not_fit_its_registers_is_not_valid() {
    let mut rig = Rig::new();
    for (gain, word) in [(-1.26f32, 0xFFF3), (3276.7, 0x7FFF), (3276.8, 0x8000), (7e4, 0x8000)] {
        rig.set(GAIN, gain);
        assert_eq!(rig.read(1, 100, 1).unwrap(), [word], "{gain}");
    }
    rig.set(Standard::FlowPercent, 400f32);
    assert_eq!(rig.read(1, 26, 1).unwrap(), [0x8000]);
    rig.set(Standard::SetpointPercent, -1f32);
    assert_eq!(rig.read(1, 34, 1).unwrap(), [0xFFFF]);
    rig.set(Standard::Total, 1e300);
    assert_eq!(rig.read(1, 20, 2).unwrap(), NAN);
}

#[test]
fn exposed_tags_follow_the_block_and_gaps_are_unmapped() {
    let mut rig = Rig::new();
    rig.set(COUNT, 0xFEDC_BA98_7654_3211u64);
    rig.set(LABEL, Value::text("ab€"));
    assert_eq!(rig.read(1, 99, 6).unwrap(), [0, 0x8000, 0xFEDC, 0xBA98, 0x7654, 0x3211]);
    assert_eq!(rig.read(1, 110, 2).unwrap(), [0x6162, 0x3F00]);
    for (address, count) in [(104, 2), (100, 12), (112, 1), (65535, 2)] {
        assert_eq!(rig.read(1, address, count), Err(2), "{address}");
    }
}

#[test]
fn a_new_roster_shows_on_an_open_connection() {
    let mut rig = Rig::new();
    assert_eq!(rig.read(3, 0, 1), Err(0x0A));
    rig.services.table.set_devices(vec![rig.services.table.new_device(spec(3))]);
    assert_eq!(rig.read(3, 0, 1), Ok(vec![32]));
    assert_eq!(rig.read(1, 0, 1), Err(0x0A));
}

#[tokio::test]
async fn malformed_requests_get_the_exceptions_of_the_specification() {
    let mut rig = Rig::new();
    for (pdu, code) in [
        (&[1, 0, 0, 0, 1][..], 1),
        (&[15, 0], 1),
        (&[0], 1),
        (&[0x83, 2], 1),
        (&[3], 3),
        (&[3, 0, 0, 0, 0], 3),
        (&[4, 0, 0, 0, 126], 3),
        (&[3, 0, 0, 1, 1], 3),
        (&[3, 0, 0, 0, 1, 0], 3),
        (&[6, 0, 35, 0], 3),
        (&[6, 0, 35, 0, 1, 0], 3),
        (&[16, 0, 35, 0, 0, 0], 3),
        (&[16, 0, 35, 0, 1, 4, 0, 1, 0, 1], 3),
        (&[16, 0, 35, 0, 1, 2, 0], 3),
        (&[16, 255, 255, 0, 2, 4, 0, 0, 0, 0], 2),
        (&[23, 0, 0, 0, 126, 0, 35, 0, 1, 2, 0, 1], 3),
    ] {
        assert_eq!(rig.ask(1, pdu).await, [pdu[0] | 0x80, code], "{pdu:?}");
    }
}

#[test]
fn requests_are_answered_however_they_are_cut() {
    let three = |pdu: &[u8]| [0x0102, 0xFFFF, 0].map(|id| frame(id, 2, pdu)).concat();
    let mut rig = Rig::new();
    for size in 1..=36 {
        let requests = three(&[3, 0, 0, 0, 1]);
        let replies: Vec<_> = requests.chunks(size).flat_map(|piece| rig.send(piece)).collect();
        assert_eq!(replies, three(&[3, 2, 0, 192]), "in pieces of {size}");
    }
}

#[test]
fn another_protocol_is_ignored_and_an_impossible_length_ends_the_session() {
    assert_eq!(Rig::new().send(&[0, 1, 0, 1, 0, 6, 1, 3, 0, 0, 0, 1]), [0u8; 0]);
    for bytes in [&[0, 1, 0, 0, 0, 1, 1][..], &[0, 1, 0, 0, 0, 255], b"POST / HTTP/1.1"] {
        assert_eq!(Rig::new().session.receive(bytes, &mut Vec::new()), Err(Unframed));
    }
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(502),
        ..Default::default()
    })]

    #[test]
    fn any_read_gets_its_registers_or_an_exception(
        unit in proptest::sample::select(&[0u8, 1, 3, 255][..]),
        address in 0u16..320,
        count in 1u8..=125,
    ) {
        let end = address + u16::from(count);
        let expected = match unit {
            1 if end <= 105 || (address >= 110 && end <= 112) => Ok(count.into()),
            0 | 255 if address >= 100 && end <= 300 => Ok(count.into()),
            3 => Err(0x0A),
            _ => Err(2),
        };
        assert_eq!(Rig::new().read(unit, address, count).map(|words| words.len()), expected);
    }
}
