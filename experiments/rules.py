"""The cuts that each rule needs to certify a function on the unit cube."""

import cvxpy as cp

import ace_gym as ace
from experiments._models import bowl
from experiments._report import publish, table

CASES = [  # the function, its dimension, the tolerance, and the cuts after which a rule gives up
    ("x1^2", 1, 0.001, 1000, cp.sum_squares),
    ("x1^2 + x3", 3, 0.001, 500, lambda x: cp.square(x[0]) + x[2]),
    ("Sum of squares", 2, 0.01, 1000, cp.sum_squares),
    ("Sum of squares", 3, 0.1, 1000, cp.sum_squares),
    ("Sum of squares", 3, 0.03, 4000, cp.sum_squares),
]


def cuts(problem: ace.Problem, tolerance: float, budget: int, rule: str) -> str:
    agent = ace.ACE(problem).partition(tolerance, budget, rule)
    unfinished = "" if agent.status == ace.Status.CERTIFIED else ", unfinished"
    return f"{len(agent.cuts(0)[0]):,}{unfinished}"


def main() -> None:
    rows = [
        [
            name,
            size,
            tolerance,
            *(cuts(bowl(size, cost), tolerance, budget, r) for r in ("paper", "hull")),
        ]
        for name, size, tolerance, budget, cost in CASES
    ]
    header = ["Function", "Dimension", "Tolerance", "Paper's rule", "Hull rule"]
    publish("docs/results.md", "rules", table(header, rows))


if __name__ == "__main__":
    main()
