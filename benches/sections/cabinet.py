"""Fifteen instruments of sixteen lose their power at once, at 38400 baud and the default poll."""

import time
from dataclasses import dataclass

from rig import plant
from rig.plant import Line
from rig.programs import FLOWGATE, Gateway, Simulator
from rig.report import judge, percent, table

KINDS = (plant.METER, plant.CONTROLLER, plant.PROPAR)
SPAN, SECONDS, TICK = 2.0, 16, 0.02


@dataclass
class Outage:
    # Of the survivor: for how long it was not good, and its share of samples in the worst span.
    bad_time: float
    kept: float
    # Until the last of the others was bad.
    noticed: float


def measure(kind: plant.Kind, binary: str = FLOWGATE) -> Outage:
    line = Line("line", kind, 38400, 16)
    *dying, survivor = line.devices
    with Simulator([line]) as simulator, Gateway(simulator, binary=binary) as gateway:
        usual = gateway.rates([line], SPAN)[line] / line.count * SPAN
        for device in dying:
            simulator.tell(f"{device}:silent")
        start, bad_time, noticed = time.monotonic(), 0.0, 0.0
        counts: list[tuple[float, int]] = []
        while (now := time.monotonic() - start) < SECONDS:
            if counts and not gateway.is_good(survivor):
                bad_time += now - counts[-1][0]
            if dying := [device for device in dying if gateway.is_good(device)]:
                noticed = now
            counts.append((now, gateway.samples_of(survivor)))
            time.sleep(TICK)
    spans = (
        max(later for then, later in counts if then <= since + SPAN) - count
        for since, count in counts
        if since + SPAN <= SECONDS
    )
    return Outage(bad_time, min(spans) / round(usual), noticed)


def row(kind: plant.Kind) -> list[object]:
    got, what = measure(kind), f"the survivor, {kind.name}"
    return [
        kind.name,
        judge(f"{got.bad_time:.1f} s", got.bad_time == 0, what),
        judge(percent(got.kept), got.kept >= 0.5, what),
        f"{got.noticed:.1f} s",
    ]


def run(_rounds: int) -> None:
    table(
        "15 of 16 instruments die at once",
        [
            "Driver",
            "The sixteenth is bad for",
            "Its samples in the worst 2 s",
            "The others are bad",
        ],
        map(row, KINDS),
    )
