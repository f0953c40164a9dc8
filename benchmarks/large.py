"""Time and peak memory on a large history: python -m benchmarks.large FOLDER

It writes invented pumps by the minute into FOLDER, unless they are there, and fits each form of the
file in a process of its own. The default, 40 pumps for two years, needs about 5 GB of disk.
"""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

FORMS = ("csv", "csv.gz", "parquet")
START = datetime.fromisoformat("2024-01-01")
DAY = 1440
READ = """
import sys
from cbsm.features.fit.options import options_from
lives = options_from({"log": sys.argv[2]}).lives([sys.argv[1]])
failures, periods = sum(life.failed for life in lives.lives), sum(map(len, lives.lives))
print(f"{len(lives.lives)} lives, {failures} failures, {periods:,} periods")
"""


def pumps(count: int, days: int, log: list[str]) -> Iterator[pl.DataFrame]:
    """Each pump's rows. It wears in the last weeks of a life, and is replaced a day after it."""
    rows = days * DAY
    times = pl.datetime_range(START, START + timedelta(minutes=rows - 1), "1m", eager=True)
    for number in range(count):
        random, name = np.random.default_rng(number), f"P{101 + number}"
        wear, running, start = np.zeros(rows), np.ones(rows, dtype=np.int8), 0
        while start < rows:
            end = start + int((40 + random.gamma(6, 30)) * DAY)
            wear[start:end] = np.exp((np.arange(start, min(end, rows)) - end) / (15 * DAY))
            running[end : end + DAY] = 0
            if end + DAY < rows:
                log += [f"{name},{times[end]},failure", f"{name},{times[end + DAY]},replace"]
            start = end + DAY
        level = random.lognormal(0.8, 0.15) * np.exp(1.1 * wear + random.normal(0, 0.1, rows))
        readings = {
            "vibration (mm/s)": level * running,
            "temperature (degC)": random.normal(55, 2) + 14 * wear + random.normal(0, 1.5, rows),
            "pressure (bar)": random.normal(3, 0.1, rows) * running,
            "current (A)": (random.normal(40, 1, rows) + 3 * wear) * running,
        }
        rounded = {sensor: values.round(2) for sensor, values in readings.items()}
        yield pl.DataFrame({"machine": name, "time": times, **rounded, "running": running})


def write(folder: Path, count: int, days: int, forms: list[str]) -> Path:
    """The path of the history, without a suffix."""
    stem, log = folder / f"pumps-{count}x{days}", ["machine,time,action"]
    csv, packed, parquet = (Path(f"{stem}.{form}") for form in FORMS)
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / "draft"
    if not csv.exists():
        with draft.open("wb") as file:
            for number, rows in enumerate(pumps(count, days, log)):
                rows.write_csv(file, include_header=not number, datetime_format="%F %T")
        Path(f"{stem}-log.csv").write_text("\n".join(log) + "\n")
        draft.rename(csv)
    if "csv.gz" in forms and not packed.exists():
        with csv.open("rb") as plain, gzip.open(draft, "wb", compresslevel=1) as file:
            shutil.copyfileobj(plain, file, 1 << 24)
        draft.rename(packed)
    if "parquet" in forms and not parquet.exists():
        pl.scan_csv(csv, schema_overrides={"time": pl.Datetime}).sink_parquet(draft)
        draft.rename(parquet)
    return stem


def measure(command: list[str], quiet: bool) -> str:
    began = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL if quiet else None) as process:
        _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    cpu = used.ru_utime + used.ru_stime
    return f"{time.monotonic() - began:.0f} s ({cpu:.0f} s of CPU), {peak / 1e9:.2f} GB at most"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="outside the repository")
    parser.add_argument("--pumps", type=int, default=40)
    parser.add_argument("--days", type=int, default=730)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--read-only", action="store_true", help="read and reduce, but do not fit")
    parser.add_argument("--write-only", action="store_true", help="write the files, and stop")
    given = parser.parse_args()
    if given.write_only:
        write(given.folder, given.pumps, given.days, given.forms)
        return
    # A child's peak starts from its parent's size, so this process must stay small.
    subprocess.run([sys.executable, __file__, *sys.argv[1:], "--write-only"], check=True)
    stem = write(given.folder, given.pumps, given.days, given.forms)
    for form in given.forms:
        history, log = f"{stem}.{form}", f"{stem}-log.csv"
        costs = ["--replace-cost", "1200", "--failure-cost", "9000"]
        fit = ["-m", "cbsm", "fit", history, "--log", log, *costs, "-o", f"{stem}.toml"]
        command = [sys.executable, *(["-c", READ, history, log] if given.read_only else fit)]
        size = (
            f"{given.pumps * given.days * DAY:,} rows, {Path(history).stat().st_size / 1e6:,.0f} MB"
        )
        print(f"{form}, {size}: {measure(command, quiet=not given.read_only)}", flush=True)


if __name__ == "__main__":
    main()
