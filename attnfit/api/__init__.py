"""The classes that users hold: the engine's plain data, with `fit`, `save` and `figure`."""
