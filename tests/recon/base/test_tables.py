import bz2
import gzip
import lzma

import pytest

from recon.base.errors import InputError
from recon.base.tables import read_table

CLEAN = "pmt,offset_ns\n1,-1.5\n2,2.25\n"
AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": b"sep=;\npmt;offset_ns\n1;-1,5\n2;2,25\n",
    "quoted decimal commas": b'"pmt","offset_ns"\n"1","-1,5"\n"2","2,25"\n',
    "tabs": CLEAN.replace(",", "\t").encode(),
    "aligned spaces": b" pmt   offset_ns\n   1   -1.5\n   2    2.25\n",
    "header case and column order": b"Offset (ns), PMT\n-1.5, 1\n2.25, 2\n",
    "title and blanks": "F\xfcr EH1\n# pmt offset_ns\n\npmt,offset_ns\n1,-1.5\n,\n# a\n2,2.25\n\n".encode("cp1252"),
    "numpy": b"# pmt offset_ns\n1.0e+00 -1.5e+00\n2.0e+00 2.25e+00\n",
    "index column": b",pmt,offset_ns\n0,1,-1.5\n1,2,2.25\n",
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "a list over two lines": b'pmt,hits,offset_ns\n1,"[1 2\n 3]",-1.5\n2,5" tube,2.25\n',
    "two files joined": b"pmt,offset_ns\n1,-1.5\npmt,offset_ns\n2,2.25",
}


def read(tmp_path, content):
    (tmp_path / "table.csv").write_bytes(content)
    rows = read_table(tmp_path / "table.csv", ["pmt", "offset_ns"])
    return rows.integers("pmt").tolist(), rows.numbers("offset_ns").tolist()


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_a_table_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == ([1, 2], [-1.5, 2.25])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no header"),
        (b"pmt,offset_ns\n", "no rows"),
        (b"pmt,ofset_ns\n1,2\n", "no column offset_ns .is it 'ofset_ns'"),
        (b"pmt,offset_ns\n1,-1,5\n", "line 2: 3 cells"),
        (b"pmt,offset_ns\n1,0\n2\n", "line 3"),
        (b"pmt,offset_ns\n1,late\n", "line 2: offset_ns is 'late'"),
        (b"pmt,offset_ns\n1.5,0\n", "whole number"),
        (b"pmt;offset_ns\n1;1,234\n2;0.5\n", "one decimal mark"),
        (b"pmt,offset_ns\n#REF!,0\n", "pmt is '#REF!'"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"x" * 200_000, "is this a table"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated or damaged gzip"),
        (gzip.compress(b"0" * 30_000_000), "larger than the limit"),
        (b"\x89HDF\r\n", "is an HDF5 file"),
    ],
    ids=range(14),
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
