"""From a client's write to the line, and from the line to the broker."""

import itertools
import json
import random
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from statistics import median

from rig import plant
from rig.clients import Modbus, Mqtt
from rig.machine import undisturbed
from rig.plant import FLAT_OUT, Kind, Line
from rig.programs import FLOWGATE, Broker, Gateway, Simulator
from rig.report import judge, ms, percentile, table
from rig.traffic import Exchange

ALLOWANCE = 0.0005
# The written device is not polled, so whatever goes to it belongs to a write.
WRITTEN = 'poll = "1h"\nslow_poll = "1h"\nwritable = ["setpoint"]'

CARRIES_SETPOINT: dict[Kind, Callable[[bytes], bool]] = {
    plant.CONTROLLER: lambda request: request[1] == 16,
    plant.PROPAR: lambda request: request.replace(b"\x10\x10", b"\x10")[5] == 1,
    plant.BROOKS: lambda request: request.lstrip(b"\xff")[2] == 236,
    plant.BURKERT: lambda request: request.lstrip(b"\xff")[2] == 0x92,
    plant.ML212: lambda request: request[2] == 14,
}


def timings(log: Sequence[Exchange], line: Line, sent: float) -> tuple[float, float, float]:
    """From the line being free to the write's first byte; from `sent` to that, and to the value."""
    own = [e for e in log if e.device == line.devices[0] and e.start > sent]
    setpoint = next(e for e in own if CARRIES_SETPOINT[line.kind](e.request))
    # An exchange that began while the write was on its way to the gateway counts as in flight.
    before = min(own[0].start, sent + ALLOWANCE)
    free = max(e.end + line.gap for e in log if e.end and e.start < before)
    return own[0].start - max(free, sent), own[0].start - sent, setpoint.start - sent


def write_timings(
    kind: Kind, rounds: int, binary: str = FLOWGATE
) -> dict[str, list[tuple[float, float, float]]]:
    """By the way that the writes took."""
    line = Line("line", kind, 38400, 3, FLAT_OUT, first=WRITTEN)
    with (
        Simulator([line]) as simulator,
        Broker(simulator.directory) as mosquitto,
        Gateway(simulator, broker=mosquitto, binary=binary) as gateway,
    ):
        topic = f"flowgate/bench/{line.devices[0]}/setpoint_percent"
        mqtt = Mqtt(mosquitto.port, f"{topic}/result")

        def by_modbus(value: float) -> float:
            return gateway.modbus.write_float(1, Modbus.SETPOINT_PERCENT, value)

        def by_mqtt(value: float) -> float:
            sent = mqtt.publish(f"{topic}/set", str(value))
            if not (result := json.loads(mqtt.message()[1]))["ok"]:
                raise RuntimeError(f"the write failed: {result}")
            return sent

        ways = {"Modbus": by_modbus, "MQTT": by_mqtt}

        def turn() -> tuple[dict[str, list[float]], list[Exchange]]:
            sent: dict[str, list[float]] = {way: [] for way in ways}
            simulator.log()
            for _, way in itertools.product(range(6), ways):
                # Past the last write's read-back, and at any point of an exchange.
                time.sleep(random.uniform(0.06, 0.085))
                sent[way].append(ways[way](random.randrange(10, 90)))
            return sent, simulator.log()[line.name]

        simulator.watch(0.5)
        turns = [undisturbed(turn) for _ in range(rounds)]
    return {
        way: [timings(log, line, at) for sent, log in turns for at in sent[way]] for way in ways
    }


def write_rows(kind: Kind, rounds: int) -> Iterator[list[object]]:
    for way, each in write_timings(kind, rounds).items():
        beyond, first, value = zip(*each, strict=True)
        high = percentile(beyond, 0.95)
        judged = judge(ms(high), high <= ALLOWANCE, f"write by {way}, {kind.name}")
        figures = [
            ms(median(beyond)),
            judged,
            ms(max(beyond)),
            ms(median(first)),
            ms(median(value)),
        ]
        yield [kind.name, way, *figures]


def writes(rounds: int) -> None:
    table(
        "A setpoint on a full line at 38400 baud: the wait beyond the exchange in flight and the "
        "gap, and the median times from sending it",
        [
            "Driver",
            "By",
            "Median",
            "95 %",
            "Longest",
            "To the first byte",
            "To the setpoint's frame",
        ],
        (row for kind in CARRIES_SETPOINT for row in write_rows(kind, rounds)),
    )


def broker_delays(kind: Kind, count: int) -> list[float]:
    line = Line("line", kind, 38400, 1, FLAT_OUT)
    with (
        Simulator([line]) as simulator,
        Broker(simulator.directory) as mosquitto,
        Gateway(simulator, broker=mosquitto),
    ):
        mqtt = Mqtt(mosquitto.port, f"flowgate/bench/{line.devices[0]}/flow")
        simulator.log()
        messages = []
        for number in range(count):
            # Only a flow that changes is published.
            if number % 10 == 0:
                simulator.tell(f"line:setpoint={90 if number % 20 else 10}")
            messages.append(mqtt.message())
        ends = [exchange.end for exchange in simulator.log()[line.name] if exchange.end]
    epoch = time.time() - time.monotonic()

    def reply_behind(payload: bytes) -> float:
        stamp = datetime.fromisoformat(json.loads(payload)["ts"]).timestamp() - epoch
        return max(end for end in ends if end <= stamp + 0.001)

    # The first may be of a reply from before the log began.
    return [arrival - reply_behind(payload) for arrival, payload in messages[5:]]


def broker_row(kind: Kind, count: int) -> list[object]:
    delays = undisturbed(lambda: broker_delays(kind, count))
    middle = judge(ms(median(delays)), median(delays) <= 0.001, f"to the broker, {kind.name}")
    return [kind.name, middle, ms(percentile(delays, 0.95))]


def broker(rounds: int) -> None:
    table(
        "From a reply's last byte, through mosquitto, to a subscriber",
        ["Driver", "Median", "95 %"],
        (broker_row(kind, 30 * rounds) for kind in (plant.METER, plant.PROPAR, plant.BROOKS)),
    )
