"""A table gives the clean file's numbers, or an error that says where it is in doubt."""

import numpy as np
import pytest

from ehdg_codegen.errors import InputError
from ehdg_codegen.inputs.table import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, wanted=("a", "b")):
        path = tmp_path / "m.csv"
        path.write_bytes(text.encode())
        return read_table(path, wanted)

    return read


def as_lists(table):
    return {name: values.tolist() for name, values in table.numbers.items()}


@pytest.mark.parametrize("wanted", [(), ("a", "b")])
@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,-2\n0.25,4",
        "\ufeffa,b\r\n1.5,-2\r\n0.25,4\r\n",
        "a;b\n1,5;-2\n0,25;4\n",
        "a\tb\n1,5\t-2\n0,25\t4\n",
        "a,\tb\n1.5,\t-2\n0.25,\t4\n",
        "a    b\n1.5  -2\n 0.25  4 \n",
        "sep=;\na;b\n1.5;-2\n.25;4\n",
        '"a","b"\n"1,5", "-2"\n"0,25","4"\n',
        "Runs for the report\n\n a , b \n1.5, -2\n\n0.25, 4\n,\n",
        "Runs, March; draft 2\na,b\n1.5,-2\n0.25,4\n",
        "Runs\nseed,7\n\na,b\n1.5,-2\n0.25,4\n",
        "Runs;;\na;b;\n1,5;-2;\n0,25;4;\n;;\nSource: the lab;;\n",
        '# a 6" pipe\na,b\n1.5,-2\n# 9,9\n0.25,4\n',
        "# a b\n1.5e+00 -2.0e+00\n2.5e-01 4.0e+00\n",
        "a\u00a0,\u200bb\n\u00a01.5,−2\n0.25,+4\n",
        "ａ,b\n3/2,-2\n1 / 4,0.4D1\n",
        ",a,b\n0,1.5,-2\n1,0.25,4\n",
        "a,b\n[m],[1/s]\n1.5,-2\na,b\n0.25,4\n",
        "| a | b |\n|---|---|\n| 1.5 | -2 |\n| 0.25 | 4 |\n",
        "a;b\n1,500;-2\n0,250;4\n",
    ],
)
def test_the_same_numbers(read, text, wanted):
    table = read(text, wanted)
    assert as_lists(table) == {"a": [1.5, 0.25], "b": [-2, 4]}
    assert not table.labels


def test_labels(read):
    table = read('name,a,note\n"wet, cold",1.5,"two\nlines"\n1_2,2,\nmean,7,x\n')
    assert as_lists(table) == {"a": [1.5, 2, 7]}
    assert table.labels == {"name": ("wet, cold", "1_2", "mean"), "note": ("two\nlines", "", "x")}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a\n1.5\n\n2\n", [1.5, 2]),
        ("Title\na\n1,5\n2,25\n", [1.5, 2.25]),
        ("a\n1.234\n", [1.234]),
        ("a\n1 234,5\n1'000\n", [1234.5, 1000]),
        ("a;c\n1.234;1.000,5\n", [1234]),
        ('a,c\n"1,234","2,000.5"\n', [1234]),
        ("a,c\n1,5\n2,25\n", [1, 2]),
        ("a,c\n1,2\n2,4\n3,6\n", [1, 2, 3]),
    ],
)
def test_single_columns_and_thousands(read, text, values):
    assert as_lists(read(text))["a"] == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "line 1: no rows"),
        ("1,2\n3,4\n", "line 1.*column names"),
        ("a,b\n1.5,\n0.25,4\n", "line 2, column 'b': the cell is empty"),
        ('a\n1\n""\n2\n', "line 3, column 'a': the cell is empty"),
        ("a,b\n1,nan\n2,3\n", "line 2, column 'b': 'nan'"),
        ("a,b\n1,1e999\n", "'1e999' is not a finite"),
        ("a,b\n1,1/0\n", "'1/0'"),
        ("a,b\n1,10²\n", "'10²'"),
        ("a,b\n#N/A,1\n2,3\n", "line 2, column 'a': '#N/A'"),
        ("a,b\nn/a,n/a\n2,3\n", "line 2, column 'a': 'n/a'"),
        ("a,b\n1,2\nlow,high\n2,3\n", "line 3, column 'a': 'low'"),
        ("a,b\nwet,1\ndry,2\n", "line 2, column 'a': 'wet'"),
        ("a\n1.5x\n2\n", "line 2, column 'a': '1.5x'"),
        ("a,c\n1,1\n2,2O\n3,3\n", "line 3, column 'c': '2O'"),
        ("a,b,a\n1,2,3\n", "line 1: two columns are named 'a'"),
        ("a,b\n1,5,2\n0,25,4\n", "line 2.*3 cells.*semicolons"),
        ("a,,b\n1,2,3\n", "column 2, which has no name"),
        ('a,b\n"1,234",2\n', "line 2, column 'a': '1,234' is ambiguous.*1234 or 1,2340"),
        ("a;b\n1.234;2,5\n", "'1.234' is ambiguous"),
        ("a;b;c\n1.200;2,5;0.5\n", "'1.200' is ambiguous"),
        ("name,a\nwet,1\ndry,2\nTotal,3\n", "line 4: 'Total'"),
        ("name,a\nwet,1\ndry,2\nAverage,1.5\n", "line 4: 'Average'"),
        ("name,a\nwet,1\ndry,2\n,3\n", "line 4.*totals"),
        ("name,a\nwet,1\nvery dry,\n", "line 3, column 'a'"),
        ("name,a\nwet,1\n#2,3\n", "line 3: '#2'"),
        ('a,name\n1,"wet\n2,dry\n', "line 2: a quote"),
    ],
)
def test_doubt_is_an_error(read, text, message):
    with pytest.raises(InputError, match=rf"m\.csv: .*{message}"):
        read(text)


def test_a_long_table_keeps_every_digit(read):
    values = np.random.default_rng(0).normal(size=(5000, 2))
    table = read("a;b\n" + "".join(f"{a!r};{b!r}\n".replace(".", ",") for a, b in values.tolist()))
    assert np.array_equal(np.column_stack(list(table.numbers.values())), values)
