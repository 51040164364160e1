import pytest

from gpasv_torch import read_preflib

SOC = "# NUMBER VOTERS: 3\n# ALTERNATIVE NAME 1: tea\n# ALTERNATIVE NAME 2: 007\n2: 2,1\n1: 1, 2\n"


def test_counts_are_expanded(tmp_path):
    (tmp_path / "a.soc").write_bytes(SOC.replace("\n", "\r\n").encode("utf-16"))
    orders, names = read_preflib(tmp_path / "a.soc")
    assert (orders.tolist(), names) == ([[1, 0], [1, 0], [0, 1]], ("tea", "007"))


@pytest.mark.parametrize(
    ("last", "message"),
    [("1: 1,1", "line 5 does not rank"), ("1: {1,2}", "line 5.*ties"), ("", "promises 3")],
)
def test_bad_lines_are_named(tmp_path, last, message):
    (tmp_path / "a.soc").write_text(SOC.replace("1: 1, 2", last))
    with pytest.raises(ValueError, match=message):
        read_preflib(tmp_path / "a.soc")


def test_real_files(data):
    shapes = [read_preflib(file)[0].shape for file in sorted(data.glob("preflib/*.soc"))]
    assert shapes == [(9, 14), (30, 11), (42, 15)]
    for kind, reason in (("soi", "leave some"), ("toc", "ties"), ("wmd", "matching")):
        with pytest.raises(ValueError, match=reason):
            read_preflib(next(data.glob(f"preflib/*.{kind}")))
