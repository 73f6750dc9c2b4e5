"""What the reader does with doubtful files. The ordinary forms are tested through the command line."""

import gzip
import zipfile

import pandas as pd
import pytest

from data_prep import InputError, Network, build_design
from data_prep.errors import GuessedEncodingWarning
from data_prep.reading.table import FileOptions
from data_prep.reading.tables import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, "the table", ["id"], FileOptions(**options))

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id;x\na;1.234,5\nb;2\n", [1234.5, 2]),
        ('id,x\na,"1,234.5"\nb,2\n', [1234.5, 2]),
        ('id,x\na,"1,234"\nb,2\n', [1234, 2]),
        ('id,x\na,"1,25"\nb,2\n', [1.25, 2]),
        ("id,x\na,1.234\nb,2\n", [1.234, 2]),
        ("id;x\na;1 234 567\nb;−2,5\n", [1234567, -2.5]),
        ("id;x;z\na;1.234;0,5\nb;2;1\n", [1234, 2]),
        ("id;x\na;1'234.5\nb;1E-2\n", [1234.5, 0.01]),
        ("id,x\na,TRUE\nb,false\n", [1, 0]),
        ("sep=;\nid;x\na;1\nb;2\n", [1, 2]),
        ('"id" "x"\n"1" "a" 1\n"2" "b" 2\n', [1, 2]),
    ],
)
def test_numbers(read, text, expected):
    assert read(text).frame["x"].tolist() == expected


def test_an_ambiguous_mark_names_the_option_that_settles_it(read):
    text = "id;x\na;1.234\nb;5.678\n"
    assert "decimal=" in read(text).doubts["x"]
    assert read(text, decimal=",").frame["x"].tolist() == [1234, 5678]
    assert read(text, decimal=".").frame["x"].tolist() == [1.234, 5.678]


def test_ids_stay_text(read):
    assert read("id,x\nNA,NA\n007,1\nNAN,2\n7,3\n").frame["id"].tolist() == ["NA", "007", "NAN", "7"]


def test_a_typo_among_numbers_is_an_error_and_not_a_factor(tmp_path):
    rows = [f"{i},{j},{i + j},{'1O' if (i, j) == (2, 1) else i * j}" for i in range(4) for j in range(4) if i != j]
    (tmp_path / "edges.csv").write_text("\n".join(["sender,receiver,y,x", *rows]))
    with pytest.raises(InputError, match=r"'x'.*'1O' on line 9"):
        build_design("y ~ x", Network.from_edges(tmp_path / "edges.csv"))


@pytest.mark.parametrize(("page", "name"), [("cp1252", "Côte"), ("cp1251", "Москва Новосибирск Екатеринбург")])
def test_a_guessed_code_page_is_reported(read, page, name):
    content = f"id,x\n{name},1\n".encode(page)
    table = read(content)
    assert table.frame["id"].tolist() == [name]
    assert table.notes[0].category is GuessedEncodingWarning and "encoding=" in table.notes[0].message


def test_a_named_code_page_is_used(read):
    assert read("id,x\nŁódź,1\n".encode("cp1250"), encoding="cp1250").frame["id"].tolist() == ["Łódź"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (gzip.compress(b"id,x\na,1\n" * 50)[:-12], "cut short"),
        (b"PAR1 and no more", "cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table|not cp"),
        (b"id,x,x\na,1,2\n", "'x' is in .* twice"),
        (b"id,x\na,1\nb,2,3\nc,4\n", "Line 3 .* more cells"),
        (b'id,x\na,"1\nb,2\n', "not a regular table"),
    ],
    ids=range(7),
)
def test_damaged_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_several_sheets_or_members_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"note": ["About these data"]}).to_excel(writer, sheet_name="About", index=False)
        for year in (2019, 2020):
            pd.DataFrame({"id": ["a"], "x": [year]}).to_excel(writer, sheet_name=str(year), index=False)
    with pytest.raises(InputError, match=r"'2019', '2020'.*sheet="):
        read_table(tmp_path / "book.xlsx", "", ["id"], FileOptions())
    for sheet in ("2020", 2020):
        assert read_table(tmp_path / "book.xlsx", "", ["id"], FileOptions(sheet=sheet)).frame["x"].tolist() == [2020]

    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "id\n1")
        archive.writestr("b.csv", "id\n1")
    with pytest.raises(InputError, match="holds 2 files"):
        read_table(tmp_path / "two.zip", "", ["id"], FileOptions())
