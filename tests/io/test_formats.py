import codecs
import datetime as dt
import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from hawkax import HawkaxWarning, InputError
from hawkax.io.files import read_table

CLEAN = "time,place,mag\n0.5,Zürich,3\n1.25,Nice,4.5\n1200,Nice,2\n"
TIMES = [0.5, 1.25, 1200]


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def column(table, name):
    return table.numbers(table.find(name, "option")).tolist()


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 1, row)
    return buffer.getvalue()


def parquet(**columns):
    buffer = io.BytesIO()
    pl.DataFrame(columns).write_parquet(buffer)
    return buffer.getvalue()


ROWS = [["time", "place", "mag"], [0.5, "Zürich", 3], [1.25, "Nice", 4.5], [1200, "Nice", 2]]
SAME_TABLE = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "title": "Quakes, 2013\nExported,2024-01-31\n\n" + CLEAN,
    "padded title": "Quakes,,\n,,\n" + CLEAN,
    "comments": '# a "note, here\n' + CLEAN.replace("1200", "# one, two, three\n#more\n1200"),
    "commented header": "# " + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "case and spaces": CLEAN.replace("time", " TIME").replace("mag", "Mag").replace(",", " , "),
    "quotes after spaces": CLEAN.replace("Nice", ' "Nice" '),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas below the header": CLEAN.replace("\n", ",\n").replace("mag,", "mag"),
    "excel": workbook(Data=ROWS),
    "excel with notes": workbook(Notes=[["Read me"]], Data=[[], ["Quakes"], [], *ROWS], Empty=[]),
    "parquet": parquet(
        **{name: [row[k] for row in ROWS[1:]] for k, name in enumerate(ROWS[0][:2])},
        mag=[3.0, 4.5, 2.0],
    ),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_clean_table(read, form):
    table = read(SAME_TABLE[form])
    assert [name.lower() for name in table.names] == ["time", "place", "mag"]
    assert column(table, "time") == TIMES
    assert column(table, "mag") == [3, 4.5, 2]
    assert table.text("place").to_list() == ["Zürich", "Nice", "Nice"]


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1.25\n1200\n",
        "0,5\n1,25\n1200\n",
        "0.5\n1.25\n1 200\n",
        "0.5 1.25  1200",
        "0.5,1.25,1200\n",
        "# times\n0.5, 1.25, 1200,\n",
        "0,5; 1,25; 1200",
        "0,5 1,25 1200",
        "[0.5, 1.25, 1.2e3]",
        "time\n0,5\n1,25\n1200,0\n",
        "Times, in seconds\n0.5\n1.25\n1200\n",
        "My quakes\n\ntime\n0.5\n1.25\n1200\n",
    ],
)
def test_a_bare_list(read, text):
    table = read(text, expected=["time"])
    assert [table.numbers(name).tolist() for name in table.names] == [TIMES]


def test_one_line_of_integers_is_not_one_number_with_thousands(read):
    assert column(read("1,200,300"), "column 1") == [1, 200, 300]


def test_a_headerless_comma_could_be_either(read):
    with pytest.raises(InputError, match="--decimal"):
        read("1,5\n2,25\n")
    assert column(read("1,5\n2,25\n", decimal=","), "column 1") == [1.5, 2.25]
    assert column(read("1,5\n2,25\n", decimal="."), "column 2") == [5, 25]


def test_quoted_cells_keep_their_commas_and_lines_are_counted_through_them(read):
    table = read('Title\n\nx,note\n1,"a, ""b""\n\n# c"\n2,5" pipe\n\nbad,d;e\n')
    assert table.text("note").to_list() == ['a, "b"\n\n# c', '5" pipe', "d;e"]
    with pytest.raises(InputError, match="line 9, column 'x': 'bad' is not a finite number"):
        table.numbers("x")


def test_a_hashtag_is_not_a_comment(read):
    assert column(read("tag,x\n#one,1\n#two,2\n"), "x") == [1, 2]
    assert column(read("one,1\n#two,2\n"), "column 2") == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n3\n4,5\n", "line 3: the row has 1 of 2 cells"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3: the row has 3 of 2 cells"),
        ("x,y\n1,2,3\n4,5,6\n", "line 2: the row has 3 of 2 cells"),
        ('x,y\n1,"a\n2,b\n', "line 2: a quote is opened"),
        ("x,y\n1,2\n,3\n", "line 3, column 'x': the cell is blank"),
        ("x,y\nabc,d\n1,e\n2,f\n", "line 2, column 'x': 'abc'"),
        ("x\nabc\n1\n2\n", "line 2, column 'x': 'abc'"),
        ('x\n1\n""\n2\n', "line 3, column 'x': the cell is blank"),
        ("x\n1\n#N/A\n2\n", "line 3, column 'x': '#N/A'"),
        ("x\n1\ninf\n", "line 3, column 'x': 'inf'"),
        ("1\n2\nabc\n4\n", "line 3, .*'abc'"),
        ("1.2x\n2\n3\n", "line 1, .*'1.2x'"),
        ("#DIV/0!\n2\n3\n", "line 1, .*'#DIV/0!'"),
        ("NaN\n2\n3\n", "line 1, .*'NaN'"),
        ("1 2 x 4", "line 1, .*'x'"),
        ("x;y\n1,5;a\n2.5;b\n3,5;c\n", "line 3, .*'2.5'.*--decimal"),
        (workbook(Data=[[], ["x"], [1], [], ["oops"]]), "row 5, column 'x': 'oops'"),
        (parquet(x=[1.0, None]), "row 2, column 'x': the cell is blank"),
        (parquet(x=[[1.0]]), "not one value a row"),
        ("", "is empty"),
        (" \n# nothing\n", "is empty"),
        ("x,y\n", "no rows of data"),
        (bytes(range(256)), "not a text, Parquet or Excel file"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (parquet(x=[1])[:-9], "damaged Parquet"),
        (workbook(Data=ROWS)[:-99], "damaged"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_fault_is_named_on_one_line(read, content, message):
    def first_column():
        table = read(content)
        return table.numbers(table.names[0])

    with pytest.raises(InputError, match=message) as caught:
        first_column()
    assert "\n" not in str(caught.value)


def test_a_header_that_may_be_a_mistyped_value_is_announced(read):
    with pytest.warns(HawkaxWarning, match="line 1: 'about 3' is taken as the column's name"):
        read("about 3\n4\n5\n")


def test_paths(read, tmp_path):
    read("x\n1\n", name="a1.csv")
    assert column(read("x\n2\n", name="a[1].csv"), "x") == [2]
    assert column(read(parquet(x=[3]), name="a[1].parquet"), "x") == [3]
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "missing.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("x,y\n1.234,a\n", None, [1.234]),
        ("x;y\n1,234;a\n", None, [1.234]),
        ("x;y\n1.234;0,5\n", None, [1234]),
        ("x;y\n1.234;0.5\n", None, [1.234]),
        ("x;y\n1.234;a\n1.234,5;b\n", None, [1234, 1234.5]),
        ("x;y\n1.234;a\n", ",", [1234]),
        ('x,y\n"1,234",a\n', ".", [1234]),
        ("x,y\n\u22122.5,a\n1'000,b\n", None, [-2.5, 1000]),
    ],
)
def test_the_decimal_mark(read, text, decimal, expected):
    assert column(read(text, decimal=decimal), "x") == expected


