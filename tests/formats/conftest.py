import pytest

from jaxeq.formats import init


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a named file, and return its path."""

    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def edit(tmp_path):
    """Change the first `old` in a file of a copy of ieee33-4, and return the case's path."""
    path = init(tmp_path / "study")

    def edit(old, new, name="case.toml"):
        text = (path.parent / name).read_text()
        assert old in text
        (path.parent / name).write_text(text.replace(old, new, 1), encoding="utf-8")
        return path

    return edit
