"""What several requests in flight gain: on a full-duplex ProPar line, and on Modbus TCP."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from rig.machine import undisturbed
from rig.plant import FLAT_OUT, METER, PROPAR, Line
from rig.programs import Gateway, Server, Simulator, peer
from rig.report import judge, percent, table

KEYS = f'{FLAT_OUT}\nslow_poll = "1h"'
TURN = 1.0


def traffic(simulator: Simulator, line: Line) -> tuple[float, float]:
    """Samples per second, and the use of the wire's busier direction."""
    log = simulator.watch(TURN)[line.name]
    seconds = log[-1].start - log[0].start
    busier = max(sum(len(e.request) for e in log[1:]), sum(len(e.reply) for e in log[1:]))
    return (len(log) - 1) / seconds, busier * 10 / line.baud / seconds


def propar_rows(baud: int, rounds: int) -> Iterator[list[object]]:
    alone = 0.0
    for window in (1, 2, 3, 5):
        line = Line("line", PROPAR, baud, 5, KEYS, bus=f"in_flight = {window}")
        with Simulator([line]) as simulator, Gateway(simulator):
            turns = [undisturbed(partial(traffic, simulator, line)) for _ in range(rounds)]
        rate, use = (median(column) for column in zip(*turns, strict=True))
        alone = alone or rate
        what, gain = f"ProPar at {baud}, {window} in flight", rate / alone
        yield [
            baud,
            window,
            f"{rate:.0f}",
            judge(f"{gain:.2f}", window != 3 or gain >= 2.2, what),
            judge(percent(use), window != 3 or use >= 0.95, what),
        ]


def modbus_tcp_rows(rounds: int) -> Iterator[list[object]]:
    alone = 0.0
    with (
        Server(*peer("slow_units.py"), 0.020) as server,
        tempfile.TemporaryDirectory() as directory,
    ):
        for window in (1, 4, 8):
            port = f"modbus-tcp://127.0.0.1:{server.port}"
            line = Line("line", METER, 0, 8, KEYS, bus=f"in_flight = {window}", port=port)
            with Gateway(Path(directory), [line]) as gateway:
                rate = median(gateway.rates([line], TURN)[line] for _ in range(rounds))
            alone = alone or rate
            holds = window != 8 or rate / alone >= 7
            yield [
                window,
                f"{rate:.0f}",
                judge(f"{rate / alone:.2f}", holds, "Modbus TCP in flight"),
            ]


def run(rounds: int) -> None:
    table(
        "Five binary ProPar nodes on a full-duplex line",
        ["Baud", "In flight", "Samples/s", "Gain", "Use of the busier direction"],
        (row for baud in (38400, 115200) for row in propar_rows(baud, min(rounds, 3))),
    )
    table(
        "Eight Modbus TCP units that each take 20 ms",
        ["In flight", "Samples/s", "Gain"],
        modbus_tcp_rows(min(rounds, 3)),
    )
