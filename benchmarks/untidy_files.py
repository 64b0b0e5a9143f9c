"""Known values, written in random mixtures of the forms that people's tables and solvers' results have."""

import json
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

import calibrant
from calibrant.simulators.external.reader import Reader
from calibrant.simulators.external.results import read_results
from calibrant.simulators.outputs import output_at

CAMPAIGN = """
[simulator]
python = "model.py:simulate"
[parameters]
k = {{ lower = 1, upper = 3 }}
[observations]
file = "{file}"
coordinate = "t"
{keys}
[outputs]
y = {{ noise = 0.1 }}
[method]
name = "direct"
"""
PREAMBLES = [["Tensile test"], ["Operator", "AB"], ["Rate", "2"], ["Width", "12", "mm"], ["Measured y against t"], []]
REMARKS = ["", "", "ok", "slipped a bit", '5" gauge', '"see log', "rerun 2", "y looks high"]
DATE_FORMATS = ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y"]


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def chance(self, share):
        return self.rng.random() < share

    def pick(self, options):
        return options[self.rng.integers(len(options))]


@dataclass
class Measurements:
    """A campaign's folder, and each measurement's specimen, coordinate and value."""

    file: str
    known: list = field(default_factory=list)
    settling: dict = field(default_factory=dict)
    """The true value, as TOML, of each key that a refusal may ask for."""


def number_text(value, decimal, grouped):
    text = f"{value:,}" if grouped else repr(value)
    return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text


def joined(cells, delimiter):
    if delimiter == " ":
        return "   ".join(f'"{cell}"' if " " in cell and cell[-1] not in ")]" else cell or "NA" for cell in cells)
    return delimiter.join('"' + cell.replace('"', '""') + '"' if delimiter in cell else cell for cell in cells)


def write_measurements(folder, seed):
    """Write a campaign whose one table mixes forms at random."""
    dice = Dice(seed)
    delimiter = dice.pick([",", ",", ";", "\t", "|", " ", "xlsx"])
    decimal = "," if delimiter in ";\t" and dice.chance(0.5) else "."
    grouped = delimiter != "xlsx" and dice.chance(0.15)
    specimens = dice.pick([[""], ["A", "B", "C"], ["#1", "#2", "spare"], ["S-01", "S-02"], ["wet sand", "dry sand"]])
    count = int(dice.rng.integers(3, 9))
    digits = dice.pick([0, 1, 2, 3, 6])
    if delimiter == "\t" and decimal == "," and digits == 0:
        grouped = False  # Nothing at all would tell a column of numbers like 23.029 from one of three decimals.
    values = np.round(dice.rng.normal(1, 1, (len(specimens), count)) * dice.pick([5, 900, 40_000]), digits)
    values = [[int(value) if digits == 0 else value for value in row] for row in values.tolist()]

    times = np.cumsum(dice.rng.integers(1, 9, count)).tolist()
    time_texts = [str(time) for time in times]
    date_format = None
    if dice.chance(0.3):
        start, date_format = datetime(2023, 12, 1) + timedelta(int(dice.rng.integers(400))), dice.pick(DATE_FORMATS)
        time_texts = [(start + timedelta(time)).strftime(date_format) for time in times]
        times = [time - times[0] for time in times]

    written = Measurements("observations.xlsx" if delimiter == "xlsx" else "observations.csv")
    written.settling = {"decimal": f'"{decimal}"', "date_format": f'"{date_format}"', "quotes": "false"}
    cells = {}
    for row, specimen in enumerate(specimens):
        for column, time in enumerate(times):
            is_missing = column > 1 and dice.chance(0.1)
            text = number_text(values[row][column], decimal, grouped)
            cells[specimen, column] = dice.pick(["", "NA", "-", "#N/A"]) if is_missing else text
            if not is_missing:
                written.known.append((specimen or written.file, time, values[row][column]))

    if len(specimens) > 1 and dice.chance(0.25):
        rows = [["t", *(f"y_{specimen}" for specimen in specimens)]]
        rows += [[time_texts[column], *(cells[name, column] for name in specimens)] for column in range(count)]
    else:
        rows = _long_rows(dice, specimens, time_texts, cells, delimiter)
    rows = [dice.pick(PREAMBLES) for _ in range(dice.pick([0, 0, 1, 3, 40]))] + rows
    if dice.chance(0.2):
        rows += [[], ["End of report"]]

    _save(folder / written.file, rows, delimiter, dice)
    keys = 'experiment = "specimen"' if len(specimens) > 1 else ""
    (folder / "campaign.toml").write_text(CAMPAIGN.format(file=written.file, keys=keys))
    (folder / "model.py").write_text("def simulate(k, t):\n    return {'y': k * t}\n")
    return written


