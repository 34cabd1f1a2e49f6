"""Each option's default, check and help. It loads no torch, so that ``--help`` is quick."""
