import numpy as np
import pyarrow as pa
import pytest

from recon.base.arrays import arrow_lists, starts_of


def test_arrow_lists_refuse_offsets_that_would_wrap_around():
    values = np.arange(6)[::2]
    assert arrow_lists(starts_of([2, 0, 1]), values).to_pylist() == [[0, 2], [], [4]]
    with pytest.raises(pa.ArrowInvalid):
        arrow_lists(starts_of([2**32 + 1]), values)
