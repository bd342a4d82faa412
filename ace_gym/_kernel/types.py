"""Array types that carry their element type and rank, for the compiler."""

from typing import Annotated

from ace_gym._arrays import Floats, Ints

Floats1 = Annotated[Floats, "float64", 1]
Floats2 = Annotated[Floats, "float64", 2]
Floats3 = Annotated[Floats, "float64", 3]
Floats4 = Annotated[Floats, "float64", 4]
Ints1 = Annotated[Ints, "int64", 1]
Ints2 = Annotated[Ints, "int64", 2]

SOLVED = 0
INFEASIBLE = 1
FAILED = 2  # the answer could not be verified: ask a plain solver
UNFINISHED = 3  # the call ran out of patience: ask again

EPSILON = 2.0**-52
