import pickle
import shutil
from pathlib import Path

import pytest
import torch
from scipy import stats

import gpasv_torch as gpasv
from gpasv_torch.utilities import CachedUtility, from_function
from gpasv_torch.utilities.llm import LLMError, OpenAIServer, Prompts, Question, Sampling
from tests.llm.fake_server import FakeServer, drafts, is_judge
from tests.llm.small_study import ANSWERS, CALLS, DIST, PLAYERS, QUESTIONS, utility
from tests.oracle import all_coalitions, close

EVERYONE = torch.ones(1, 4, dtype=torch.bool)
SKILL = {"a": 2, "b": 5, "c": 3, "d": 7}


def best_skill(body):
    """The aggregate names the best member, and the rating adds the turn and any reference."""
    if not is_judge(body):
        return f"skill={max(SKILL[text[0]] for _, text in drafts(body))}"
    text = body["messages"][-1]["content"]
    return f"[[{int(text.split('skill=')[-1][0]) + text.count('skill=') + ('<solution' in text)}]]"


def test_values_against_a_closed_form(server):
    server.reply = best_skill

    def worth(names):
        return max(SKILL[name] for name in names) + (1.5 + 2.5 + 1) / 3 if names else 0

    result = gpasv.value(DIST, utility(server.url))
    close(result.values, gpasv.value(DIST, from_function(worth, PLAYERS)).values)
    assert (result.method, len(server.bodies)) == ("exact", CALLS)


def test_what_is_sent(server):
    ensemble = utility(server.url, questions=QUESTIONS[1:2])
    worth, said = ensemble(EVERYONE), ensemble.transcripts(PLAYERS)
    close(worth, [said["rating"].mean()])
    first, judged, second, judged_again = server.bodies
    papers = {"max_completion_tokens": 4096, "temperature": 1, "top_p": 0.95, "top_k": 20}
    assert papers.items() <= first.items()
    assert first["chat_template_kwargs"]["enable_thinking"] is False
    assert all(0 <= body["seed"] < 2**63 for body in server.bodies)
    assert second["messages"][1:3] == [
        {"role": "user", "content": "2 + 2?"},
        {"role": "assistant", "content": said["aggregate"][0]},
    ]
    assert [text for _, text in drafts(second)] == [f"{t[:-1]}1" for _, t in drafts(first)]
    wanted = ["2 + 2?", "four", "Doubled?", "eight", *said["aggregate"]]
    shown = [
        [w in body["messages"][-1]["content"] for w in wanted] for body in (judged, judged_again)
    ]
    assert shown == [[1, 1, 0, 0, 1, 0], [1, 0, 1, 1, 1, 1]]


def test_every_order_of_the_candidates_is_as_likely(server):
    utility(server.url, {name: [name] * 240 for name in "abc"}, ["Q"] * 240)(EVERYONE[:, :3])
    orders = ["".join(text for _, text in drafts(body)) for body in server.bodies]
    counts = [orders.count(order) for order in set(orders) - {""}]
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > 1e-3


def test_the_order_of_the_input_is_free_but_the_seed_is_not(server):
    worth = utility(server.url)(all_coalitions(4))
    turned = utility(server.url, dict(reversed(ANSWERS.items())), QUESTIONS[::-1])
    close(turned(all_coalitions(4).flip(1)), worth)
    assert not torch.equal(utility(server.url, seed=1)(all_coalitions(4)), worth)


def test_a_judge_of_its_own(server):
    with FakeServer() as other:
        options = {"judge": OpenAIServer(other.url, api_key_env=None)}
        utility(server.url, judge_sampling=Sampling(temperature=0), **options)(EVERYONE)
    assert [is_judge(body) for body in server.bodies] == [False] * 5
    assert [(is_judge(body), body["temperature"]) for body in other.bodies] == [(True, 0)] * 5


