import os

import pandas as pd
import pytest

from gpasv_torch import ReliabilityWarning, read_graph

CLEAN = "source,target,weight\n007,NA,1.5\nNA,1e5,2\n1e5,café,0.25\n"
EDGES = [("007", "NA", 1.5), ("NA", "1e5", 2.0), ("1e5", "café", 0.25)]
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "untidy": (
        "Lineage, by us, 2024\n\n" + CLEAN.replace("source", "SOURCE").replace(",", " , ") + ",,\n"
    ).encode(),
    "decomposed": CLEAN.replace("é", "e\u0301").encode(),
    "matrix": ",007,na,1E5,CAFÉ\n007,0,1.5,0,0\nNA,,,2,\n1e5,0,0,0,.25\ncafé,0,0,0,0\n".encode(),
    "json": "[{}]".format(
        ",".join(f'{{"from": "{a}", "to": "{b}", "weight": {w}}}' for a, b, w in EDGES)
    ).encode(),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "graph.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return tmp_path / "graph.csv"

    return write


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variants_give_the_clean_result(file, content):
    assert read_graph(file(content)).edges == EDGES


def test_a_code_page_is_never_guessed_in_silence(file):
    with pytest.warns(ReliabilityWarning, match="line 4.*Windows-1252"):
        assert read_graph(file(CLEAN.encode("cp1252"))).edges == EDGES
    assert read_graph(file("from,to\nа,б\n".encode("cp1251")), encoding="cp1251").players == (
        "а",
        "б",
    )


def test_players_may_be_numbers_or_have_no_edges(file):
    assert read_graph(file("source,target\n2,0\n"), range(3)).edges == [(2, 0, 1.0)]
    assert read_graph(file("source,target\n"), ["a"]).players == ("a",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("from,to\nМосква,b\n".encode("cp1251"), "line 2 is not valid utf-8; give"),
        ("from,to\né,b\n".encode() + b"\xe9,c", "line 3 is not valid utf-8; give"),
        ("source,target,weight\na,b,1\nb,c,high\n", "line 3: 'high'"),
        ("source,target\na,\n", "line 2: column 'target' is empty"),
        ("source,target,weight\na,b,1,5\n", "line 2 has 4 cells"),
        ("source;target;weight\na;b;1.234\n", "'1.234' on line 2 could"),
        ("source;target;weight\na;b;1.5\nb;c;1,5\n", "decimal marks are mixed"),
        ("x,y\n" + "1,2\n" * 5, "fits no graph"),
        (b"\x7fELF\x02\x01\x01\x00\xff", "not valid"),
    ],
)
def test_bad_files_get_the_cause_and_line(file, content, message):
    with pytest.raises(ValueError, match=f"graph.csv: .*{message}"):
        read_graph(file(content))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_parquet(path),
        lambda frame, path: frame.astype({"weight": "float32"}).to_parquet(path),
        lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, engine="openpyxl"),
        lambda frame, path: frame.to_json(path),
        lambda frame, path: frame.to_json(path, orient="records", indent=2),
        lambda frame, path: frame.to_json(path, orient="records", lines=True),
        lambda frame, path: frame.to_csv(path, sep="\t"),
    ],
)
def test_every_format(tmp_path, write):
    pytest.importorskip("openpyxl")
    pytest.importorskip("pyarrow")
    write(pd.DataFrame(EDGES, columns=["source", "target", "weight"]), tmp_path / "graph.xlsx")
    assert read_graph(tmp_path / "graph.xlsx").edges == EDGES


def test_a_file_past_the_size_limit_is_refused_unread(file):
    os.truncate(path := file(CLEAN), 1 << 30)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_graph(path)


@pytest.mark.parametrize(
    ("name", "players"),
    [
        ("battles_2023/human.json", 20),
        ("battles_2023/gpt-4-0125-preview.json", 20),
        ("chatbotarena_20240814.json", 129),
        ("llmfao/crowd-comparisons.csv", 59),
        ("llmfao/gpt4-crowd-comparisons.csv", 59),
        ("food.csv", 5),
    ],
)
def test_real_comparisons_load_as_they_are(data, name, players):
    graph = read_graph(data / "arena" / name, min_count=50 if "2023" in name else 1)
    assert len(graph) == players
    assert len(graph.edges) == 154 if "2023" in name else graph.edges
