use std::time::{Duration, Instant};

use super::*;
use crate::driver::Parity;
use crate::protocol::Decoded;
use crate::sim::{Condition, Instrument};

/// A byte takes one millisecond.
const FRAMING: Framing = Framing { baud: 10_000, parity: Parity::None, stop_bits: 1 };
const LATENESS: Duration = Duration::from_millis(100);
const FOREIGN: &[u8] = b"????";

/// Takes `<`, its letter and a setpoint; answers with `>`, its letter, the setpoint and its health.
struct Toy(u8);

impl Instrument for Toy {
    fn process(&self) -> Process {
        Process::new(20.0, 60.0)
    }

    fn receive(&mut self, bytes: &[u8], process: &mut Process) -> Decoded<Option<Vec<u8>>> {
        match *bytes {
            [b'<', to, setpoint, ..] => {
                let frame = (to == self.0).then(|| {
                    process.setpoint_percent = setpoint.into();
                    let is_well = process.condition == Condition::Healthy && !process.not_a_number;
                    vec![b'>', to, setpoint, if is_well { b'.' } else { b'!' }]
                });
                Decoded::Complete { frame, len: 3 }
            }
            [b'<', ..] => Decoded::Incomplete,
            _ => Decoded::Invalid { skip: 1 },
        }
    }

    fn foreign_frame(&self) -> Vec<u8> {
        FOREIGN.into()
    }
}

/// A line with the devices `a` and `b`. Times are in milliseconds from the start.
struct Bench {
    line: Line,
    start: Instant,
}

impl Bench {
    fn new(seed: u64) -> Self {
        let start = Instant::now();
        let mut line = Line::new("rack", FRAMING, seed, start);
        for name in ["a", "b"] {
            let build = move || Ok(Box::new(Toy(name.as_bytes()[0])) as _);
            line.add(name, Box::new(build), LATENESS).unwrap();
        }
        Self { line, start }
    }

    fn with(fault: Fault, when: When) -> Self {
        let mut bench = Self::new(1);
        bench.line.inject("a", fault, when);
        bench
    }

    fn send(&mut self, at: u64, request: &str) {
        self.line.receive(request.as_bytes(), self.start + Duration::from_millis(at));
    }

    fn pieces(&mut self) -> Vec<(u128, Vec<u8>)> {
        let piece = || {
            let (due, mut bytes) = (self.line.next_output()?, Vec::new());
            self.line.take_output(due - Duration::from_nanos(1), &mut bytes);
            assert!(bytes.is_empty(), "nothing comes early");
            self.line.take_output(due, &mut bytes);
            Some(((due - self.start).as_millis(), bytes))
        };
        std::iter::from_fn(piece).collect()
    }

    fn timing(&mut self) -> String {
        let show = |(at, bytes): (_, Vec<u8>)| format!("{at}:{}", bytes.escape_ascii());
        self.pieces().into_iter().map(show).collect::<Vec<_>>().join(" ")
    }

    fn ask(&mut self, request: &str) -> Vec<u8> {
        self.send((self.line.now - self.start).as_millis() as u64 + 100, request);
        self.pieces().into_iter().flat_map(|(_, bytes)| bytes).collect()
    }

    fn process(&mut self, device: &str) -> &mut Process {
        self.line.process(device).unwrap()
    }
}

#[test]
fn request_and_reply_take_their_wire_time() {
    let mut bench = Bench::new(1);
    bench.send(0, "<b2");
    assert_eq!(bench.timing(), "7:>b 9:2.");
    bench.send(13, "<c2");
    let stats = bench.line.stats();
    assert_eq!((stats.requests, stats.replies), (2, 1));
    assert_eq!((stats.request_bytes, stats.reply_bytes), (6, 4));
    assert_eq!(stats.wire_time, Duration::from_millis(10));
    assert_eq!(stats.shortest_gap, Some(Duration::from_millis(4)));
    assert_eq!((stats.devices["a"].requests, stats.devices["b"].requests), (0, 1));
}

#[test]
fn requests_in_one_piece_are_answered_in_turn() {
    let mut bench = Bench::new(1);
    bench.send(0, "<a1<a2");
    assert_eq!(bench.timing(), "7:>a 9:1. 13:>a 15:2.");
}

#[test]
fn half_a_request_is_kept_briefly() {
    let mut bench = Bench::new(1);
    bench.send(0, "<a");
    bench.send(20, "1");
    assert_eq!(bench.timing(), "25:>a 27:1.");
    bench.send(100, "<a");
    bench.send(200, "<a2");
    assert_eq!(bench.timing(), "207:>a 209:2.");
}

#[test]
fn a_lost_request_is_not_carried_out_and_one_with_a_lost_reply_is() {
    for (fault, setpoint) in [(Fault::Silent, 0.0), (Fault::LostReply, 50.0)] {
        let mut bench = Bench::with(fault, When::Next(2));
        assert_eq!(bench.ask("<b1"), b">b1.", "another's request does not count");
        assert_eq!([bench.ask("<a2"), bench.ask("<a2")], [b""; 2]);
        assert_eq!(bench.process("a").setpoint_percent, setpoint);
        assert_eq!(bench.ask("<a3"), b">a3.");
        assert_eq!(bench.line.stats().devices["a"], DeviceStats { requests: 3, replies: 1 });
    }
}

