"""Records, as spreadsheets and loggers save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdmsgfem as cd
from cdmsgfem.data.records import text


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "record.csv"

    def rows(content, column=None):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = cd.Table.read(path, column)
        return table.times.tolist(), table.values.tolist()

    return rows


@given(
    rows=st.dictionaries(st.integers(-99, 99), st.floats(-1e20, 1e20), min_size=1, max_size=6),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["2024 survey, well 7"], ["# Brunnen Süd", "", 'a 2" pipe']]),
    header=st.booleans(),
    quote=st.sampled_from(["", '"']),
)
def test_any_style_gives_the_same_rows(read, rows, style, encoding, newline, title, header, quote):
    (separator, mark), times = style, [k / 4 for k in sorted(rows)]
    values = [rows[k] for k in sorted(rows)]
    cells = [[f"{t:.2f}", repr(v)] for t, v in zip(times, values, strict=True)]
    lines = [
        separator.join(quote + cell.replace(".", mark) + quote for cell in row)
        for row in [["t", "µg/L"]] * header + cells
    ]
    assert read(newline.join(title + lines).encode(encoding)) == (times, values)


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("sep=;\nWell 7;;\n;;\nt;c;\n0;1,5;\n;;\n2;−3;\nEND OF DATA", [0, 2], [1.5, -3]),
        (",t,c\n,0,1\n# cleaned, 3\n,1,2D-1\n\x1a", [0, 1], [1, 0.2]),
        ("Serial,1234\nt,101\n0,1\n", [0], [1]),
        ('t,c\n0,"1,5"\n1,"2,25"', [0, 1], [1.5, 2.25]),
        ('t,c\n0,"1,234.5"\n1,"2,000"', [0, 1], [1234.5, 2000]),
        ("0;1.234,5\n1;1 000", [0, 1], [1234.5, 1000]),
        ("time (d)   c (mg/L)\n  0     1.234\n 10\t2", [0, 10], [1.234, 2]),
        ("2024-02-28,1\n2024-03-01T06:00,2", [0, 2.25], [1, 2]),
        ("date c\n2024-02-28 12:00 1\n2024-02-28 24:00 2", [0, 0.5], [1, 2]),
        ("date;time;c\n12.01.2024;6:00;1\n13.01.2024;18:00;2", [0, 1.5], [1, 2]),
        ("1/12/2024 12:00 AM,1\n1/13/2024 6:00 PM,2", [0, 1.75], [1, 2]),
        ("2024-03-31T00:00+01:00,1\n2024-03-31T13:00+02:00,2", [0, 0.5], [1, 2]),
        ("31-Jan-2024,1\n2024/2/2,2\n2024-03,3", [0, 2, 30], [1, 2, 3]),
    ],
)
def test_what_people_save(read, content, times, values):
    assert read(content) == (times, values)


@pytest.mark.parametrize("column", ["Nitrate", " nitrate", "mg/L", 2, "2", np.int64(2)])
def test_a_column_by_name_or_number(read, column):
    content = "logger,7\nt,level,Nitrate,note\nd,m,mg/L,\n0,,1,dry\n1,5,2\n"
    assert read(content, column) == ([0, 1], [1, 2])


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("t,c\n0,1\n\n1,\n2,3", None, "line 4: the value is missing"),
        ("t,c\n0,NaN\n1,2", None, "line 2: the value is missing"),
        ("t,c\n,1\n1,2", None, "line 2: the time is missing"),
        ("t,c\nstart,1\n1,2", None, "line 2: the time 'start' is not a number"),
        ("ca. 0,1\n1,2", None, "line 1: the time 'ca. 0' is not a number"),
        ("t,c\n0,1\n#DIV/0!,2\n2,3", None, "line 3: the time '#DIV/0!' is not a number"),
        ("t,c\n0,1\n1", None, "line 3: the value is missing"),
        ("t a b\n0 1 2\n1 2", "a", "line 3: a cell is missing"),
        ("t,c\n0,1\n1,<0.01", None, "line 3: the value '<0.01' is not a number"),
        ("t,c\n0,1\n1,1e999", None, "line 3: the value 1e999 is out of range"),
        ("t,c\n0,1\n2,1\n1,1", None, "line 4: the time 1 is out of order"),
        ("t,c\n0,1\n0,2", None, "line 3: the time 0 is out of order"),
        ("t,c\n0,1\n1,2,5", None, "line 3: it has 3 cells"),
        ('t,c,note\n0,1,"open\n1,2,', "c", "line 2: its quotation"),
        ("0;1,5\n1;2.5", None, "line 2: other numbers have the decimal mark ','"),
        ("0;500\n1;1.234", None, "line 2: 1.234 is ambiguous"),
        ("t,c\n01/02/2024,1\n02/02/2024,1", None, "line 2: the date 01/02/2024 is ambiguous"),
        ("t,c\n13/02/24,1", None, "line 2: '13/02/24' is ambiguous"),
        ("t,c\n20240131,1\n20240201,1", None, "line 2: the time 20240131 is ambiguous"),
        ("2024-02-28,1\n2024-02-30,1", None, "line 2: '2024-02-30'"),
        ("2024-02-28T00:00Z,1\n2024-02-29,1", None, "line 2: some dates have a time zone"),
        ("t,a,b\n0,1,2", None, r"several columns .* 1 \('a'\), 2 \('b'\)"),
        ("t,a,b\n0,1,2", "c", "no column 'c'"),
        ("t,a,b\n0,1,2", 0, "no column 0"),
        ("t,a,a\n0,1,2", "a", "several columns are named"),
        ("t,a\n0,1", 1.0, "a name or a whole number"),
        ("", None, "no line"),
        (b"PK\x03\x04\x14", None, "Save it as CSV"),
    ],
)
def test_mistakes_are_named(read, content, column, cause):
    with pytest.raises(cd.InputError, match=cause):
        read(content, column)


@given(st.lists(st.sampled_from([*'0123,;.-:" \t\n\n#e', "2024-01-02", "nan"]), max_size=30))
def test_any_text_is_a_table_or_an_input_error(read, pieces):
    try:
        times, values = read("".join(pieces))
    except cd.InputError as error:
        assert "record.csv" in str(error)
    else:
        assert np.isfinite(values).all() and (np.diff(times) > 0).all()


def test_a_long_file_and_the_limits(read, monkeypatch, tmp_path):
    content = "".join(f"{k};{k},5\n" for k in range(5000))
    assert read(content) == (list(range(5000)), [k + 0.5 for k in range(5000)])
    with pytest.raises(cd.InputError, match="line 5001"):
        read(content + "5000;\n")
    with pytest.raises(cd.InputError, match="No such file"):
        cd.Table.read(tmp_path / "absent.csv")
    monkeypatch.setattr(text, "MOST_LINES", 4999)
    with pytest.raises(cd.InputError, match="limit of 4,999 lines"):
        read(content)
    monkeypatch.setattr(text, "MOST_BYTES", 100)
    with pytest.raises(cd.InputError, match="larger than the limit"):
        read(content)
