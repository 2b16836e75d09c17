import pytest

from deepadmm.io import limits
from deepadmm.io.text import read_text

TEXT = "Größe: 1e-3\ncafé: 20 °C\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "año;crème;høyde"),
        ("cp1251", "образец;температура воздуха;давление;влажность"),
        ("cp1253", "δείγμα;θερμοκρασία αέρα;πίεση;υγρασία"),
        ("cp1250", "próbka;wysokość drzewa;ciężar właściwy;długość gałęzi"),
        ("cp932", "サンプル;気温の平均;身長と体重"),
    ],
)
def test_code_page_in_doubt_is_named(tmp_path, encoding, header):
    text = header + "\n" + "1,5;2,5;3\n" * 300
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (bytes(range(256)), "not a text file"),
        (TEXT.encode() + b"caf\xe9\n", "line 3 is not UTF-8"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
        (b"x" * 1001, "over the limit"),
    ],
    ids=["binary", "stray byte", "truncated", "large"],
)
def test_refusals(tmp_path, monkeypatch, data, cause):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1000)
    (tmp_path / "notes").write_bytes(data)
    with pytest.raises(ValueError, match=f"notes: .*{cause}"):
        read_text(tmp_path / "notes")
