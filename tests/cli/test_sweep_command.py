import json

from gpasv_torch import load

SWEEP = "sweep train.csv --target target --graph edges.csv --players players.csv --format json"


def test_a_sweep_is_planned_paid_once_and_saved(gpasv, wine):
    plan = json.loads(gpasv(f"{SWEEP} --cache run.db --dry-run").out)
    first = json.loads(gpasv(f"{SWEEP} --cache run.db --jobs 2 --save out.gpasv").out)
    again = json.loads(gpasv(f"{SWEEP} --cache run.db --beta 0,1 inf --alpha 0 --budget 16").out)
    assert (plan["utility_calls"], first["utility_calls"], again["utility_calls"]) == (16, 16, 0)
    assert (len(first["values"]), len(first["groups"])) == (19 * 4, 19 * 2)
    assert (again["values"][:4], again["values"][-1]["beta"]) == (first["values"][:4], "inf")
    assert load("out.gpasv").values.shape == (19, 4)
    assert "different utility" in gpasv(f"{SWEEP} --cache run.db --model knn", status=1).err
