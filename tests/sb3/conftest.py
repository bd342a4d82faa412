from tests.evaluation.conftest import env, reference, up_to_seven  # noqa: F401
