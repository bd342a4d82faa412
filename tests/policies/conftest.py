from tests.evaluation.conftest import env, reference  # noqa: F401
