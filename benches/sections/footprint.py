"""Memory and processor time at 4 Hz, with Modbus and MQTT on and every flow changing."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from rig import plant
from rig.plant import Line
from rig.programs import FLOWGATE, Broker, Gateway, Simulator
from rig.report import judge, microseconds, percent, table

MAKES = (plant.CONTROLLER, plant.PROPAR, plant.BROOKS, plant.BURKERT_MODBUS)
MIXED = [Line(f"line{n}", kind, 115200, 8) for n, kind in enumerate(MAKES)]


@dataclass
class Footprint:
    resident: float
    private: float
    cpu: float
    wake_ups: float
    samples: float
    load_time: float


def measure(lines: Sequence[Line], rounds: int, binary: str = FLOWGATE) -> Footprint:
    with (
        Simulator(lines, real_time=False) as simulator,
        Broker(simulator.directory) as broker,
        Gateway(simulator, broker=broker, binary=binary) as gateway,
    ):
        time.sleep(1)
        shares = []
        start, woken, samples = time.monotonic(), gateway.wake_ups(), gateway.samples(lines[0])
        for turn in range(rounds):
            since, used = time.monotonic(), gateway.cpu_time()
            for step in range(2):
                simulator.tell(f"*:setpoint={20 + 60 * step + turn % 10}")
                time.sleep(1)
            shares.append((gateway.cpu_time() - used) / (time.monotonic() - since))
        seconds = time.monotonic() - start
        wake_ups = (gateway.wake_ups() - woken) / seconds
        rate = (gateway.samples(lines[0]) - samples) / seconds / lines[0].count
        memory = gateway.megabytes("VmRSS"), gateway.megabytes("RssAnon")
        gateway.process.terminate()
        gateway.process.wait()
        start = time.monotonic()
        gateway.check()
        return Footprint(*memory, median(shares), wake_ups, rate, time.monotonic() - start)


def alike(lines: int, each: int, keys: str = "") -> list[Line]:
    return [Line(f"line{n}", plant.CONTROLLER, 115200, each, keys) for n in range(lines)]


def run(rounds: int) -> None:
    def row(name: str, lines: Sequence[Line], memory: float = 0, cpu: float = 0) -> list[object]:
        got, count = measure(lines, min(rounds, 3)), sum(line.count for line in lines)
        return [
            name,
            judge(f"{got.resident:.1f} MB", not memory or got.resident <= memory, name),
            f"{got.private:.1f} MB",
            judge(percent(got.cpu), not cpu or got.cpu <= cpu, name),
            microseconds(got.cpu / count / got.samples) if got.samples else "",
            f"{got.samples:.1f}",
            f"{got.wake_ups:.0f}",
            f"{got.load_time * 1000:.0f} ms",
        ]

    cases: list[tuple[str, list[Line], float, float]] = [
        ("8 on 1 line", alike(1, 8), 0, 0),
        ("32 of four makes on 4 lines", MIXED, 10, 0.02),
        ("32 on 4 lines, nothing due", alike(4, 8, 'poll = "1h"\nslow_poll = "1h"'), 0, 0),
        ("96 on 3 lines", alike(3, 32), 0, 0),
        ("320 on 10 lines", alike(10, 32), 0, 0),
        ("1,024 on 32 lines", alike(32, 32), 40, 0),
    ]
    header = ["Instruments", "Resident", "Of that, not files", "Of a core", "For each sample"]
    table(
        "Memory and processor time",
        [*header, "Samples/s each", "Wake-ups/s", "`check` takes"],
        (row(*case) for case in cases),
    )
