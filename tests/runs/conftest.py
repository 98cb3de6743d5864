import pytest


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are built and their files are written, but not rendered, which is the slow part."""
    monkeypatch.setattr("esjax.runs.report.figures.save", lambda _, file, *__: file.write(b"blank"))
