"""Writes observations.csv: 11 million rows, about 200 MB."""

from pathlib import Path

with Path("observations.csv").open("w") as file:
    file.write("t,y\n")
    for start in range(0, 11_000_000, 100_000):
        file.write("".join(f"{t},{2 * t}.5\n" for t in range(start, start + 100_000)))
