import pytest

from dcesh_ray import SourceError
from dcesh_ray._files import MAX_BYTES, read_text

TEXT = 'let größe = "λ" in\n\tgröße\n'


def read(tmp_path, data):
    path = tmp_path / "p.dcesh"
    path.write_bytes(data)
    return read_text(path, SourceError)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, mark, line_end):
    assert read(tmp_path, (mark + TEXT.replace("\n", line_end)).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (b"", ": the file is empty"),
        (b"\xef\xbb\xbf \r\n", ": the file is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", ": this is a binary file, not text"),
        (b"\0" * 64, ": this is a binary file, not text"),
        ('1;\r\n"größe"'.encode("cp1252"), ":2:4: byte 0xF6 is not valid UTF-8"),
        ("12".encode("utf-16")[:-1], ":1:2: byte 0x32 is not valid UTF-16"),
        (b" " * (MAX_BYTES + 1), ": the file is larger than the limit of 16 MiB"),
    ],
    ids=["empty", "blank", "image", "zeros", "code page", "cut short", "huge"],
)
def test_what_is_not_text_gets_one_line(tmp_path, data, says):
    with pytest.raises(SourceError) as caught:
        read(tmp_path, data)
    assert str(caught.value).startswith(f"{tmp_path / 'p.dcesh'}{says}")
    assert "\n" not in str(caught.value)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "demo.dcesh").touch()
    with pytest.raises(SourceError, match=r"no such file; did you mean `demo\.dcesh`"):
        read_text(tmp_path / "demo.dcsh", SourceError)


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(SourceError, match="is a folder"):
        read_text(tmp_path, SourceError)


def test_an_endless_file_is_refused():
    with pytest.raises(SourceError, match="larger than the limit"):
        read_text("/dev/zero", SourceError)
