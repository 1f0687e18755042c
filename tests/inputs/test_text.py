"""Text comes out the same however it was saved."""

import codecs

import pytest

from ehdg_codegen.errors import EhdgWarning, InputError
from ehdg_codegen.inputs.text import read_text

TEXT = "# café\nk = 1.5\n"


def read(tmp_path, data, limit=1000):
    path = tmp_path / "site.toml"
    path.write_bytes(data)
    return read_text(path, limit)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(tmp_path, encoding, mark, newline):
    assert read(tmp_path, (mark + TEXT.replace("\n", newline)).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("data", "text"),
    [(TEXT.encode("cp1252"), TEXT), ("κ ".encode() + b"\x80", "κ €"), (codecs.BOM_UTF8 + b"\xb5m\x1a", "µm")],
)
def test_a_code_page_is_read_with_a_warning(tmp_path, data, text):
    with pytest.warns(EhdgWarning, match="Windows-1252"):
        assert read(tmp_path, data) == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (bytes(range(256)), "binary"),
        (bytes(64), "binary"),
        (TEXT.encode("utf-16")[:-1], "UTF-16"),
        (b"#" * 1001, "limit of 1,000 bytes"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, data, cause):
    with pytest.raises(InputError, match=rf"site\.toml: .*{cause}"):
        read(tmp_path, data)


def test_a_missing_file_suggests_the_nearest(tmp_path):
    (tmp_path / "members.csv").touch()
    with pytest.raises(InputError, match=r"member\.csv: .*Did you mean 'members\.csv'"):
        read_text(tmp_path / "member.csv", 10)
    with pytest.raises(InputError, match="Check the folder"):
        read_text(tmp_path / "data" / "members.csv", 10)


def test_a_folder(tmp_path):
    with pytest.raises(InputError, match="this is a folder"):
        read_text(tmp_path, 10)
