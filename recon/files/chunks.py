"""Cut a file's rows into chunks that do not depend on its row groups, baskets or clusters."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa

from recon.base.arrays import Array

CHUNK_ROWS = 1000
# Checking and tracking a chunk takes about 100 bytes for each of its hits.
MOST_CHUNK_HITS = 1_000_000


def _no_hits(table: pa.Table) -> Array:
    return np.zeros(len(table), np.int64)


def chunks_of(
    pieces: Iterable[pa.Table], rows: int, count_hits: Callable[[pa.Table], Array] = _no_hits
) -> Iterator[pa.Table]:
    """Regroup tables of any length into blocks of ``rows`` rows, and yield each block as one or more chunks.

    A block with over MOST_CHUNK_HITS hits is split, but the next block still begins at a multiple of ``rows``. So a
    reader that starts at such a multiple gets the same chunks as one that reads the whole file.
    """
    waiting: list[pa.Table] = []
    rows_left, hits_left = rows, MOST_CHUNK_HITS
    for piece in pieces:
        hits = count_hits(piece)
        while len(piece):
            fitting = int(np.searchsorted(np.cumsum(hits[:rows_left]), hits_left, "right"))
            taken = fitting if waiting else max(fitting, 1)
            waiting.append(piece.slice(0, taken))
            rows_left, hits_left = rows_left - taken, hits_left - int(hits[:taken].sum())
            piece, hits = piece.slice(taken), hits[taken:]
            if len(piece) or rows_left == 0:
                yield _joined(waiting)
                waiting, rows_left, hits_left = [], rows_left or rows, MOST_CHUNK_HITS
    if waiting:
        yield _joined(waiting)


def _joined(tables: list[pa.Table]) -> pa.Table:
    # uproot gives the lists of one branch offsets of 32 or 64 bits, as the number of baskets has it.
    return tables[0] if len(tables) == 1 else pa.concat_tables(tables, promote_options="permissive")
