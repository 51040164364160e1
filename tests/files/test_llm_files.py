import json
from pathlib import Path

import pytest

import gpasv_torch as gpasv
from gpasv_torch import ReliabilityWarning
from tests.oracle import close

ALIASES = Path(__file__).parents[2] / "examples" / "arena_aliases.csv"


def write(path, *records, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    lines = (json.dumps(record, ensure_ascii=False) for record in records)
    path.write_text("\r\n".join(lines), encoding)


def answer(key, *turns):
    return {"question_id": key, "model_id": "ignored", "choices": [{"turns": turns}]}


@pytest.fixture
def folder(tmp_path):
    write(
        tmp_path / "question.jsonl",
        {"question_id": 1, "category": "Math", "turns": ["1 + 1?"], "reference": ["two"]},
        {
            "question_id": "007",
            "category": "writing",
            "turns": ["Hi", "Bye"],
            "reference": ["a", "b"],
        },
    )
    write(tmp_path / "reference_answer/solver.jsonl", answer(1, "2"))
    said = answer("007", " é\u2028 ", "{x}\n"), answer("1", "3")
    write(tmp_path / "model_answer/m-1.5.jsonl", *said, encoding="utf-16")
    return tmp_path


@pytest.mark.parametrize(("references", "text"), [("file", "2"), ("field", "two"), ("none", "")])
def test_ones_own_files(folder, references, text):
    questions, answers = gpasv.read_mt_bench(folder, references=references)
    assert [(q.id, q.references) for q in questions] == [(1, (text,)), ("007", ("", ""))]
    assert answers == {"m-1.5": {1: ("3",), "007": (" é\u2028 ", "{x}\n")}}


@pytest.mark.parametrize(
    ("last", "words", "text"), [("4", "more than once", "4"), ("$ERROR$", "no text", "")]
)
def test_repeats_and_failed_calls_warn(folder, last, words, text):
    earlier = [answer(1, "3")] * (last == "4")
    write(folder / "model_answer/n.jsonl", *earlier, answer("007", "a", "b"), answer(1, last))
    with pytest.warns(ReliabilityWarning, match=words):
        assert gpasv.read_mt_bench(folder)[1]["n"][1] == (text,)


@pytest.mark.parametrize(
    ("file", "records", "words"),
    [
        ("model_answer/n.jsonl", [answer(1, "3")], r"n\.jsonl: .* no answer to question '007'"),
        ("model_answer/n.jsonl", [answer(1, "3"), {"question_id": 2}], "line 2: choices"),
        ("model_answer/n.jsonl", [], "is empty"),
        ("question.jsonl", [{"turns": ["a"]}], "no question_id"),
        ("reference_answer/solver.jsonl", [answer(9, "2")], "no reference for question 1"),
    ],
)
def test_faults_are_named(folder, file, records, words):
    write(folder / file, *records)
    with pytest.raises(ValueError, match=words):
        gpasv.read_mt_bench(folder)


def test_the_real_files(data):
    questions, answers = gpasv.read_mt_bench(data / "mt_bench")
    assert (len(questions), len(answers)) == (80, 31)
    assert [q.id for q in questions if all(q.references)] == list(range(101, 131))
    battles = data / "arena/battles_2023/human.json"
    with pytest.warns(
        ReliabilityWarning, match="Unmatched in the Arena: 'oasst-pythia-12b', 'palm-2'"
    ):
        certain = gpasv.read_arena(battles, answers, unmatched="drop")
    assert len(certain) == 16
    assert "rwkv-4-raven-14b" in certain.players
    with pytest.warns(ReliabilityWarning, match="'vicuna-33b-v1.3'.* are left out$"):
        graph = gpasv.read_arena(battles, answers, aliases=ALIASES, unmatched="drop")
    close(
        graph.omega,
        gpasv.read_graph(battles)
        .subgraph(sorted(gpasv.read_graph(battles).players, key=str.lower))
        .omega,
    )


def test_aliases_pool_battles_and_nothing_uncertain_is_matched(tmp_path):
    path = tmp_path / "battles.csv"
    path.write_text(
        "model_a,model_b,winner\ng-old,Big_Cat,g-old\ng-new,Big_Cat,model_a\nbig cat,g-new,tie\n"
        "g-old,g-new,model_b\ng-old,g-old,tie\nv-13b,Big_Cat,model_a\nBig_Cat,g-old,model_a\n"
    )
    models, aliases = ["big-cat", "g", "v-13b-v1.3"], {"g": ["g-old", "g-new"], "absent": "v-13b"}
    with pytest.warns(ReliabilityWarning, match="not surely the same: 'v-13b-v1.3' and 'v-13b'"):
        graph = gpasv.read_arena(path, models, aliases=aliases, min_count=4)
    assert (list(graph.players), list(graph.edges)) == (models, [("g", "big-cat", 0.125)])
    with pytest.raises(ValueError, match="could be any of 'g', 'h'"):
        gpasv.read_arena(path, ["g", "h"], aliases={"g": "g-old", "h": "g-old"})
    with pytest.raises(ValueError, match="none of the models"):
        gpasv.read_arena(path, ["g"])
