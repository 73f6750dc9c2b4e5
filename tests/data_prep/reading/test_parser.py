"""A long file is parsed in pieces. Wherever the cuts fall, it reads as it does whole."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from data_prep import InputError, Network
from data_prep.reading import parser

NAMES = ["a", "NA", "", " b", "é", '"c,d"', '"e\nf,g,1"', '"say ""h"""', "007"]
NUMBERS = ["1", "", "NA", "-2.5", "1e3", '"4"']


@given(
    st.lists(st.tuples(st.sampled_from(NAMES), st.sampled_from(NAMES), st.sampled_from(NUMBERS)), min_size=20),
    st.integers(12, 60),
    st.sampled_from(["", "\n", "\n\n"]),
)
def test_pieces_read_as_the_whole_does(rows, size, ending):
    data = ("from,to,y\n" + "\n".join(map(",".join, rows)) + ending).encode()
    own = parser.Parser(",", 3, [2], ".")
    whole = own.read(data, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parser, "_PIECE_BYTES", size)
        pieces = own.read(data, 1)
    pd.testing.assert_frame_equal(pieces.astype(object), whole.astype(object))


def long_lines():
    i, j = np.nonzero(~np.eye(160, dtype=bool))
    return ["sender,receiver,y", *(f"a{a},a{b},{a + b / 8}" for a, b in zip(i, j, strict=True))]


def test_a_late_piece_may_hold_a_code_for_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(parser, "_PIECE_BYTES", 50_000)
    (tmp_path / "edges.csv").write_text("\n".join([*long_lines()[:-1], "a159,a158,n/a"]))
    frame = Network.from_edges(tmp_path / "edges.csv").to_frame().dropna()
    assert len(frame) == 160 * 159 - 1
    assert (frame["y"] == frame["sender"].str[1:].astype(int) + frame["receiver"].str[1:].astype(int) / 8).all()


def test_a_bad_line_in_a_late_piece_keeps_its_number(tmp_path, monkeypatch):
    monkeypatch.setattr(parser, "_PIECE_BYTES", 50_000)
    lines = long_lines()
    lines[19_999] += ",1,2"
    (tmp_path / "edges.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 20000"):
        Network.from_edges(tmp_path / "edges.csv")
