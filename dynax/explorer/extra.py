"""The page needs Bokeh, which is an extra."""

from importlib.util import find_spec


def require_bokeh() -> None:
    if find_spec("bokeh") is None:
        raise ModuleNotFoundError(
            'The page needs Bokeh. In a clone of dynax, run: pip install ".[explore]"; '
            "or anywhere: pip install bokeh"
        )
