"""The programs. Their interface is their command line, not their Python names."""

__all__: list[str] = []