def _long_rows(dice, specimens, time_texts, cells, delimiter):
    """Return a row for each value, under one header or under one for each specimen."""
    names = ["t", "y", *(["specimen"] if len(specimens) > 1 else []), *(["remark"] if dice.chance(0.4) else [])]
    headings = {"t": dice.pick(["t", "T", "t (d)"]), "y": dice.pick(["y", "Y", "y [mm]"])}
    has_units, has_sections, has_dittos, is_commented = (dice.chance(share) for share in (0.25, 0.25, 0.2, 0.15))
    remarks = REMARKS if delimiter != " " else REMARKS[:4]

    rows = []
    for specimen in specimens:
        if not rows or has_sections:
            names = dice.rng.permutation(names).tolist()
            header = [headings.get(name, name) for name in names]
            header[0] = "#" * is_commented + header[0]
            rows += [[], header] if rows else [header]
            if has_units:
                rows.append([{"t": "d", "y": "mm"}.get(name, "-") for name in names])
        for column, time_text in enumerate(time_texts):
            label = '"' if has_dittos and column else specimen
            row = {"t": time_text, "y": cells[specimen, column], "specimen": label, "remark": dice.pick(remarks)}
            rows.append([row[name] for name in names])
            if dice.chance(0.05):
                rows.append(dice.pick([[], ["# paused here"], ["# gauge 2 reset"]]))
    return rows


def _save(path, rows, delimiter, dice):
    if delimiter == "xlsx":
        import openpyxl

        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([_typed(cell) for cell in row])
        book.save(path)
        return
    lines = [row[0] if len(row) == 1 else joined(row, delimiter) for row in rows]
    text = dice.pick(["\n", "\r\n"]).join(lines) + dice.pick(["", "\n"])
    path.write_bytes(text.encode(dice.pick(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])))


