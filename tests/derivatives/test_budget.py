import itertools

import pytest

from jaxsurr import Stencil
from jaxsurr._derivatives.arguments import Problem
from jaxsurr._derivatives.at_point.budget import allocate


def request(task="gradient", d=10, order=1, runs=None, **options):
    unset = {"stencil": None, "kind": None, "noise": None}
    flags = {"has_step": False, "has_scale": False, "bounded": False}
    return Problem(task, d, order, runs, **(unset | flags | options))


OPTIONS = [
    {},
    {"noise": "auto"},
    {"noise": "given", "bounded": True},
    {"has_step": True},
    {"keyed": True},
    {"keyed": True, "noise": "auto", "kind": "coordinate"},
    {"kind": "uniform"},
    {"kind": "orthogonal", "stencil": Stencil.central(4)},
]
TASKS = [("gradient", 1, 1), ("gradient", 13, 1), ("hessian", 1, 2), ("hessian", 5, 2)]
TASKS += [("one", 2, 2), ("one", 4, 4), ("all", 6, 3)]


@pytest.mark.parametrize("options", OPTIONS + [{"for_optimiser": True}], ids=str)
def test_no_budget_is_exceeded_and_the_stated_minimum_is_enough(options):
    for task in TASKS[:2] if "for_optimiser" in options else TASKS:
        with pytest.raises(ValueError, match="the minimum is") as refusal:
            allocate(request(*task, 0, **options))
        least = int(str(refusal.value).split()[-1].rstrip("."))
        for runs in itertools.chain(range(least, least + 130), (500, 777, 3000, 100_000)):
            design = allocate(request(*task, runs, **options))
            assert runs / 2.5 < design.runs <= runs
            assert options.get("noise") != "auto" or design.probes.noise


def test_a_larger_budget_removes_sampling_error_and_then_raises_the_order():
    designs = [allocate(request(d=50, runs=runs)) for runs in (50, 51, 100, 450, 750, 1500)]
    assert [design.block.is_complete for design in designs] == [False] + [True] * 5
    moves = [design.rule.moves for design in designs[1:]]
    assert moves == sorted(set(moves))
    assert designs[0].block.kind == designs[-1].block.kind == "orthogonal"


@pytest.mark.parametrize(
    "too_much",
    [request(runs=10**8), request(d=10**6), request("one", 21, 21), request(d=10**5, runs=10**7)],
)
def test_limits_are_refused(too_much):
    with pytest.raises(ValueError, match="limit"):
        allocate(too_much)
