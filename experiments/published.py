"""Our bounds on published multistage problems, beside their published optima."""

import ace_gym as ace
from experiments._published import PUBLISHED
from experiments._report import publish, table


def main() -> None:
    rows = []
    for name, (source, build, optimum, digits) in PUBLISHED.items():
        lower, upper = bounds = ace.ACE(build(), seed=0).learn(gap=1e-4).bounds()
        slack = digits + 1e-9 * abs(optimum)
        inside = "yes" if lower - slack <= optimum <= upper + slack else "NO"
        figures = [f"{lower:,.3f}", f"{upper:,.3f}", f"{bounds.gap:.4%}"]
        rows.append([name, source, f"{optimum:,}", *figures, inside])
    header = ["Problem", "Source", "Published", "Lower", "Upper", "Gap", "Bracketed"]
    publish("docs/results.md", "published", table(header, rows))


if __name__ == "__main__":
    main()
