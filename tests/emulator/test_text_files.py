import codecs
import gzip
import tomllib
from pathlib import Path

import msgspec
import pytest

from nestraid import UsageError, tomlfile
from nestraid.textfile import read_text

TEXT = '# Größe\nname = "a"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_each_encoding_and_line_end_gives_the_same_text(encoding, tmp_path):
    for saved in (TEXT, TEXT.replace("\n", "\r\n"), TEXT.replace("\n", "\r"), TEXT + "\x1a"):
        (tmp_path / "f").write_bytes(saved.encode(encoding))
        assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (codecs.BOM_UTF8 + b"\r\r" + TEXT.encode("cp1252"), "line 3 is not UTF-8"),
        (gzip.compress(b"a = 1", mtime=0), "compressed"),
        (b"PK\3\4", "workbook"),
        (b"a\0\0\0\0\0b", "not a text file"),
        (b"a = " + b"[" * 5000 + b"]" * 5000, "nested 16 deep"),
        (b"a = " + b"{b = " * 5000, "nested 16 deep"),
        (b"a." * 5000 + b"a = 1", "nested 16 deep"),
        (b"[" + b'"a" . ' * 5000 + b"a]", "nested 16 deep"),
        (b'a = ["""x"""", ' + b"[" * 5000, "nested 16 deep"),
        (b"a = " + b"9" * 5000, "200 characters"),
        (b"a = [" + b"1," * 200_000 + b"]", "100,000 keys and values"),
        (b"a = 64M\n", "in quotes"),
        (b"a = True", "small letters"),
        ("a = \u201cb\u201d".encode(), "straight quotes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(content, cause, tmp_path):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(UsageError, match=cause):
        tomlfile.read(tmp_path / "f", "test", 1)


def test_brackets_and_dots_in_strings_and_comments_are_not_nesting(tmp_path):
    deep = "[{." * 40
    text = f'a = "\\"{deep}" # {deep}\nb = \'{deep}\'\nc = """\n"{deep}"""\nd = [{"0.5, " * 40}]'
    (tmp_path / "f").write_text(text)
    assert tomlfile.read(tmp_path / "f", "test", 1) == tomllib.loads(text)


def test_a_huge_or_endless_file_is_refused_unread(tmp_path):
    with (tmp_path / "f").open("wb") as file:
        file.truncate(20 * 10**9)
    for path in (tmp_path / "f", Path("/dev/zero")):
        with pytest.raises(UsageError, match="may hold 1 MiB"):
            read_text(path)


def test_a_wrong_type_is_named_in_plain_words():
    class Table(msgspec.Struct):
        names: list[str]

    with pytest.raises(UsageError, match="names: expected a list in square brackets, but found text in quotes"):
        tomlfile.convert({"names": "a"}, Table)
    with pytest.raises(UsageError, match="the key `names` is missing"):
        tomlfile.convert({}, Table)
