"""Whole commands against values from closed forms, published benchmarks and benchmarks/peer/reference.py.

A case in cases/ gives a `problem` file, its `text` with `files`, or a `formula` whose integral over the unit square is
then the output. It expects values, least `rates`, at most `groups` matrices, or a `status` and words that it `says`.
Numbers at a place of the JSON may have to lie `between` two bounds, or be those of a second run that it `agrees` with.
A case may have to be `quiet`, or to give one warning with all the words of `warns`. If it is `honest`, each
expected value lies within the run's error budget.
"""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parent / "cases"
CASES = [
    pytest.param(case, id=f"{path.stem}: {case['name']}")
    for path in sorted(FOLDER.glob("*.toml"))
    for case in tomllib.loads(path.read_text("utf-8"))["case"]
]

INSULATED_SQUARE = """
mesh = {{ box = [[0, 1], [0, 1]], cells = 2 }}
equation = {{ diffusion = 1, source = {source} }}
boundary.default.flux = 0
time = {{ end = 1, steps = 1 }}
[constants]
{constants}
"""


def problem_of(case, scratch):
    if "problem" in case:
        return [(FOLDER / case["problem"]).resolve()]
    text = case.get("text")
    if "formula" in case:
        text = INSULATED_SQUARE.format(source=json.dumps(case["formula"]), constants=case.get("constants", ""))
    if text is None:
        return []
    for name, content in (case.get("files", {}) | {"problem.toml": text}).items():
        (scratch / name).write_bytes(content.encode())
    return [scratch / "problem.toml"]


def assert_close(got, wanted, rtol, atol, name):
    if isinstance(wanted, dict):
        for key in wanted:
            assert_close(got[key], wanted[key], rtol, atol, f"{name}.{key}")
    else:
        assert np.shape(got) == np.shape(wanted), name
        np.testing.assert_allclose(got, wanted, rtol, atol, err_msg=name)


def numbers_at(report, place):
    for key in place.split("/"):
        report = report[key]
    return np.ravel(report)


def warns(message, words):
    warnings = message.lower().split("warning:")[1:]
    return any(all(re.search(rf"\b{word}", warning) for word in words) for warning in warnings)


@pytest.mark.parametrize("case", CASES)
def test_case(case, cli, tmp_path, request):
    assert not case.keys() & {"or_says", "or_fails"}, "pin the case to one outcome"
    problem = problem_of(case, tmp_path)
    command = case.get("command", "run"), *problem, "--json", *case.get("flags", "").split()
    if "groups" in case:
        request.getfixturevalue("sharing")
    done = cli(*command)
    assert done.status == case.get("status", 0), done.err
    message = done.err.replace(str(problem[0]), "") if problem else done.err
    for word in case.get("says", []):
        assert word.lower() in message.replace(str(tmp_path), "").lower()
    if done.status:
        return
    assert "warns" not in case or warns(done.err, case["warns"]), done.err
    assert not (case.get("quiet") and done.err.strip())
    report = done.json
    for place, (low, high) in case.get("between", {}).items():
        assert low <= numbers_at(report, place).min() <= numbers_at(report, place).max() <= high, place
    if "agrees" in case:
        other = cli(*command, *case["agrees"]["flags"].split()).json
        for place in case["agrees"]["on"]:
            assert_close(numbers_at(report, place), numbers_at(other, place), 0, case["agrees"]["atol"], place)
    for part in {"outputs", "flows", "statistics", "first_order", "total_order", "posterior"} & case.keys():
        assert_close(report[part], case[part], case.get("rtol", 0), case.get("atol", 0), part)
    for part, prefix in (("outputs", ""), ("flows", "flow.")) if case.get("honest") else ():
        for name, right in case.get(part, {}).items():
            budget = report["error_budget"][prefix + name]["total"]
            assert_close(report[part][name], right, 1e-9, budget, f"the budget of {name}")
    if "errors" in case:
        assert_close(report["errors"], case["errors"], 0.02, case.get("errors_atol", 0), "errors")
    if "groups" in case:
        assert len(set(report["group"])) <= case["groups"]
    for name, least in case.get("rates", {}).items():
        coarse, fine = report["levels"][-2:]
        gain = np.divide(coarse["errors"][name], fine["errors"][name])
        assert np.log(gain.min()) / np.log(fine["cells"] / coarse["cells"]) >= least, name
