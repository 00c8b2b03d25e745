"""The processes of a measurement. Each ends with its `with` block."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import termios
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Self

from .clients import Modbus
from .machine import may_use_real_time
from .plant import Line, buses, unit_ids
from .traffic import Exchange

FLOWGATE = os.environ["FLOWGATE_BIN"]
PATIENCE = 60.0


def peer(name: str) -> list[object]:
    if name.endswith(".py"):
        return [sys.executable, Path(__file__).parents[1] / "peers" / name]
    return [Path(os.environ["BENCH_PEERS"], name)]


def pinned(cpus: Sequence[int]) -> list[object]:
    """To go before a command."""
    return ["taskset", "-c", ",".join(map(str, cpus))] if cpus else []


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


class Program:
    def __init__(self, *command: object) -> None:
        self._output = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            text=True,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        self.process.terminate()
        self.process.communicate()
        self._output.close()

    def errors(self) -> str:
        """Its standard error so far."""
        fd = self._output.fileno()
        return os.pread(fd, os.fstat(fd).st_size, 0).decode(errors="replace")

    def wait_for(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                output = self.errors()[-2000:]
                self.stop()
                raise RuntimeError(f"{self.process.args!r}: no {what}\n{output}")
            time.sleep(0.02)

    def wait_for_port(self, port: int) -> None:
        def listens() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        self.wait_for(listens, "open port")

    def cpu_time(self) -> float:
        return self._scheduled(0) / 1e9

    def wake_ups(self) -> int:
        return self._scheduled(2)

    def _scheduled(self, column: int) -> int:
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[column]) for thread in threads)

    def megabytes(self, field: str) -> float:
        """A line of /proc/PID/status, in millions of bytes."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


class Server(Program):
    def __init__(self, *command: object) -> None:
        self.port = free_port()
        super().__init__(*command, self.port)
        self.wait_for_port(self.port)


class Broker(Program):
    def __init__(self, directory: Path) -> None:
        self.port, config = free_port(), directory / "mosquitto.conf"
        settings = [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        config.write_text("\n".join([*settings, "set_tcp_nodelay true", ""]))
        super().__init__("mosquitto", "-c", config)
        self.wait_for_port(self.port)


class Simulator(Program):
    """It stands for hardware, which never waits for a core: so it gets real-time priority."""

    def __init__(self, lines: Sequence[Line], *, real_time: bool = True) -> None:
        self._directory = tempfile.TemporaryDirectory(prefix="flowgate-bench-")
        self.lines, self.directory = lines, Path(self._directory.name)
        config = self.directory / "simulator.toml"
        config.write_text(buses(lines, self.directory))
        priority = ["chrt", "-f", "1"] if real_time and may_use_real_time() else []
        super().__init__(*priority, FLOWGATE, "simulate", "--config", config)
        self.wait_for(lambda: any(line.startswith("Ready") for line in self._answers()), "ports")

    def stop(self) -> None:
        super().stop()
        self._directory.cleanup()

    def _answers(self) -> IO[str]:
        assert self.process.stdout
        return self.process.stdout

    def tell(self, command: str) -> str:
        print(command, file=self.process.stdin, flush=True)
        answer = self._answers().readline()
        if not answer or answer.startswith("error"):
            raise RuntimeError(f"the simulator did not take `{command}`: {answer}")
        return answer

    def port(self, line: Line) -> Path:
        return self.directory / line.name

    def stats(self) -> dict[str, dict[str, float]]:
        return dict(json.loads(self.tell("stats")))

    def log(self) -> dict[str, list[Exchange]]:
        """Each line's exchanges since the last call."""
        lines = json.loads(self.tell("log"))
        return {line: [Exchange.parse(entry) for entry in log] for line, log in lines.items()}

    def watch(self, seconds: float) -> dict[str, list[Exchange]]:
        self.log()
        self.tell("reset-stats")
        time.sleep(seconds)
        return self.log()

    def open(self, line: Line) -> int:
        """The line's port, without the reply that the last client was still owed."""
        time.sleep(0.1)
        port = os.open(self.port(line), os.O_RDWR | os.O_NOCTTY)
        termios.tcflush(port, termios.TCIFLUSH)
        return port

    def poller(self, line: Line, name: str, *arguments: object) -> Program:
        """A peer that has begun to poll the line."""
        os.close(self.open(line))
        self.log()
        program = Program(*peer(name), self.port(line), line.baud, line.count, *arguments)
        program.wait_for(lambda: self.log()[line.name], "request")
        return program


class Gateway(Program):
    """`flowgate run` on the simulator's lines, or on some of them, with every device online.

    Lines that are not simulated need a directory instead.
    """

    def __init__(
        self,
        site: Simulator | Path,
        lines: Sequence[Line] = (),
        *,
        broker: Broker | None = None,
        cpus: Sequence[int] = (),
        http: bool = False,
        binary: str = FLOWGATE,
    ) -> None:
        if isinstance(site, Simulator):
            lines, site = lines or site.lines, site.directory
        self.port, self.http_port, self.units = free_port(), free_port(), unit_ids(lines)
        self.config = site / f"gateway-{self.port}.toml"
        text = f'[gateway]\nname = "bench"\nstate_dir = "{site}/state-{self.port}"\n'
        text += f'[modbus]\nlisten = "127.0.0.1:{self.port}"\nmax_connections = 512\n'
        text += f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker.port}"\n' if broker else ""
        text += f'[http]\nlisten = "127.0.0.1:{self.http_port}"\n' if http else ""
        self.config.write_text(text + buses(lines, site))
        super().__init__(*pinned(cpus), binary, "run", "--config", self.config)
        self.wait_for_port(self.port)
        self.modbus = Modbus(self.port)
        devices = sum(len(line.devices) for line in lines)
        self.wait_for(lambda: self._count_online() >= devices, "reading of every device")

    def _count_online(self) -> int:
        return self.errors().count(" online ")

    def is_good(self, device: str) -> bool:
        return self.modbus.register(self.units[device], Modbus.QUALITY) == 192

    def samples(self, line: Line) -> int:
        """The flow samples that the line's devices have had."""
        return sum(map(self.samples_of, line.devices))

    def samples_of(self, device: str) -> int:
        return self.modbus.register(self.units[device], Modbus.SAMPLES)

    def rates(self, lines: Sequence[Line], seconds: float) -> dict[Line, float]:
        """Each line's flow samples per second."""
        before = {line: (self.samples(line), time.monotonic()) for line in lines}
        time.sleep(seconds)
        return {
            line: (self.samples(line) - count) / (time.monotonic() - since)
            for line, (count, since) in before.items()
        }

    def check(self) -> str:
        command = [FLOWGATE, "check", "--config", str(self.config)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    def forecast(self, lines: Sequence[Line]) -> dict[Line, tuple[float, float]]:
        """What `check` prints for each line: its load in percent, and the highest rate."""
        rows = {row[0]: row for row in map(str.split, self.check().splitlines()) if row}
        return {k: (float(rows[k.name][-3].rstrip("%")), float(rows[k.name][-1])) for k in lines}
