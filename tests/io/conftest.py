import pytest


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Writes files, named with _ for the last point, into a new working folder."""
    monkeypatch.chdir(tmp_path)

    def write(**texts):
        for name, text in texts.items():
            (tmp_path / ".".join(name.rsplit("_", 1))).write_text(text, encoding="utf-8")

    return write
