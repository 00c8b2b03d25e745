"""Processor time for a Modbus exchange that is published to MQTT, beside libmodbus's bare one."""

import time
from statistics import median

from rig.clients import Mqtt
from rig.plant import METER, Line
from rig.programs import FLOWGATE, Broker, Gateway, Program, Simulator
from rig.report import judge, microseconds, table

# Flat out, and 32 exchanges a second.
POLLS = (0.0, 0.25)
METERS = 8
# About what one takes on the wire.
EXCHANGE = 0.004


def turn(simulator: Simulator, client: Program) -> tuple[float, float, int]:
    """For each exchange the processor time and the wake-ups, and how many there were."""
    simulator.log()
    used, woken = client.cpu_time(), client.wake_ups()
    # Only a flow that changes is published.
    for setpoint in (20, 80, 20, 80):
        simulator.tell(f"*:setpoint={setpoint}")
        time.sleep(0.4)
    used, woken = client.cpu_time() - used, client.wake_ups() - woken
    count = len(simulator.log()["line"])
    return used / count, woken / count, count


def published(simulator: Simulator, broker: Broker, binary: str = FLOWGATE) -> tuple[float, float]:
    with Gateway(simulator, broker=broker, binary=binary) as gateway:
        # Until it knows when its replies come.
        turn(simulator, gateway)
        subscriber = Mqtt(broker.port, "flowgate/bench/+/flow")
        cpu_time, wake_ups, count = turn(simulator, gateway)
        # Times out unless the samples were indeed published.
        for _ in range(count * 9 // 10):
            subscriber.message()
        subscriber.close()
    return cpu_time, wake_ups


def meters(poll: float) -> Line:
    return Line("line", METER, 115200, METERS, f'poll = "{poll * 1000:.0f}ms"')


def libmodbus(simulator: Simulator, poll: float, *broker_port: int) -> tuple[float, float]:
    """With a broker it is the least that any gateway could do: it sends a canned message."""
    line = simulator.lines[0]
    pause = round(max(poll / METERS - EXCHANGE, line.gap) * 1e6)
    with simulator.poller(line, "libmodbus_poller", pause, *broker_port) as poller:
        return turn(simulator, poller)[:2]


def row(poll: float, rounds: int) -> list[object]:
    line, turns = meters(poll), []
    with Simulator([line]) as simulator, Broker(simulator.directory) as broker:
        for _ in range(rounds):
            ours = published(simulator, broker)
            bare, canned = libmodbus(simulator, poll), libmodbus(simulator, poll, broker.port)
            turns.append((*ours, *bare, ours[0] / bare[0], canned[0] / bare[0]))
    time_a, wake_ups_a, time_b, wake_ups_b, ratio, floor = map(median, zip(*turns, strict=True))
    return [
        f"{poll * 1000:.0f} ms",
        f"{microseconds(time_a)}, {wake_ups_a:.1f}",
        f"{microseconds(time_b)}, {wake_ups_b:.1f}",
        judge(f"{ratio:.2f}", ratio <= 3.5, f"processor time at a poll of {poll} s"),
        f"{floor:.2f}",
    ]


def run(rounds: int) -> None:
    table(
        "Processor time and wake-ups for one exchange with eight meters at 115200 baud",
        ["Poll", "Flowgate, published", "libmodbus at the same pace, bare", "Ratio", "Floor"],
        (row(poll, min(rounds, 3)) for poll in POLLS),
    )
