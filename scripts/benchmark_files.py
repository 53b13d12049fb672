"""CPU time to read a table, beside pandas for text and python-calamine for a workbook.

python scripts/benchmark_files.py [ROWS]
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook

from scorematch.data import read_table


def compare(label: str, path: Path, peer: Callable[[Path], object], rounds: int = 5) -> None:
    times: dict[Callable[[Path], object], list[float]] = {read_table: [], peer: []}
    for _ in range(rounds):
        for read, taken in times.items():
            start = time.process_time()
            read(path)
            taken.append(time.process_time() - start)
    ours, theirs = map(median, times.values())
    print(f"| {label} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.1f} |")


def main(rows: int) -> None:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 10)).round(6), columns=list("abcdefghij"))
    mixed = frame.mask(rng.random(frame.shape) < 0.01).assign(
        i=rng.integers(1000, size=rows), j=[f"well {at}" for at in range(rows)]
    )
    print("| File | `read_table` | Peer | Ratio |\n| --- | --- | --- | --- |")
    with TemporaryDirectory() as folder:
        text, book = Path(folder, "table.csv"), Path(folder, "table.xlsx")
        frame.to_csv(text, index=False)
        compare("CSV of decimals", text, pd.read_csv)
        frame.to_csv(text, index=False, header=False)
        compare("The same with no header", text, pd.read_csv)
        mixed.to_csv(text)
        compare("CSV with an index, ids, counts and gaps", text, pd.read_csv)
        frame.to_csv(text, index=False, sep=";", decimal=",")
        compare("Semicolons and decimal commas", text, lambda path: pd.read_csv(path, sep=";", decimal=","))
        mixed[: rows // 10].to_excel(book, index=False)
        compare(
            "Workbook, a tenth of the rows",
            book,
            lambda path: CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python(),
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