@pytest.mark.parametrize("text", ["x;y\n1.234;a\n", 'x,y\n"1,234",a\n', "x\n1,234\n"])
def test_an_ambiguous_number_names_the_option(read, text):
    with pytest.raises(InputError, match=r"line 2.*decimal= \(--decimal\)"):
        column(read(text), "x")


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Москва и область", "cp1251"), ("東京都の地震です", "cp932"), ("Besançon", "cp1252")],
)
def test_labels_from_a_guessed_code_page_are_announced(read, label, encoding):
    data = f"x,place\n1,{label}\n".encode(encoding)
    with pytest.warns(HawkaxWarning, match="--encoding"):
        assert read(data).categories("place")[0].tolist() == [label]
    assert read(data, encoding=encoding).categories("place")[0].tolist() == [label]


def test_a_stray_byte_does_not_spoil_the_rest_of_a_utf8_file(read):
    data = "x,place\n1,Мурманск\n".encode() + "2,Zürich\n".encode("cp1252")
    assert read(data).text("place").to_list() == ["Мурманск", "Zürich"]


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "nope"},
        {"encoding": "ascii"},
        {"decimal": ";"},
        {"date_order": "x"},
        {"sheet": "a"},
    ],
)
def test_a_bad_option_is_named(read, options):
    (name,) = options
    with pytest.raises(InputError, match=f"--{name.replace('_', '-')}"):
        read(CLEAN, **options)


def test_a_repeated_name_is_not_resolved_silently(read):
    with pytest.raises(InputError, match="several columns"):
        column(read("x,x\n1,2\n"), "x")


def test_several_sheets_need_a_choice(read):
    book = workbook(First=[["x"], [1]], Second=[["x"], [2]])
    with pytest.raises(InputError, match=r"sheet= \(--sheet\): First, Second"):
        read(book)
    assert column(read(book, sheet="second"), "x") == column(read(book, sheet=1), "x") == [2]


@pytest.mark.parametrize("decimal", [None, ","])
def test_excel_numbers_keep_their_digits(read, decimal):
    values = [0.123456789012345, 1.5e-12, 1.234, 1600000000.123456]
    book = workbook(Data=[["x"], *([value] for value in values)])
    assert column(read(book, decimal=decimal), "x") == values


def test_excel_dates_and_times_of_day(read):
    moment = dt.datetime(2020, 1, 2, 3, 4, 5, 678_000)
    table = read(workbook(Data=[["at", "day", "clock"], [moment, moment.date(), moment.time()]]))
    assert table.times("at").tolist() == table.times("day", "clock").tolist() == [moment]


def test_parquet_dates_are_converted_to_utc(read):
    stamps = np.array(["2020-06-01T12:00:00.000000001"], "datetime64[ns]")
    zoned = pl.Series(stamps).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    table = read(parquet(at=zoned, day=[dt.date(1600, 1, 2)], clock=[dt.time(3, 4, 5, 6)]))
    np.testing.assert_array_equal(table.times("at"), stamps)
    assert table.times("day", "clock").tolist() == [dt.datetime(1600, 1, 2, 3, 4, 5, 6)]


PIECES = [*',;\t|"#\n\n\n\r -.:', "time", "1", "23", "1,234", "2020-01-02", "sep=", "é", "\0"]
JUNK = st.one_of(
    st.binary(max_size=60),
    st.lists(st.sampled_from(PIECES), max_size=25).map(lambda pieces: "".join(pieces).encode()),
    st.tuples(
        st.sampled_from([b"PAR1", b"PK\x03\x04", codecs.BOM_UTF16_LE, codecs.BOM_UTF8, b"x,y\n"]),
        st.binary(max_size=30),
    ).map(b"".join),
)


@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(data=JUNK)
def test_malformed_bytes_give_only_input_errors(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "junk.csv"
    path.write_bytes(data)
    try:
        table = read_table(path)
        lengths = {len(table.times(name)) for name in table.names}
    except InputError:
        return
    assert lengths == {len(table)}