#[test]
fn a_late_reply_holds_up_its_own_instrument_only() {
    let mut bench = Bench::with(Fault::Late, When::ONCE);
    bench.send(0, "<a1");
    bench.send(20, "<a2");
    bench.send(40, "<b3");
    assert_eq!(bench.timing(), "47:>b 49:3. 107:>a 109:1. 113:>a 115:2.");
}

#[test]
fn faults_of_timing_and_of_company() {
    for (fault, timing) in [
        (Fault::Split, "7:>a 23:1."),
        (Fault::Echo, "3:<a1 7:>a 9:1."),
        (Fault::Foreign, "7:?? 9:?? 11:>a 13:1."),
    ] {
        let mut bench = Bench::with(fault, When::ONCE);
        bench.send(0, "<a1");
        assert_eq!(bench.timing(), timing);
    }
    assert_eq!(Bench::with(Fault::Unasked, When::ONCE).ask("<a1"), b">a1.????");
}

#[test]
fn an_adapter_echoes_what_nobody_answers() {
    let mut bench = Bench::with(Fault::Silent, When::Always);
    bench.line.cause("rack", Fault::Echo);
    assert_eq!([bench.ask("<a1"), bench.ask("<c1")], [b"<a1", b"<c1"]);
}

#[test]
fn damage_is_of_the_kind_asked_for() {
    for seed in 0..50 {
        let mut bench = Bench::new(seed);
        let mut under = |fault| {
            bench.line.inject("rack", fault, When::ONCE);
            bench.ask("<a1")
        };
        let corrupt = u32::from_be_bytes(under(Fault::Corrupt).try_into().unwrap());
        assert_eq!((corrupt ^ u32::from_be_bytes(*b">a1.")).count_ones(), 1);
        let truncated = under(Fault::Truncated);
        assert!(!truncated.is_empty() && b">a1".starts_with(&truncated));
        assert!(matches!(under(Fault::Stray)[..], [0 | 0xFF, b'>', b'a', b'1', b'.', 0 | 0xFF]));
    }
}

#[test]
fn a_condition_lasts_as_long_as_its_fault() {
    for fault in [Fault::NotANumber, Fault::Failure, Fault::LowFlow, Fault::EmptyPipe] {
        let mut bench = Bench::with(fault, When::ONCE);
        assert_eq!([bench.ask("<a1"), bench.ask("<a1")], [b">a1!", b">a1."]);
    }
}

#[test]
fn chance_follows_the_seed() {
    let losses = |seed| {
        let mut bench = Bench::new(seed);
        bench.line.inject("a", Fault::Silent, When::Chance(0.2));
        (0..1000).filter(|_| bench.ask("<a1").is_empty()).collect::<Vec<_>>()
    };
    assert!((150..250).contains(&losses(1).len()));
    assert_eq!(losses(1), losses(1));
    assert_ne!(losses(1), losses(2));
}

#[test]
fn a_restart_keeps_the_total_and_a_swap_does_not() {
    let mut bench = Bench::new(1);
    bench.ask("<a2");
    bench.ask("<b2");
    let before = bench.process("a").clone();
    assert!(before.total > 0.0);
    assert_ne!(before.serial_number, bench.process("b").serial_number);
    bench.line.cause("a", Fault::Restart);
    assert_eq!(*bench.process("a"), Process { setpoint_percent: 0.0, flow_percent: 0.0, ..before });
    bench.line.cause("a", Fault::Swap);
    assert_eq!(bench.process("a").total, 0.0);
    assert_ne!(bench.process("a").serial_number, before.serial_number);
    assert_eq!(bench.process("b").setpoint_percent, 50.0);
}

#[test]
fn an_adapter_unplugged_by_chance_returns_as_another() {
    let mut bench = Bench::with(Fault::Unplug, When::ONCE);
    assert_eq!([bench.ask("<a1"), bench.ask("<b1")], [b""; 2]);
    assert_eq!(bench.line.insertion(), None);
    bench.line.advance(bench.start + OUTAGE * 2);
    assert_eq!(bench.line.insertion(), Some(1));
    assert_eq!(bench.ask("<a1"), b">a1.");
}

#[test]
fn a_hang_ends_with_the_connection() {
    let mut bench = Bench::new(1);
    bench.line.cause("rack", Fault::Hang);
    assert_eq!(bench.ask("<a1"), b"");
    bench.line.connect();
    assert_eq!(bench.ask("<a1"), b">a1.");
}

#[test]
fn the_log_keeps_the_latest_exchanges() {
    let mut bench = Bench::with(Fault::LostReply, When::Always);
    bench.line.keep_log(2);
    for request in ["<b1", "<a2", "<c3"] {
        bench.ask(request);
    }
    let [lost, unanswered] = bench.line.take_log().try_into().unwrap();
    assert_eq!((lost.device.unwrap(), lost.reply.unwrap()), ("a".into(), b">a2.".into()));
    assert_eq!((lost.replied_at, lost.faults), (None, vec![Fault::LostReply]));
    assert_eq!((unanswered.device, unanswered.request), (None, b"<c3".into()));
}

#[test]
fn a_flood_of_requests_is_not_stored() {
    let mut bench = Bench::new(1);
    (0..20_000).for_each(|_| bench.send(0, "<a1"));
    assert_eq!(bench.pieces().len(), 2 * 256);
    bench.send(10_000, "<a2");
    assert_eq!(bench.timing(), "10007:>a 10009:2.");
}
