"""Writers of the same events in every layout. Each takes a frame with list columns, and gives a path and settings."""

import gzip

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import uproot

HITS = ["hit_pmt", "hit_tdc", "hit_charge_pe"]
RPC = ["rpc_x_m", "rpc_y_m", "rpc_z_m"]
SLOTS = 288
EPOCH_NS = 1_330_000_000 * 10**9


def jagged(column):
    return ak.unflatten(np.concatenate(list(column)), [len(values) for values in column])


def branches(frame):
    return {n: jagged(frame[n]) if frame[n].dtype == object else frame[n].to_numpy() for n in frame}


def to_parquet(frame, folder, **settings):
    frame.to_parquet(folder / "events.parquet")
    return folder / "events.parquet", settings


def to_root(stored, folder, rntuple=False, **settings):
    with uproot.recreate(folder / "events.root") as file:
        if rntuple:
            file.mkrntuple("events", ak.Array(stored).layout.form).extend(ak.Array(stored))
        else:
            file.mktree("events", {name: ak.Array(values).type.content for name, values in stored.items()})
            file["events"].extend(stored)
    return folder / "events.root", settings


def arrays(column, size, stale):
    """Store the lists as a C array that is filled for each event, and is cleared first unless ``stale``."""
    rows = np.zeros((len(column), size), np.concatenate(list(column)).dtype)
    for index, values in enumerate(column):
        rows[index] = rows[index - 1] if stale and index else 0
        rows[index, : len(values)] = values
    return rows


def counted(frame, stale, count_name="nHits"):
    columns = {name: arrays(frame[name], SLOTS, stale) for name in HITS}
    columns |= {name: arrays(frame[name], 4, stale) for name in RPC}
    counts = {count_name: frame["hit_pmt"].map(len).to_numpy(), "n_rpc": frame["rpc_x_m"].map(len).to_numpy()}
    return {"event_id": frame["event_id"].to_numpy(), **counts, **columns}


def slots(frame, silent):
    columns = {name: np.full((len(frame), SLOTS), silent, float) for name in HITS[1:]}
    for row, event in enumerate(frame.itertuples()):
        for name in columns:
            columns[name][row, event.hit_pmt - 1] = getattr(event, name)
    columns["hit_pmt"] = np.tile(np.arange(1, SLOTS + 1), (len(frame), 1))
    return frame.assign(**{name: list(values) for name, values in columns.items()}, nhits=frame["hit_pmt"].map(len))


def hit_rows(frame):
    rows = frame.explode(HITS).astype({"hit_pmt": int, "hit_tdc": int, "hit_charge_pe": float})
    return rows.rename(columns=lambda name: name.removeprefix("hit_")).reset_index(drop=True)


def one_rpc_hit(frame, none=np.nan):
    """Store the RPC hit as plain numbers. Only events with exactly one keep it, which is all that lms uses."""
    return frame.assign(**{n: [float(v[0]) if len(v) == 1 else none for v in frame[n]] for n in RPC})


def nested(frame):
    columns = branches(frame)
    hits = ak.zip({name.removeprefix("hit_"): columns.pop(name) for name in HITS})
    return columns | {"hits": hits}


def nested_parquet(frame, folder):
    table = ak.to_arrow_table(ak.zip(nested(frame), depth_limit=1), extensionarray=False)
    pq.write_table(table, folder / "events.parquet")
    return folder / "events.parquet", {}


def record_of_lists(frame, folder):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    readout = pa.StructArray.from_arrays([table[name].combine_chunks() for name in HITS], ["id", "t", "q"])
    pq.write_table(table.drop_columns(HITS).append_column("readout", readout), folder / "events.parquet")
    return folder / "events.parquet", {
        "columns": dict(zip(HITS, ["readout.id", "readout.t", "readout.q"], strict=True))
    }


def packed_csv(frame, folder):
    (folder / "hits.csv.gz").write_bytes(gzip.compress(hit_rows(one_rpc_hit(frame)).to_csv(index=False).encode()))
    return folder / "hits.csv.gz", {}


def zipped_csv(frame, folder):
    hit_rows(one_rpc_hit(frame)).to_csv(folder / "hits.csv.zip", index=False)
    return folder / "hits.csv.zip", {}


