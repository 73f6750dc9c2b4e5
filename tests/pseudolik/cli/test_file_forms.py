"""Every form of each table, through the command line, gives the fit that the frames give."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli_support import cli

IDS = ["NA", "NAN", "007", "7", "São Tomé", "Zürich", "null", "1e5", "Bonaire, Saba"]
FORMULA = "flow ~ log(gdp_sender) + gdp_receiver + distance"


def make_tables():
    rng = np.random.default_rng(0)
    dyads = pd.DataFrame([(i, j) for i in IDS for j in IDS if i != j], columns=["origin", "dest"])
    edges = dyads.assign(flow=rng.uniform(1, 3e6, len(dyads)).round(2)).sample(frac=0.6, random_state=0)
    actors = pd.DataFrame({"code": IDS, "gdp": rng.uniform(500, 9000, len(IDS)).round(2)})
    return {"edges": edges, "actors": actors, "dyads": dyads.assign(distance=rng.uniform(1, 2e4, len(dyads)).round(2))}


TABLES = make_tables()


def least_squares():
    gdp = TABLES["actors"].set_index("code")["gdp"]
    rows = TABLES["dyads"].merge(TABLES["edges"], how="left")
    x = [np.ones(len(rows)), np.log(rows["origin"].map(gdp)), rows["dest"].map(gdp), rows["distance"]]
    return np.linalg.lstsq(np.column_stack(x), rows["flow"].fillna(0))[0]


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def binary(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(frame):
    def write(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr("table.csv", text(frame))

    return binary(write)


def grouped(frame, thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return frame.map(lambda value: f"{value:,.2f}".translate(marks) if isinstance(value, float) else value)


def titled_workbook(frame):
    def write(stream):
        with pd.ExcelWriter(stream, engine="openpyxl") as writer:
            frame.to_excel(writer, index=False, startrow=2, startcol=1)
            writer.book.active["A1"] = "Table 3. Flows, 2016"

    return binary(write)


FORMS = {
    "clean.csv": text,
    "tabs.tsv": lambda f: text(f, sep="\t"),
    "bars.txt": lambda f: text(f, sep="|"),
    "gzip.csv.gz": lambda f: gzip.compress(text(f).encode()),
    "bzip.tsv.bz2": lambda f: bz2.compress(text(f, sep="\t").encode()),
    "xz.csv.xz": lambda f: lzma.compress(text(f).encode()),
    "zip.zip": zipped,
    "excel.xlsx": lambda f: binary(lambda stream: f.to_excel(stream, index=False)),
    "excel with a title.xlsx": titled_workbook,
    "parquet.parquet": lambda f: binary(f.to_parquet),
    "stata.dta": lambda f: binary(lambda stream: f.to_stata(stream, write_index=False, version=118)),
    "old stata.dta": lambda f: binary(lambda stream: f.to_stata(stream, write_index=False, version=114)),
    "byte-order mark.csv": lambda f: text(f).encode("utf-8-sig"),
    "utf-16.txt": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked.csv": lambda f: text(f).encode("utf-16-le"),
    "windows.csv": lambda f: text(f, lineterminator="\r\n").encode("cp1252"),
    "decimal commas.csv": lambda f: text(f, sep=";", decimal=","),
    "declared delimiter.csv": lambda f: "sep=;\n" + text(f, sep=";"),
    "thousands.csv": lambda f: text(grouped(f, ",", ".")),
    "german thousands.csv": lambda f: text(grouped(f, ".", ","), sep=";"),
    "french thousands.csv": lambda f: text(grouped(f, "\u202f", ","), sep=";"),
    "title.csv": lambda f: "Flows, as reported\nSource: own\n\n" + text(f),
    "blank rows.csv": lambda f: "\n" + text(f).replace("\n", "\n\n", 3) + ",\n\n",
    "stray spaces.csv": lambda f: text(f.map(lambda value: f" {value} ").rename(columns=" {} ".format)),
    "no-break spaces.csv": lambda f: text(f).replace(" ", "\u00a0"),
    "capitals.csv": lambda f: text(f.rename(columns=str.upper)),
    "quoted.csv": lambda f: text(f, quoting=1),
    "row numbers.csv": lambda f: f.to_csv(),
}


def write(folder, name, form, frame):
    content, path = FORMS[form](frame), folder / f"{name} {form}"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("form", FORMS)
def test_long_tables(tmp_path, table, form):
    edges, actors, dyads = (write(tmp_path, n, form if n == table else "clean.csv", f) for n, f in TABLES.items())
    data = ["--sender", "origin", "--receiver", "dest", "--actor-id", "code", "--absent", "zero"]
    found = cli(
        "fit", edges, "--actors", actors, "--dyads", dyads, *data, "--formula", FORMULA, "--model", "ols", "--json"
    ).json
    assert set(found["blocks"]) == set(IDS)
    assert_allclose(list(found["params"].values()), least_squares(), rtol=1e-8)


@pytest.mark.parametrize("form", [form for form in FORMS if not form.startswith(("stata", "old", "capitals", "row"))])
def test_square_matrices(tmp_path, form):
    def square(name, column):
        """Rows and columns each in an order of their own."""
        wide = TABLES[name].pivot(index="origin", columns="dest", values=column).fillna(0.0)
        wide = wide.sample(frac=1, random_state=len(column)).sample(frac=1, axis=1, random_state=1)
        return ["--matrix", f"{column}={write(tmp_path, name, form, wide.reset_index())}"]

    actors = write(tmp_path, "actors", "clean.csv", TABLES["actors"])
    matrices = [*square("edges", "flow"), *square("dyads", "distance")]
    found = cli("fit", *matrices, "--actors", actors, "--formula", FORMULA, "--model", "ols", "--json").json
    assert_allclose(list(found["params"].values()), least_squares(), rtol=1e-8)
