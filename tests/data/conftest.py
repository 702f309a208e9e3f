import pytest

from attnfit.data.read import read_table
from attnfit.errors import InputError


@pytest.fixture
def text_file(tmp_path):
    def write(text, name="table.csv", encoding="utf-8"):
        (path := tmp_path / name).write_bytes(text.encode(encoding))
        return path

    return write


@pytest.fixture
def refusal():
    """The message with which a source is refused."""

    def read(source, **options):
        with pytest.raises(InputError) as error:
            read_table(source, **options)
        assert "\n" not in str(error.value)
        return str(error.value)

    return read
