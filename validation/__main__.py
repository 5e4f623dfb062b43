"""``python -m validation`` is another name for the ``muonpool`` command."""

from muonpool.cli.main import main

main()