def _typed(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


def write_result(folder, seed):
    """Write a result file in a random form. Return its reader, and the `t` and `y` that it holds."""
    dice = Dice(seed)
    count = int(dice.rng.integers(3, 12))
    t = np.cumsum(dice.rng.integers(1, 5, count)) * dice.pick([1.0, 0.25])
    y, other = np.round(dice.rng.normal(1, 1, (2, count)) * dice.pick([5, 900, 40_000]), dice.pick([0, 2, 3]))
    write = dice.pick([_printed, _printed, _printed, _xvg, _lammps, _openfoam, _json, _netcdf, _hdf5, _vtk, _spice])
    file, keys = write(folder, dice, t, y, other)
    reader = Reader(file, None, keys.pop("columns", {}), {}, None, None, None, None, **keys)
    return reader, t, y


def _printed(folder, dice, t, y, other):
    """A solver's table among its messages, with page headers, a restart, or columns that change."""
    delimiter = dice.pick([" ", " ", ",", ";", "\t"])
    style = dice.pick(["{!r}", "{:.3f}", "{:.9E}", "{:,.3f}" if delimiter != "," else "{!r}"])
    columns = {"t": t.tolist(), "y": y.tolist(), dice.pick(["heat", "y max", "flux, axial"]): other.tolist()}
    names = dice.rng.permutation(list(columns)).tolist()
    mark = dice.pick(["", "", "# "])
    is_fortran = dice.chance(0.3)

    lines = [
        dice.pick(["*** SOLVER 3.1 ***", "2 threads in use", "step size 0.5", ""]) for _ in range(dice.pick([0, 3]))
    ]
    lines.append(mark + joined(names, delimiter))
    if dice.chance(0.2):
        lines.append("-" * 30)
    rows = list(range(len(t)))
    if dice.chance(0.2):
        rows[3:3] = [1, 2]
    for position, row in enumerate(rows):
        if position and dice.chance(0.1):
            names = dice.rng.permutation(names).tolist()
            lines += [dice.pick(["", "Restarting"]), mark + joined(names, delimiter)]
        line = joined([style.format(columns[name][row]) for name in names], delimiter)
        lines.append(line.replace("E", "D") if is_fortran else line)
        if dice.chance(0.1):
            lines.append(dice.pick(["", "warning: step halved", "# checkpoint", "converged in 4 iterations"]))
    lines += dice.pick([[], ["Total time 3.2 s"], ["98.7% CPU use with 1 task and no threads"]])
    (folder / "out.txt").write_text("\n".join(lines) + "\n")
    return "out.txt", {}


def _xvg(folder, dice, t, y, other):
    series = dice.pick([{"y": y, "Pressure": other}, {"Kinetic En.": other, "y": y}])
    lines = ["# made by a tool", '@ title "Energies"', '@ xaxis label "Time (ps)"', "@TYPE xy"]
    lines += [f'@ s{index} legend "{name}"' for index, name in enumerate(series)]
    if dice.chance(0.5):
        lines += [" ".join(map(str, row)) for row in zip(t, *series.values(), strict=True)]
    else:
        for values in series.values():
            lines += [*(f"{time} {value}" for time, value in zip(t, values, strict=True)), "&"]
    (folder / "out.xvg").write_text("\n".join(lines) + "\n")
    return "out.xvg", {}


def _lammps(folder, dice, t, y, other):
    lines = ["LAMMPS (2 Aug 2023)", "  4000 atoms", "  1 by 1 by 1 MPI processor grid"]
    for rows in dice.pick([[slice(None)], [slice(2), slice(1, None)]]):
        lines += ["run 100", "Step PotEng Temp"]
        lines += [f"{time} {energy} {value}" for time, energy, value in zip(t[rows], other[rows], y[rows], strict=True)]
        lines += ["Loop time of 0.5 on 1 procs for 100 steps", "", "99.1% CPU use with 1 MPI tasks", "Pair | 0.4 | 80"]
    (folder / "log.lammps").write_text("\n".join(lines) + "\n")
    return "log.lammps", {"columns": {"t": "Step", "y": "Temp"}}


def _openfoam(folder, dice, t, y, other):
    lines = ["# Probe 0 (0.1 0.2 0)", "# Probe 1 (0.3 0.2 0)", "#  Probe   0   1", "#  Time"]
    lines += [f"  {time}   ({noise} 0 0)   (0 {value} 0)" for time, noise, value in zip(t, other, y, strict=True)]
    (folder / "U").write_text("\n".join(lines) + "\n")
    return "U", {"columns": {"t": 1, "y": 6}}


def _json(folder, dice, t, y, other):
    as_rows = [{"t": time, "y": value} for time, value in zip(t, y, strict=True)]
    (folder / "out.json").write_text(json.dumps(dice.pick([{"t": list(t), "y": list(y), "z": list(other)}, as_rows])))
    return "out.json", {}


def _netcdf(folder, dice, t, y, other):
    import xarray as xr

    data = xr.Dataset({"y": (("depth", "t"), [other, y])}, {"t": t, "depth": [0.5, 1.5]})
    data.transpose(*dice.rng.permutation(["t", "depth"])).to_netcdf(
        folder / "out.nc", engine=dice.pick(["h5netcdf", "scipy"])
    )
    return "out.nc", {"select": {"depth": 1.5}}


def _hdf5(folder, dice, t, y, other):
    import h5py

    group = dice.pick(["", "results/probe/"])
    is_matrix = dice.chance(0.5)
    with h5py.File(folder / "out.h5", "w") as file:
        file[group + "t"] = t
        file[group + "y"] = np.column_stack([other, y]) if is_matrix else y
    return "out.h5", {"columns": {"y": "y:2"} if is_matrix else {}}


def _vtk(folder, dice, t, y, other):
    order = dice.rng.permutation(len(t))
    lines = ["# vtk DataFile Version 3.0", "line", "ASCII", "DATASET POLYDATA", f"POINTS {len(t)} double"]
    lines += [f"{time} 0 0" for time in t[order]]
    lines += [f"POINT_DATA {len(t)}", "SCALARS heat double 1", "LOOKUP_TABLE default", *map(str, y[order])]
    (folder / "out.vtk").write_text("\n".join(lines) + "\n")
    return "out.vtk", {"columns": {"t": "x", "y": "heat"}}


def _spice(folder, dice, t, y, other):
    header = "Title: rc\nDate: today\nPlotname: Transient Analysis\nFlags: real\nNo. Variables: 3\n"
    header += f"No. Points: {len(t)}\nVariables:\n\t0\ttime\ttime\n\t1\tv(in)\tvoltage\n\t2\tv(out)\tvoltage\n"
    table = np.column_stack([t, other, y])
    as_text = "".join(f" {index}\t" + "\n\t".join(map(str, row)) + "\n" for index, row in enumerate(table))
    body = dice.pick([b"Binary:\n" + table.tobytes(), f"Values:\n{as_text}".encode()])
    (folder / "out.raw").write_bytes(header.encode() + body)
    return "out.raw", {"columns": {"t": "time", "y": "v(out)"}}


def read_measurements(folder):
    """Return each measurement's specimen, coordinate and value, as Calibrant reads them."""
    campaign = calibrant.load(folder)
    _, measured = campaign.data.observed[0]
    names = [campaign.data.experiments[index].name for index in measured.experiment]
    return list(zip(names, measured.coordinate.tolist(), measured.values.tolist(), strict=True))


def read_result(folder, reader, t):
    """Return the result's `y` at `t`, as Calibrant reads it."""
    values = read_results([reader], folder, {"y": "curve"}, "t", t, None, {})
    return output_at(values, "y", "t", t)