def test_a_cache_needs_no_server_and_refuses_other_settings(server, cache):
    first = gpasv.value(DIST, utility(server.url, cache=cache))
    server.__exit__()
    offline = {"model": "fake", "concurrency": 3}
    for again in (
        pickle.loads(pickle.dumps(utility(server.url, server=offline, cache=cache))),
        CachedUtility(utility(server.url, server=offline), cache),
    ):
        result = gpasv.value(DIST, again)
        assert (result.utility_calls, result.values.tolist()) == (0, first.values.tolist())
    for words, change in {
        "judge: fake": {"server": {"model": "other"}},
        "had prompts": {"prompts": Prompts(judge_system="Be kind.")},
        "had sampling": {"judge_sampling": Sampling(top_k=5)},
        "had seed: 0": {"seed": 1},
        "had questions": {"questions": [*QUESTIONS[:2], Question(3, "Say hello.", "Hello")]},
        "or answers": {"answers": ANSWERS | {"a": ANSWERS["b"]}},
    }.items():
        with pytest.raises(ValueError, match=words):
            utility(server.url, cache=cache, **{"server": offline} | change)


def test_a_cache_that_comes_late_gets_what_was_paid_for(server, cache):
    ensemble = utility(server.url)
    worth = ensemble(EVERYONE)
    assert CachedUtility(ensemble, cache).num_saved == 1
    close(utility(server.url, cache=cache)(EVERYONE), worth)
    assert len(server.bodies) == 10


def test_a_cache_of_format_2_opens(server, cache):
    """A change to the default prompts or settings would make every user's cache refuse them."""
    shutil.copy(Path(__file__).parents[1] / "formats" / "cache-2.sqlite", cache)
    server.reply, ensemble = best_skill, utility(server.url, cache=cache)
    assert ensemble.transcripts(["a", "c"])["rating"].tolist()[:2] == [4, 5]
    close(ensemble(torch.tensor([[1, 0, 1, 0]])), [3 + 5 / 3])
    assert [is_judge(body) for body in server.bodies] == [True]


def test_a_dry_run_counts_calls_and_tokens(server, cache):
    server.reply = lambda body: "[[5]]" if is_judge(body) else drafts(body)[0][1]
    ensemble = utility(server.url, dict(reversed(ANSWERS.items())), cache=cache)
    ensemble(torch.tensor([[1, 1, 0, 0]]))
    server.bodies.clear()
    cost = ensemble.cost(gpasv.value(DIST, ensemble, dry_run=True))
    assert not server.bodies
    gpasv.value(DIST, ensemble)
    assert cost.llm_calls == len(server.bodies) == CALLS - 10
    sent = sum(len(m["content"]) for body in server.bodies for m in body["messages"])
    assert cost.prompt_tokens == pytest.approx(sent / 4, rel=0.005)
    assert cost.most_output_tokens == 4096 * cost.llm_calls


@pytest.mark.parametrize("tokenizes", [True, False])
def test_a_prompt_that_is_too_long_is_caught_before_any_call(server, tokenizes):
    server.context, server.tokenizes = 6000, tokenizes
    answers = {name: ["Fine.", "lengthy " * 500] for name in PLAYERS}
    with pytest.raises(LLMError, match=r"turn 1 of question 1.*context of 6,000"):
        gpasv.value(DIST, utility(server.url, answers, ["One", "Two"]))
    assert not server.bodies
    with pytest.raises(LLMError, match="400: the maximum context length"):
        utility(server.url, {name: own[1:] for name, own in answers.items()}, ["Two"])(EVERYONE)
    assert len(server.bodies) == 1


def test_a_prompt_that_may_become_too_long_warns(server):
    server.context = 6000
    with pytest.warns(UserWarning, match="may not fit"):
        gpasv.value(DIST, utility(server.url))


def test_worker_processes_are_refused(server):
    with pytest.raises(ValueError, match="concurrency in place of n_jobs"):
        gpasv.value(DIST, utility(server.url), n_jobs=2)
