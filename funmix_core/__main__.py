"""``python -m funmix_core`` is the ``funmix`` command."""

from funmix_core.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
