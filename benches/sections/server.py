"""Modbus TCP reads beside a libmodbus server, and what they cost a full line.

The clients get one core, as if they were on another machine, and the servers get the others.
"""

import os
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from statistics import median

from rig.plant import CONTROLLER, FLAT_OUT, Line
from rig.programs import Gateway, Server, Simulator, peer, pinned
from rig.report import judge, percent, table
from rig.traffic import line_use

CLIENTS = (1, 16, 256)
TURN = 0.5
*SERVER_CPUS, CLIENT_CPU = sorted(os.sched_getaffinity(0))
LINE = Line("line", CONTROLLER, 115200, 8, FLAT_OUT)


def reads_per_second(port: int, clients: int) -> float:
    command = [*pinned([CLIENT_CPU]), *peer("load"), port, clients, TURN]
    reads, seconds = subprocess.check_output([str(word) for word in command]).split()
    return int(reads) / float(seconds)


def rows(rounds: int) -> Iterator[list[object]]:
    with (
        Simulator([LINE]) as simulator,
        Gateway(simulator, cpus=SERVER_CPUS) as gateway,
        Server(*pinned(SERVER_CPUS), *peer("libmodbus_server")) as libmodbus,
        Server(*pinned(SERVER_CPUS), *peer("canned_server")) as canned,
    ):
        for clients in CLIENTS:
            seen: dict[str, list[float]] = defaultdict(list)
            for _ in range(rounds):
                seen["quiet"].append(line_use(simulator.watch(TURN / 2)[LINE.name], LINE.gap))
                seen["ours"].append(reads_per_second(gateway.port, clients))
                seen["busy"].append(line_use(simulator.log()[LINE.name], LINE.gap))
                seen["theirs"].append(reads_per_second(libmodbus.port, clients))
                seen["ceiling"].append(reads_per_second(canned.port, clients))
            ratio = median(a / b for a, b in zip(seen["ours"], seen["theirs"], strict=True))
            quiet, busy = median(seen["quiet"]), median(seen["busy"])
            yield [
                clients,
                *(f"{median(seen[name]):,.0f}" for name in ("ours", "theirs", "ceiling")),
                judge(f"{ratio:.2f}", ratio >= 1, f"reads by {clients} clients"),
                percent(quiet),
                judge(percent(busy), quiet - busy < 0.05, f"line use with {clients} clients"),
            ]


def run(rounds: int) -> None:
    table(
        "Reads of 30 registers per second, while a line is polled flat out at 115200 baud",
        ["Clients", "Flowgate", "libmodbus", "Ceiling", "Ratio", "Line use without", "With"],
        rows(rounds),
    )
