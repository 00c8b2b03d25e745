"""What one PLC waits for its replies beside clients that pipeline requests and drain the replies.

The greedy clients get one core, as if they were on another machine, and the gateway the others.
"""

import os
import struct
import time
from collections.abc import Iterator

from rig.clients import Modbus
from rig.plant import CONTROLLER, Line
from rig.programs import Gateway, Program, Simulator, peer, pinned
from rig.report import judge, ms, percent, percentile, table

GREEDY = 100
TURN = 1.0
PLC_PAUSE = 0.005
*SERVER_CPUS, CLIENT_CPU = sorted(os.sched_getaffinity(0))
LINE = Line("line", CONTROLLER, 115200, 8)


def modbus(function: int, address: int, word: int) -> bytes:
    return struct.pack(">HHHBBHH", 0, 0, 6, 1, function, address, word)


def timed_read(client: Modbus, since: float) -> float:
    client.register(1, Modbus.QUALITY)
    return time.monotonic() - since


def row(name: str, port: int, request: bytes, gateway: Gateway, seconds: float) -> list[object]:
    command = [*pinned([CLIENT_CPU]), "nice", *peer("greedy"), port, GREEDY, seconds]
    replies: list[float] = []
    firsts: list[float] = []
    with Program(*command, request.hex()) as greedy:
        output = greedy.process.stdout
        assert output
        output.readline()
        while greedy.process.poll() is None:
            replies.append(timed_read(gateway.modbus, time.monotonic()))
            if len(replies) % 20 == 1:
                since, newcomer = time.monotonic(), Modbus(gateway.port)
                firsts.append(timed_read(newcomer, since))
                newcomer.close()
            time.sleep(PLC_PAUSE)
        if greedy.process.returncode:
            raise RuntimeError(greedy.errors())
        fewest, total = map(int, output.readline().split())
    usual = percentile(replies, 0.99)
    return [
        name,
        ms(percentile(replies, 0.5)),
        judge(ms(usual), usual <= 0.010, f"99 % of replies beside {name}"),
        judge(ms(max(replies)), max(replies) <= 0.050, f"longest reply beside {name}"),
        judge(ms(max(firsts)), max(firsts) <= 0.050, f"new connection beside {name}"),
        f"{total / seconds / 1e6:.1f}",
        percent(fewest * GREEDY / max(total, 1)),
    ]


def rows(rounds: int) -> Iterator[list[object]]:
    with Simulator([LINE]) as simulator:
        for name, is_http, request in [
            ("reads of 30 registers", False, modbus(3, 0, 30)),
            ("refused writes", False, modbus(6, 0, 1)),
            ("HTTP requests", True, b"GET /api/v1/devices HTTP/1.1\r\n\r\n"),
        ]:
            with Gateway(simulator, cpus=SERVER_CPUS, http=is_http) as gateway:
                port = gateway.http_port if is_http else gateway.port
                yield row(name, port, request, gateway, rounds * TURN)


def run(rounds: int) -> None:
    header = ["They send", "The PLC waits: median", "99 %", "Longest", "On a new connection"]
    table(
        f"One PLC beside {GREEDY} greedy clients",
        [*header, "They get, MB/s", "The least served, of the mean"],
        rows(rounds),
    )
