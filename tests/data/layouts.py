"""Writers of one table of time, valve and level, in every layout that can be read."""

import gzip
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy.io import savemat

START = pd.Timestamp("2025-01-31 23:58:00")


def moments(table):
    return START + pd.to_timedelta(table.time, "s")


def text(content):
    Path("log").write_text(content, newline="")


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def stamped(form):
    return lambda table: text(csv(table.assign(time=moments(table).dt.strftime(form))))


def long_table(table):
    rows = table.assign(time=moments(table)).melt("time", var_name="Tag", value_name="Value")
    return rows.assign(Quality=192)


def labview(table, with_times=True):
    step = table.time[1] - table.time[0]
    rows = table.assign(time=table.time if with_times else "")
    content = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\n"
    for segment in (rows[:20], rows[20:]):
        content += f"\t\nChannels\t2\t\nY_Unit_Label\tV\tV\t\nDelta_X\t{step}\t{step}\t\n".replace(
            ".", ","
        )
        content += "***End_of_Header***\t\t\t\nX_Value\tvalve\tlevel\tComment\n"
        content += csv(segment, sep="\t", decimal=",", header=False)
    text(content)


def oscilloscope(table):
    head = f"X,valve,level,Start,Increment,\nSequence,Volt,Volt,0,{table.time[1]:e}\n"
    text(head + csv(table.assign(time=range(len(table)), end=""), header=False))


def cycler(table):
    first = {"Record": range(1, len(table) + 1), "Step Time": table.time % (9 * table.time[1])}
    total = (pd.Timestamp(0) + pd.to_timedelta(table.time, "s")).dt.strftime("0d %H:%M:%S.%f")
    last = {
        "valve/A": table.valve,
        "level/V": table.level,
        "Capacity/Ah": table.time / 7,
        "State": "D",
    }
    rows = pd.DataFrame(first | {"Test Time": total} | last)
    text("Cycler export\nNb header lines : 4\nCell:\tA 12\n" + csv(rows, sep="\t"))


def scope_struct(table):
    signals = np.array(
        [(table[name].to_numpy(), name) for name in ("valve", "level")],
        [("values", object), ("label", object)],
    )
    savemat("log", {"Scope": {"time": table.time.to_numpy(), "signals": signals}}, False)


