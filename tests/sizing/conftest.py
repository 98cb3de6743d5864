import pytest


@pytest.fixture(autouse=True)
def _blank_figures(request, monkeypatch):
    """Quick tests build their figures but do not render them. Fixtures of a module still do."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("esjax.runs.report.figures.rendered", lambda *_: b"0")
