import pytest


@pytest.fixture(scope="module", autouse=True)
def _blank_figures():
    """Figures are built and their files are written, but not rendered, which is the slow part."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("esjax.runs.report.figures.rendered", lambda *_: b"blank")
        yield


@pytest.fixture
def no_exact_costs(monkeypatch):
    """For a test that never looks at them. Each traces the policy, and most compile it."""
    monkeypatch.setattr("esjax.runs.scoring.has_cheap_exact_costs", lambda *_: False)
