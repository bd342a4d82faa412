from tests.evaluation.conftest import reference, up_to_seven  # noqa: F401
