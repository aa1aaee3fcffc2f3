"""``pcaet bench``."""

import dataclasses
import itertools
import json
import statistics
from typing import Any

import click

from .._version import __version__
from ..benchmark.cases import NAMES, measure
from ..benchmark.timing import measure_floor
from ..runtime.cpu import CpuBackend
from ..runtime.devices import DEVICES, for_device
from ._options import option

_HEADER = (
    f"{'kernel':<21}{'size':>5} {'device':<7}{'threads':>7}"
    f"{'median ms':>12}{'spread':>8}{'GB/s':>7}{'× floor':>9}"
)
_ROW = (
    "{kernel:<21}{size:>5} {device:<7}{threads:>7}"
    "{milliseconds:>12.2f}{spread:>8.0%}{gb_per_second:>7.1f}{ratio_to_floor:>9.2f}"
)


@click.command()
@option("--size sizes", click.IntRange(1), "Of the cube.", multiple=True, default=[128])
@option("--image-size", click.IntRange(1), "For the iteration.  [default: ¾ size]")
@option("--threads", click.IntRange(1), "[default: usable cores]", multiple=True)
@option("--device devices", DEVICES, multiple=True, default=["auto"])
@option("--kernel kernels", NAMES, multiple=True)
@option("--repeats", click.IntRange(1), default=5)
@option("--json as_json", False, "Print JSON, with times in seconds.")
def bench(
    sizes: tuple[int, ...],
    image_size: int | None,
    threads: tuple[int, ...],
    devices: tuple[str, ...],
    kernels: tuple[str, ...],
    repeats: int,
    as_json: bool,
) -> None:
    """Time the kernels and a whole iteration.

    Repeat --size, --threads, --device or --kernel to time every combination. The floor is this
    CPU's time for the FFTs and the passes over the volume alone, measured in the same run.
    """
    results: list[dict[str, Any]] = []
    for size, device, count in itertools.product(sizes, devices, threads or [None]):
        backend = for_device(device, count)
        host = CpuBackend(count)
        floor = measure_floor(size, host.threads)
        width = image_size or max(3 * size // 4, 1)
        for name in kernels or NAMES:
            times, traffic, work = measure(name, backend, host.threads, size, width, repeats)
            median = statistics.median(times)
            row = {
                "kernel": name,
                "size": size,
                "device": backend.name,
                "instruction_set": host.instruction_set,
                "threads": host.threads,
                "median": median,
                "spread": (max(times) - min(times)) / median,
                "gb_per_second": traffic / median / 1e9,
                "ratio_to_floor": median / floor.seconds(*work),
                "floor": dataclasses.asdict(floor),
            }
            if not as_json:
                if not results:
                    click.echo(_HEADER)
                click.echo(_ROW.format(milliseconds=1e3 * median, **row))
            results.append(row)
    if as_json:
        click.echo(json.dumps({"version": __version__, "results": results}, indent=2))
    else:
        click.echo(f"{host.instruction_set} kernels; the floor's FFT is {floor.library}'s")
