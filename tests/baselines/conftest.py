from tests.evaluation.conftest import env  # noqa: F401