def rows_in_parts(frame, folder):
    rows = hit_rows(frame).assign(true_particle="mu-", true_time_ns=lambda rows: rows["tdc"] * 1.0)
    for first in range(0, len(rows), 333):
        rows[first : first + 333].to_parquet(folder / f"part-{first}.parquet", index=False)
    return folder, {}


def stale_rpc(frame):
    one = one_rpc_hit(frame)
    return one.assign(**one[RPC].ffill().fillna(0), has_rpc=one["rpc_x_m"].notna())


def partitioned(frame, folder):
    for run, part in frame.groupby(np.arange(len(frame)) * 3 // len(frame)):
        (folder / f"all/day={run}/deeper").mkdir(parents=True)
        part.to_parquet(folder / f"all/day={run}/deeper/part.parquet")
    pd.DataFrame({"pmt": [1], "offset_ns": [0]}).to_csv(folder / "all/offsets.csv")
    pd.DataFrame({"event_id": [0], "status": "ok", "theta_deg": 1.0}).to_parquet(folder / "all/day=0/tracks.parquet")
    pd.DataFrame({"pmt": [1], "nz": [0]}).to_parquet(folder / "all/day=0/pmts.parquet")
    return folder / "all", {}


def since_the_epoch(frame):
    """Count the times from the epoch in sixteenths of a ns, so that a TDC count is a whole number of them."""
    times = [EPOCH_NS + i * 10**9 + 25 * (1100 - tdc.astype(np.int64)) for i, tdc in enumerate(frame["hit_tdc"])]
    return frame.drop(columns="hit_tdc").assign(hit_time_ns=times)


def epoch_csv(frame, folder):
    one_rpc_hit(since_the_epoch(frame)).explode(["hit_pmt", "hit_time_ns", "hit_charge_pe"]).astype(
        {"hit_charge_pe": float}
    ).to_csv(folder / "hits.csv", index=False)
    return folder / "hits.csv", {"scales": {"time_ns": 1 / 16}}


LAYOUTS = {
    "a TTree": lambda frame, folder: to_root(branches(frame), folder),
    "arrays padded with zeros": lambda frame, folder: to_root(counted(frame, False), folder),
    "arrays with stale hits": lambda frame, folder: to_root(counted(frame, True), folder),
    "arrays with a named count": lambda frame, folder: to_root(
        counted(frame, True, "fired"), folder, columns={"hit_count": "fired"}
    ),
    "slots with 0": lambda frame, folder: to_parquet(slots(frame, 0), folder),
    "slots with -999": lambda frame, folder: to_parquet(slots(frame, -999), folder),
    "slots with NaN": lambda frame, folder: to_root(branches(slots(frame, np.nan)), folder),
    "slots without ids": lambda frame, folder: to_parquet(slots(frame, -1).drop(columns="hit_pmt"), folder),
    "nested Parquet": nested_parquet,
    "nested TTree": lambda frame, folder: to_root(nested(frame), folder),
    "nested RNTuple": lambda frame, folder: to_root(nested(frame), folder, rntuple=True),
    "a record of lists": record_of_lists,
    "hit rows in Parquet": lambda frame, folder: to_parquet(hit_rows(frame), folder),
    "hit rows in any order": lambda frame, folder: to_parquet(hit_rows(frame).sample(frac=1, random_state=0), folder),
    "hit rows in parts, with more truth": rows_in_parts,
    "a stale RPC hit with a flag": lambda frame, folder: to_parquet(stale_rpc(frame), folder),
    "hit rows in ROOT": lambda frame, folder: to_root(branches(hit_rows(one_rpc_hit(frame))), folder),
    "gzipped CSV": packed_csv,
    "zipped CSV": zipped_csv,
    "a pandas index": lambda frame, folder: to_parquet(frame.set_index("event_id"), folder),
    "a range as the index": lambda frame, folder: to_parquet(
        frame.drop(columns="event_id").set_axis(
            pd.RangeIndex(frame["event_id"].min(), frame["event_id"].max() + 1, name="event_id")
        ),
        folder,
    ),
    "capitals": lambda frame, folder: to_parquet(frame.rename(columns=str.upper), folder),
    "one RPC hit as numbers": lambda frame, folder: to_parquet(one_rpc_hit(frame), folder),
    "partitioned folders": partitioned,
    "times since the epoch": lambda frame, folder: to_parquet(
        since_the_epoch(frame), folder, scales={"hit_time_ns": 1 / 16}
    ),
    "those in CSV": epoch_csv,
}