def matlab_73(fill):
    with h5py.File("log", "w", userblock_size=512) as file:
        fill(file)
    with open("log", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def dspace_73(table):
    def fill(file):
        def stored(place, values, kind):
            file.create_dataset(place, data=np.array(values)[None]).attrs["MATLAB_class"] = (
                np.bytes_(kind)
            )
            return file[place].ref

        stored("rec/X/Data", table.time, "double")
        names = ("valve", "level")
        data = [stored(f"#refs#/{name}", table[name], "double") for name in names]
        labels = [stored(f"#refs#/{n}_", np.uint16(list(n.encode())), "char") for n in names]
        for field, references in (("Data", data), ("Name", labels)):
            file.create_dataset(f"rec/Y/{field}", data=[references], dtype=h5py.ref_dtype)
        for group in ("rec", "rec/X", "rec/Y"):
            file[group].attrs["MATLAB_class"] = np.bytes_("struct")

    matlab_73(fill)


def matlab_object(name, kind):
    """A version 5 variable as MATLAB stores a timetable: six integers that point elsewhere."""

    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    def matrix(array_class, *parts):
        return element(14, element(6, struct.pack("<II", array_class, 0)) + b"".join(parts))

    pointer = struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
    inner = matrix(13, element(5, struct.pack("<2i", 6, 1)), element(1, b""), element(6, pointer))
    return matrix(17, *(element(1, word.encode()) for word in (name, "MCOS", kind)), inner)


def hdf5(table):
    with h5py.File("log", "w") as file:
        file["samples"] = table.to_records(index=False)


def tdms(table):
    from nptdms import ChannelObject, TdmsWriter

    details = {"wf_increment": table.time[1], "unit_string": "V"}
    with TdmsWriter("log") as writer:
        for part in (table[:25], table[25:]):
            names = ("valve", "level")
            writer.write_segment(
                [ChannelObject("Rig", n, part[n].to_numpy(), details) for n in names]
            )


def mdf(table):
    from asammdf import MDF, Signal

    with MDF(version="4.10") as file:
        for name in ("valve", "level"):
            file.append(Signal(table[name].to_numpy(), table.time.to_numpy(), name=name))
        file.save("log.mf4", overwrite=True).replace("log")


def excel(table):
    times = moments(table).dt
    rows = pd.DataFrame({"Date": times.normalize(), "Time": times.time}).join(
        table[["valve", "level"]]
    )
    with open("log", "wb") as file:
        rows.to_excel(file, index=False, engine="openpyxl")


def zipped(table):
    with zipfile.ZipFile("log", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "From the rig")
        archive.writestr("logs/run.csv", csv(table))


def indexed(index):
    return lambda table: table[["valve", "level"]].set_index(index(table)).to_parquet("log")


def with_summary(table):
    return csv(table) + "\n" + table.agg(["min", "max"]).iloc[:, 1:].to_csv(header=False) + "End\n"


LAYOUTS = {
    "any name for time": lambda t: text(
        csv(t.rename(columns={"time": "Czas"})[["valve", "level", "Czas"]])
    ),
    "newest first": lambda t: text(csv(t[::-1])),
    "two-digit years": stamped("%d.%m.%y %H:%M:%S,%f"),
    "twelve hours": stamped("%b %d, %Y %I:%M:%S.%f %p"),
    "zone names": stamped("%a %d-%b-%Y %H:%M:%S.%f CET"),
    "offsets": stamped("%Y-%m-%dT%H:%M:%S.%f+05:30"),
    "a colon before the fraction": stamped("%m/%d/%Y %H:%M:%S:%f"),
    "compact": stamped("%Y%m%d_%H%M%S.%f"),
    "minutes and seconds": stamped("%M:%S.%f"),
    "no year": stamped(" %m/%d  %H:%M:%S.%f"),
    "calendar columns": lambda t: text(
        csv(
            t.drop(columns="time").assign(
                Hour=moments(t).dt.hour, Minute=moments(t).dt.minute, Second=t.time % 60
            )
        )
    ),
    "a step in the header": lambda t: text(
        f"Sample rate: {1 / t.time[1]} Hz\n" + csv(t.drop(columns="time"))
    ),
    "a time for each tag": lambda t: text(csv(t.assign(time2=t.time).iloc[:, [0, 1, 3, 2]])),
    "long": lambda t: text(csv(long_table(t))),
    "long Parquet": lambda t: long_table(t).set_index(["time", "Tag"]).to_parquet("log"),
    "footer": lambda t: text(with_summary(t)),
    "restarted logger": lambda t: text(
        "".join(f"Run {i}\n" + csv(p) for i, p in enumerate((t[:20], t[20:])))
    ),
    "R": lambda t: text(
        csv(t.set_axis(t.index.astype(str)), index=True, index_label=False, quoting=2)
    ),
    "like Parquet": lambda t: text(csv(t.assign(PAR1=3).iloc[:, [3, 0, 1, 2]])),
    "LabVIEW": labview,
    "LabVIEW without times": lambda t: labview(t, with_times=False),
    "oscilloscope": oscilloscope,
    "cycler": cycler,
    "Simulink scope": scope_struct,
    "MATLAB with Ts": lambda t: savemat(
        "log",
        {"Ts": t.time[1], "valve": t.valve.to_numpy(), "level": t.level.to_numpy()},
        False,
        do_compression=True,
    ),
    "dSPACE 7.3": dspace_73,
    "HDF5 records": hdf5,
    "TDMS": tdms,
    "MDF4": mdf,
    "Excel": excel,
    "gzip": lambda t: Path("log").write_bytes(gzip.compress(csv(t).encode())),
    "zip": zipped,
    "Parquet durations": indexed(lambda t: pd.to_timedelta(t.time, "s").rename(None)),
    "Parquet periods": indexed(lambda t: moments(t).dt.to_period("ms")),
    "Parquet levels": indexed(lambda t: pd.MultiIndex.from_arrays([["a"] * len(t), moments(t)])),
}
